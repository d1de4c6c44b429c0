"""The driver's answers: the premium paths of `advise`, and the page that repeats them."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import bm_env
import solvers
from bm_env import load_scenario
from experiments.calculator import calculator_page

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
# Asks each question through the form, as a reader would, and leaves the answers in the page.
ASK = """<pre id="answers"></pre><script>
document.getElementById("answers").textContent = JSON.stringify(QUESTIONS.map((question) => {
  for (const [id, value] of Object.entries(question)) {
    document.getElementById(id).value = value;
    document.getElementById(id).dispatchEvent(new Event("input", { bubbles: true }));
  }
  const cells = [...document.querySelectorAll("#years tr")].map((row) => [...row.cells]);
  return [
    ...["verdict", "reason"].map((id) => document.getElementById(id).textContent),
    cells.map((row) => row.slice(1, 3).map((cell) => Number(cell.textContent.replaceAll(",", "")))),
  ];
}));
</script>"""


def test_without_later_accidents_the_barrier_is_the_discounted_extra_premiums():
    scenario = load_scenario("india").replace(frequency=0, deductibles=50, periods=12)
    (case,) = solvers.advise(scenario, 25, 100, month=7, premium=750).cases
    assert case.premiums_if_held == pytest.approx([650, 550, 500, 500, 500, 500])
    assert case.premiums_if_reported == pytest.approx([1000, 800, 750, 650, 550, 500])
    by_hand = np.array([350, 250, 250, 150, 50]) @ 1.05 ** -(np.arange(1, 6) - 7 / 12)
    assert (case.extra_premiums, case.barrier) == pytest.approx((by_hand, 50 + by_hand))


def test_advice_on_an_illustrative_premium_has_a_warning(cli):
    question = "advise", "india", "--class", 25, "--loss", 100
    assert (
        "illustrative" in cli(*question)[1]
        and "illustrative" not in cli(*question, "--premium", 9)[1]
    )
    assert cli(*question, "--premium", 750, "--json")["assumed"]["base_premium"] == 1000


def answers(page, questions, folder):
    script = ASK.replace("QUESTIONS", json.dumps(questions).replace("<", "\\u003c"))
    (folder / "page.html").write_text(page.replace("</body>", f"{script}</body>"), encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = BROWSER, *flags, (folder / "page.html").as_uri()
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    return json.loads(html.unescape(re.search(r'<pre id="answers">(.*?)</pre>', shown)[1]))


ODD = bm_env.Scale.from_table(
    [60, 100, 150],
    [["</script>", "<b>"], ["</script>", "a&b"], ["<b>", "a&b"]],
    classes=["</script>", "<b>", "a&b"],
    deductibles=[0, 100, 300],
    base_premium=400,
)


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
@pytest.mark.parametrize(
    "scenario",
    [
        load_scenario("belgium").replace(periods=12, frequency=0.3),
        load_scenario("morocco").replace(periods=3),
        load_scenario("spain").replace(scale=ODD, risk_aversion=0.002, losses=[50, 300, 2000]),
    ],
    ids=["belgium", "morocco", "odd labels"],
)
def test_the_page_gives_the_advice_between_its_grid_points(scenario, tmp_path):
    rng, questions, expected = np.random.default_rng(0), [], []
    for _ in range(25):
        label, month = str(rng.choice(scenario.scale.classes)), int(rng.integers(1, 13))
        premium, loss = (round(float(x), 2) for x in rng.lognormal(6.8, 0.6, 2))
        claims = int(month > 4 and scenario.name == "belgium") * int(rng.integers(2))
        kind = {"kind": str(rng.choice(["material", "bodily"]))} if scenario.kinds else {}
        questions.append(
            {"class": label, "month": month, "claims": claims, "premium": premium, "loss": loss}
            | kind
        )
        expected.append(
            solvers.advise(
                scenario, label, loss, month=month, claims=claims, premium=premium, **kind
            )
        )
    page = calculator_page(scenario)
    *found, outside = answers(page, [*questions, {"premium": 1e9}], tmp_path)
    for (verdict, reason, paths), advice, question in zip(found, expected, questions, strict=True):
        barrier = float(re.search(r"[\d,]+\.\d\d", reason)[0].replace(",", ""))
        assert barrier == pytest.approx(advice.barrier, rel=0.005, abs=0.005)
        assert verdict == ("Claim" if question["loss"] > barrier else "Pay it yourself")
        exact = advice.premiums_if_reported, advice.premiums_if_held
        np.testing.assert_allclose(np.transpose(paths), exact, rtol=0, atol=0.0051)
    assert outside[0] == "" and "outside the range" in outside[1]
    assert not re.search(r"https?:|src=|href=", page) and page.count("</script>") == 2
