"""The commands' pages, as somebody sees them who gets nothing else."""

import html
import itertools
import re

import numpy as np
import pytest
from matplotlib.text import Text

import solvers
from bm_env import load_scenario
from experiments.report import exact

pytestmark = pytest.mark.slow
SCALE = "class,premium (%),after 0 claims,after 1 or more claims\n1,70,1,3\n2,85,1,3\n3,100,2,3\n"
RUN = "--seeds 1 --workers 1 --steps 2000"
# By command: its page, and the terms that it must explain.
PAGES = {
    "solve belgium --periods 4": ("solve", ["A barrier, or"]),
    "chain switzerland": ("chain", ["The RSAL", "An efficiency", "The stationary distribution is"]),
    "portfolio spain --gamma-shape 1.5": ("portfolio", ["Bonus hunger is", "relativity is"]),
    "study spain india --vary frequency=0.1,0.3": ("study", ["The RSAL"]),
    "design --scale scale.csv --gamma-shape 1.5": ("design", ["variance priced is"]),
    "design spain --gamma-shape 1.5 --classes 3:4 --up 1:2": ("design", ["variance priced is"]),
    "project spain --book policies.csv --gamma-shape 1.5 --switch-to scale.csv": (
        "project",
        ["The loss ratio is", "A policy lapses"],
    ),
    "cover india --base-premium 900 --free-claims 1 --in-class 50 --price 9": ("cover", []),
    "fit spain --policies policies.csv --base-premium 900": ("fit", ["Bonus hunger is"]),
    f"compare spain {RUN}": ("report", ["CFTP, or", "On the aided track", "The RSAL"]),
    f"suite --task spain --track bare {RUN}": ("report", ["Cumulative regret is", "On the bare"]),
    f"evaluate --task spain {RUN}": ("report", []),
}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    claims = rng.random(20_000) < 0.1
    amounts = claims * rng.exponential(1000, 20_000).round(2)
    rows = zip(rng.integers(1, 6, 20_000), claims.astype(int), amounts, strict=True)
    lines = (f"{at},1,{count},{amount}" for at, count, amount in rows)
    (folder / "policies.csv").write_text("\n".join(["class,exposure,claims,amount", *lines]))
    (folder / "scale.csv").write_text(SCALE)


def page_of(cli, folder, command):
    write_inputs(folder)
    cli(*command.split(), "--out", "out")
    return (folder / "out" / f"{PAGES[command][0]}.html").read_text(encoding="utf-8")


def words_of(cli, folder, name):
    page = page_of(cli, folder, next(each for each in PAGES if each.startswith(name)))
    return html.unescape(re.sub(r"<[^>]*>", " ", page[page.index("<body>") :]))


@pytest.mark.parametrize("command", PAGES, ids=lambda command: command.split()[0])
def test_a_page_opens_with_its_finding_explains_its_terms_and_fits_a_phone(
    cli, tmp_path, phone, command
):
    page = phone(page_of(cli, tmp_path, command))
    finding = page.inner_text("h1 + p")
    assert re.search(r"\d", finding) and finding.endswith(".") and "Assumed" not in finding
    assert all(page.inner_text("body").count(term) == 1 for term in PAGES[command][1])
    page.evaluate("document.querySelectorAll('details').forEach((each) => (each.open = true))")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.usefixtures("blank_pictures")
def test_what_the_insurers_pages_say(cli, tmp_path):
    design = words_of(cli, tmp_path, "design")
    assert "New levels for the scale in scale.csv" in design
    assert "the present ones from 70.0 to 100.0" in design
    cover = words_of(cli, tmp_path, "cover")
    assert "makes a year's first claim not count" in cover and cover.count("not sold") == 5
    (assumed,) = re.findall(r"Assumed: .*", words_of(cli, tmp_path, "fit"))
    assert "interest" in assumed and "frequency" not in assumed and "mean loss" not in assumed


@pytest.mark.parametrize(
    "vary",
    [
        {"frequency": [0.05, 0.1, 0.2], "interest": [0.02, 0.05]},
        {"base_premium": [100_000, 250_000, 1_000_000]},
        {"loss_timing": ["start", "end"]},
        {},
    ],
    ids=str,
)
def test_labels_of_a_study_do_not_overprint(vary):
    scenarios = [load_scenario(name) for name in ("spain_unknown_risk", "belgium", "switzerland")]
    for drawing in exact.study(solvers.study(scenarios, vary)):
        figure = drawing.figure
        figure.draw_without_rendering()
        unused = {
            label
            for axes in figure.axes
            for axis in (axes.xaxis, axes.yaxis)
            for tick in axis.get_major_ticks()
            for label in (tick.label1, tick.label2)
            if not (axes.get_visible() and is_in_view(axis, tick))
        }
        hidden = {x for axes in figure.axes if not axes.get_visible() for x in axes.findobj(Text)}
        texts = [x for x in figure.findobj(Text) if x.get_visible() and x.get_text()]
        boxes = {x: x.get_window_extent() for x in texts if x not in unused | hidden}
        for (one, box), (other, other_box) in itertools.combinations(boxes.items(), 2):
            assert not box.padded(-1).overlaps(other_box), (one, other)
        assert all(
            figure.bbox.padded(1).contains(*corner)
            for box in boxes.values()
            for corner in box.corners()
        )


def is_in_view(axis, tick):
    low, high = sorted(axis.get_view_interval())
    return (
        low <= tick.get_loc() <= high and tick in axis.majorTicks[: len(axis.get_majorticklocs())]
    )
