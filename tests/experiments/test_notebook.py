import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from helpers import ROOT, SPAIN
from matplotlib.figure import Figure

import bm_env
import solvers
from bm_env import InputError, InputWarning
from experiments import plots

LABELS = ["<b>1</b>", "$2$", "03", "4.0", "=5"]
SUITE = """
import functools
from experiments.suite import run_suite

def score(agent):
    options = dict(out="runs", track="bare", tasks=["spain"], seeds=1, steps=100)
    return run_suite(agent, **options)["runs"][0]["gain_captured"]

def mine(make_env, seed, steps):
    return [20] * 5

assert score(mine) == solvers.grade("spain", [20] * 5).gain_captured
"""
REDEFINED = """
def mine(make_env, seed, steps, barrier=60):
    return [barrier] * 5

assert score(mine) == solvers.grade("spain", [60] * 5).gain_captured
"""


@pytest.mark.slow
def test_the_tour_runs_in_a_kernel_and_so_does_the_suite(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    stored = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert sum("image/png" in each.get("data", {}) for each in stored) == 4
    blank = "from experiments.report.drawing import Drawing; Drawing.render = lambda *_: b''"
    cells = ["assert grade.gain_captured > 0.9", blank, SUITE, "score(mine)", REDEFINED]
    notebook.cells += map(nbformat.v4.new_code_cell, cells)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    first, again, redefined = (
        "".join(each.get("text", "") for each in cell.outputs) for cell in notebook.cells[-3:]
    )
    assert "[1/1] spain" in first and "Resuming" in again and "[1/1]" not in again
    assert "has changed" in redefined


def test_importing_the_solvers_loads_no_heavy_library():
    code = "import solvers, sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "solvers" in loaded.split()
    assert not {"pandas", "matplotlib", "torch", "numba"} & set(loaded.split())


@pytest.mark.slow
def test_every_result_shows_itself_and_labels_stay_text():
    pytest.importorskip("pandas")
    moves = [[LABELS[each] for each in row[:2]] for row in SPAIN.scale.moves]
    scale = bm_env.Scale.from_table(SPAIN.scale.levels, moves, classes=LABELS)
    scenario = SPAIN.replace(scale=scale)
    cover = solvers.choose_cover(scenario, [bm_env.Cover("one", free_claims=1, price=5)])
    projection = solvers.project(scenario, {"03": 1}, switch_to=scenario)
    rules = solvers.design_rules(scenario.replace(gamma_shape=1.5), "always", classes=[2], up=[1])
    by_class = [
        projection.switch,
        scenario,
        scale,
        solvers.solve(scenario),
        solvers.grade(scenario, "rule"),
        solvers.chain(scenario),
        solvers.chain(scenario.replace(horizon=3)),
        solvers.sample(scenario, "always", 10),
        solvers.portfolio(scenario),
        solvers.study([scenario])[0],
        solvers.design(scenario.replace(gamma_shape=1.5), "always"),
        solvers.solve_drivers(scenario, frequency=[0.1]),
        solvers.oracle(scenario),
        cover,
    ]
    for result in by_class:
        assert result.to_frame()["class"].tolist() == LABELS
        assert "<td>&lt;b&gt;1&lt;/b&gt;</td>" in result._repr_html_()
    advice, drivers = solvers.advise(scenario, "03", 50), {"frequency": [0.1, 0.2]}
    files = (ROOT / "examples" / name for name in ("exposure.csv", "reported.csv"))
    own = bm_env.load_scenario("taiwan").replace(
        scale=bm_env.read_scale(ROOT / "examples/scale.csv")
    )
    others = [
        advice,
        *advice.cases,
        solvers.balance(scenario),
        solvers.chain(scenario).books,
        cover.price_curve(),
        solvers.grade(scenario.replace(context=drivers), "rule").drivers,
        solvers.grade_by_rollouts(scenario, "rule", episodes=10),
        solvers.fit(own, *files),
        projection,
        rules,
        rules.best,
        solvers.to_mdp(scenario, bins=4),
    ]
    for result in by_class + others:
        assert len(repr(result)) < 160 and "0x" not in repr(result)
        assert "<b>" not in result._repr_html_() and len(result.to_frame())
    classes = {name for name in solvers.__all__ if name[0].isupper()}
    shown = {type(each).__name__ for each in by_class + others}
    assert classes - shown == {"ConvergenceError", "RegretMeter"}


def test_a_frame_is_whole_and_is_the_commands_table(cli, tmp_path):
    pandas = pytest.importorskip("pandas")
    solution = solvers.solve("france")
    cli("solve", "france", "--out", "france.xlsx")
    written = pandas.read_excel(tmp_path / "france.xlsx", dtype={"class": str}, engine="openpyxl")
    pandas.testing.assert_frame_equal(solution.to_frame(), written, check_dtype=False)
    assert "of 359 rows" in solution._repr_html_()


def test_a_frame_without_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert "78.99" in solvers.solve(SPAIN)._repr_html_()
    with pytest.raises(ImportError, match="pip install pandas"):
        solvers.solve(SPAIN).to_frame()


def test_the_figures_draw_the_results_numbers():
    first, second, third = Figure().subplots(3)
    solution, chain = solvers.solve(SPAIN), solvers.chain(SPAIN)
    assert plots.barriers(solution, ax=first) is first
    assert first.lines[0].get_ydata() == pytest.approx(solution.barriers)
    plots.barriers(solvers.grade(SPAIN, [60] * 5), ax=second)
    assert second.lines[0].get_ydata() == pytest.approx([60] * 5)
    assert second.patches[0].get_data().values == pytest.approx(solution.barriers)
    plots.stationary({"$one$": chain}, ax=third)
    assert [bar.get_height() for bar in third.patches] == pytest.approx(chain.stationary)
    with pytest.raises(InputError, match="horizon"):
        plots.stationary(solvers.chain("spain_unknown_risk"), ax=third)
    with pytest.raises(InputError, match="Give a Solution or a Grade"):
        plots.barriers(chain, ax=third)


@pytest.mark.usefixtures("blank_pictures")
def test_a_learning_curve_is_drawn_from_a_sweep(cli):
    results, axes = cli("compare", "spain", "--steps", 2000, "--json"), Figure().subplots()
    plots.learning_curve(results, ax=axes)
    assert axes.lines[0].get_ydata()[-1] == results["runs"][0]["regret"]
    with pytest.raises(InputError, match="spain"):
        plots.learning_curve(results, scenario="span", ax=axes)


@pytest.mark.usefixtures("fewer_probes")
def test_an_environment_or_its_id_stands_for_its_scenario_and_layout():
    name, scenario = "BonusMalusSwitzerlandFrequent-v0", bm_env.load_scenario("switzerland")
    expected = solvers.solve(scenario.replace(frequency=0.6)).barriers
    looped = gymnasium.make_vec(name, 2, vectorization_mode="sync")
    for source in (name, f"bm_env:{name}", gymnasium.make(name), gymnasium.make_vec(name), looped):
        assert np.array_equal(solvers.solve(source).barriers, expected)

    env = gymnasium.make("BonusMalusSpain-v0", observation="compact")

    def policy(observations):
        return env.unwrapped.observer.decode(observations).loss > 60

    exact = solvers.grade(SPAIN, [60] * 5).regret
    assert solvers.grade(env, policy).regret == pytest.approx(exact, rel=1e-5)
    with pytest.warns(InputWarning, match="wrappers"):
        solvers.grade(gymnasium.wrappers.NormalizeObservation(env), policy)
    with pytest.raises(InputError, match="hide_history"):
        solvers.grade(gymnasium.make("BonusMalusUnknownRisk-v0", hide_history=True), policy)
    with pytest.raises(InputError, match="CartPole"):
        solvers.solve(gymnasium.make("CartPole-v1"))


@pytest.mark.parametrize("name", ["spain", "morocco", "france", "spain_unknown_risk"])
def test_a_frame_shows_what_the_episode_has_cost(name):
    # Without interest, the rewards are the amounts paid.
    options = {"scenario": name, "frequency": 1, "discount": 1 - 1e-7, "render_mode": "rgb_array"}
    env, envs = (
        gymnasium.make("BonusMalus-v0", **options),
        gymnasium.make_vec("BonusMalus-v0", 2, **options),
    )
    env.reset(seed=0), envs.reset(seed=0)
    first, total, totals = env.render(), 0, 0
    for step in range(20):
        _, reward, _, _, info = env.step(step % 2)
        total, totals = total + reward, totals + envs.step(np.array([0, 1]))[1]
        assert env.unwrapped._history.class_index == info["class"]
    assert env.unwrapped._history.cost == pytest.approx(-total, rel=1e-5)
    assert [each.cost for each in envs._histories.values()] == pytest.approx(-totals, rel=1e-5)
    assert (env.render() != first).any() and envs.render()[1].shape == first.shape


def test_the_animation_is_small():
    assert (ROOT / "docs/driver.gif").stat().st_size < 500_000
