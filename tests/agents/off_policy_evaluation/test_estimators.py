"""The off-policy estimators, against exact values."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SPAIN, generated
from hypothesis import given
from scipy import special, stats

import bm_env
import solvers
from agents import estimators
from agents.off_policy_evaluation import fitted_q
from bm_env import InputError, InputWarning, Observer
from bm_env.logs.log import ARRAYS

SMALL = SPAIN.replace(frequency=0.7, horizon=4, losses=bm_env.Exponential(60))


def smooth(scenario, centre):
    observer = Observer(scenario)
    return lambda rows: special.expit((observer.decode(rows).loss - centre) / 15)


@pytest.mark.slow
@pytest.mark.usefixtures("fewer_probes")
@pytest.mark.parametrize("name", estimators.ESTIMATORS)
def test_estimators_find_the_targets_value_and_pdis_and_dr_are_unbiased(name):
    behaviour, target, entry = smooth(SMALL, 80), smooth(SMALL, 10), SMALL.scale.entry
    truth, own = (-solvers.grade(SMALL, each).values[entry] for each in (target, behaviour))
    # Small logs show a bias. The odd step makes a last episode that is cut short.
    steps, count = (401, 150) if name in ("pdis", "dr") else (20_001, 20)
    logs = (
        solvers.record(SMALL, behaviour, steps=steps, seed=x, epsilon=0.6) for x in range(count)
    )
    found = [estimators.ESTIMATORS[name](log, target) for log in logs]
    assert abs(np.mean(found) - truth) < 3.5 * stats.sem(found) < abs(own - truth) / 2


@pytest.mark.slow
@pytest.mark.usefixtures("fewer_probes")
@pytest.mark.filterwarnings("ignore:The log does not show")
@pytest.mark.parametrize("wrong", ["values", "rewards"])
def test_dr_is_unbiased_with_a_wrong_model(monkeypatch, wrong):
    scenario = SMALL.replace(deductibles=[0, 10, 20, 40, 60])
    behaviour, target = smooth(scenario, 80), smooth(scenario, 40)
    truth = -solvers.grade(scenario, target).values[scenario.scale.entry]
    fit = fitted_q._fit

    def wrong_values(log, probability, used):
        q = fit(log, probability, used)
        return replace(q, value=q.value + 60, hold=0.8 * q.hold, report=q.report + 40)

    def memorised_rewards(log, used):
        """Right for every decision that it was fitted to, and wrong for all others."""
        rewards = [np.where(used & (log.actions == a), log.rewards, -30.0 * a) for a in (0, 1)]
        return *rewards, np.ones_like(used)

    if wrong == "values":
        monkeypatch.setattr(fitted_q, "_fit", wrong_values)
    else:
        monkeypatch.setattr(fitted_q, "_rewards", memorised_rewards)
    logs = [solvers.record(scenario, behaviour, steps=400, seed=x, epsilon=0.6) for x in range(120)]
    errors = {
        x: [estimators.ESTIMATORS[x](log, target) - truth for log in logs] for x in ("dr", "fqe")
    }
    assert (
        abs(np.mean(errors["dr"])) < 3 * stats.sem(errors["dr"]) < abs(np.mean(errors["fqe"])) / 5
    )


def cut(log, steps):
    time = np.arange(len(log)) % log.starts[1]
    arrays = {x: getattr(log, x)[time < steps] for x in (*ARRAYS, "packed", "next_packed")}
    return replace(log, **arrays | {"truncated": (time == steps - 1)[time < steps]})


def test_dr_bootstraps_where_episodes_are_cut_and_importance_sampling_warns():
    scenario = SPAIN.replace(frequency=0.5)
    whole = solvers.record(scenario, "rule", steps=284 * 200, epsilon=0.2)
    truth = -solvers.grade(scenario, "always").values[scenario.scale.entry]
    assert estimators.dr(cut(whole, 10), lambda seen: 1) == pytest.approx(truth, rel=0.02)
    for name in "pdis", "wis":
        assert estimators.ESTIMATORS[name](whole, lambda seen: 1) < 0
        with pytest.warns(InputWarning, match="10 steps, where the discount is still 0.61"):
            estimators.ESTIMATORS[name](cut(whole, 10), lambda seen: 1)


@pytest.mark.slow
@given(generated(max_states=100, seeds=16))
def test_fqe_finds_the_optimal_value_of_a_generated_task(scenario):
    best = solvers.solve(scenario)
    log = solvers.record(scenario, best, steps=50_000, epsilon=0.2)
    found = estimators.fqe(log, lambda seen: best.predict(seen)[0])
    assert found == pytest.approx(-best.values[scenario.scale.entry], rel=0.05)


ALWAYS = solvers.record(SPAIN, "always", steps=20_000)
RANDOM = solvers.record(SMALL, "always", steps=8000, epsilon=0.4)


@pytest.mark.parametrize(
    ("name", "log", "report", "message"),
    [
        ("pdis", ALWAYS, 0.5, "never takes"),
        ("dr", ALWAYS, 0.5, "never takes"),
        ("fqe", ALWAYS, 0, "guesses"),
        ("fqe", cut(ALWAYS, 3), 1, "guesses"),
        ("dr", cut(ALWAYS, 3), 1, "guesses"),
        ("dr", solvers.record(SPAIN, "always", steps=284), 1, "one episode"),
        ("wis", replace(RANDOM, probabilities=np.full(8000, 0.8)), 1, "do not follow"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_a_log_cannot_support_gets_a_warning(name, log, report, message):
    with pytest.warns(InputWarning, match=message):
        estimators.ESTIMATORS[name](log, lambda seen: report)
    assert estimators.ESTIMATORS[name](RANDOM, lambda seen: 1) < 0  # and no warning


@pytest.mark.parametrize("name", estimators.ESTIMATORS)
def test_a_targets_probabilities_are_checked(name):
    log = solvers.record(SMALL, "always", steps=40, epsilon=0.5)
    for target, message in [
        (lambda seen: np.full(len(seen), -0.1), "-0.1, which is no probability"),
        (lambda seen: np.full(len(seen), np.nan), "no probability"),
        (lambda seen: np.full((len(seen), 2), 0.5), "one probability"),
        (solvers.solve(SMALL).predict, "one probability"),
        (solvers.solve(SMALL), "Give a function"),
    ]:
        with pytest.raises(InputError, match=message):
            estimators.ESTIMATORS[name](log, target)
