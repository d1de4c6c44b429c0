"""Input changes the result, or the user is told."""

import warnings
from dataclasses import astuple, replace

import gymnasium
import numpy as np
import pytest
from helpers import SPAIN
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import DriverType, InputError, InputWarning, Kind, Lognormal
from bm_env.terms.terms import REPLACEABLE

BASE = SPAIN.replace(losses=Lognormal(4, 1), frequency=0.3)
OWN = {"frequency": 0.2, "interest": 0.1, "risk_aversion": 0.001, "losses": Lognormal(5, 1)}
SCENARIOS = {
    "plain": BASE,
    "continuous": BASE.replace(periods="continuous"),
    "own types": BASE.replace(population=[DriverType(weight=1, **OWN)]),
    "some types": BASE.replace(population=[DriverType(weight=1), DriverType(weight=1, **OWN)]),
    "own kinds": BASE.replace(kinds=[Kind("a", losses=Lognormal(3, 1))]),
}
# Two values for every key. A new key fails the tests until it has some.
VALUES = {
    "base_premium": [100, 150],
    "deductibles": [0, 20],
    "entry": ["5", "2"],
    "frequency": [0.1, 0.2],
    "probability": [0.1, 0.2],
    "periods": [1, 2],
    "gamma_shape": [1, 3],
    "interest": [0.03, 0.08],
    "discount": [0.8, 0.9],
    "risk_aversion": [0.002, 0.004],
    "utility": [lambda x: -np.exp(-x / 300), lambda x: -np.exp(-x / 600)],
    "loss_timing": ["start", "end"],
    "horizon": [3, 5],
    "prior_strength": [2, 9],
    "scale": [SPAIN.scale, bm_env.step_scale([60, 70, 90, 100, 120])],
    "accidents": [bm_env.Accidents(frequency=rate) for rate in (0.1, 0.2)],
    "losses": [Lognormal(4, 1), Lognormal(5, 1)],
    "driver": [bm_env.Driver(interest=rate) for rate in (0.03, 0.08)],
    "kinds": [[], [Kind("a", compulsory=True)]],
    "population": [[], [DriverType(weight=1, rational=False), DriverType(weight=1)]],
    "name": ["a", "b"],
    "context": [None, {"frequency": [0.1, 0.2]}],
    "loss_factor": [1, 2],
    "responding": [0.2, 0.8],
    "mean_loss": [50, 100],
    "severity.mu": [4, 5],
    "severity.sigma": [1, 0.5],
}
KEYS = [*REPLACEABLE, "mean_loss", "severity.mu", "severity.sigma"]


def counts(scenario, key, beside):
    """Whether the key changes a study, or a warning names it. A refusal raises."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", InputWarning)
        rows = solvers.study(scenario, beside | {key: VALUES[key]})
    one, other = (np.array([*astuple(row.books), row.mean_premium or 0]) for row in rows)
    named = {"accidents": "frequency", "driver": "interest"}.get(key, key)
    named = "losses" if key.startswith("severity.") else named
    said = [str(each.message) for each in told]
    if key in EFFECTIVE and scenario is BASE and beside == NEEDS.get(key, {}):
        said = []  # here a warning that the key changes nothing would be no excuse
    return not np.allclose(one, other, rtol=1e-9) or any(key in x or named in x for x in said)


NEEDS = {"prior_strength": {"horizon": [5]}}
EFFECTIVE = set(KEYS) - {"name", "entry"}
# The only refusals of a key alone, by the scenario's name and the key.
REFUSED = {
    **{(name, "context"): "one driver|not supported with a context" for name in SCENARIOS},
    ("continuous", "risk_aversion"): "not supported with periods",
    **{(name, "periods"): "risk_aversion is not supported" for name in ("own types", "some types")},
    **{
        (x, y): "horizon"
        for x in ("own types", "some types")
        for y in ("horizon", "prior_strength")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_every_key_changes_a_study_or_the_user_is_told(name):
    for key in ["loss_timing", "risk_aversion"] if name == "continuous" else KEYS:  # it is slow
        if words := REFUSED.get((name, key)):
            with pytest.raises(InputError, match=words):
                counts(SCENARIOS[name], key, NEEDS.get(key, {}))
        else:
            assert counts(SCENARIOS[name], key, NEEDS.get(key, {})), key


def test_a_context_changes_a_grade():
    """A study is for one driver, and refuses a context."""
    gains = [solvers.grade(BASE.replace(context=x), "always").gain for x in VALUES["context"]]
    assert gains[0] != pytest.approx(gains[1], rel=0.01)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(["plain", "some types", "own kinds"]),
    st.lists(st.sampled_from(KEYS), min_size=2, max_size=2, unique=True),
)
def test_no_key_cancels_another_in_silence(name, keys):
    beside = {keys[1]: VALUES[keys[1]][1:]}
    for key in keys:
        beside = {x: values for x, values in NEEDS.get(key, {}).items() if x not in keys} | beside
    try:
        assert counts(SCENARIOS[name], keys[0], beside), keys
    except InputError:
        reject()  # Hypothesis draws another pair, and fails if all are refused


@pytest.mark.parametrize(
    ("name", "key"),
    [
        *(("own types", key) for key in ("probability", "discount", "utility", "losses")),
        ("own kinds", "losses"),
        ("continuous", "loss_timing"),
    ],
)
def test_replace_itself_warns_of_a_key_that_is_overridden(name, key):
    with pytest.warns(InputWarning, match="no effect"):
        SCENARIOS[name].replace(**{key: VALUES[key][key == "losses"]})


@pytest.mark.parametrize("name", ["some types", "own kinds"])
def test_a_loss_factor_multiplies_every_loss(name):
    one, three = solvers.study(SCENARIOS[name], {"loss_factor": [1, 3]})
    assert three.books.losses == pytest.approx(3 * one.books.losses)


def test_a_loss_factor_applies_after_the_severitys_parameters():
    (row,) = solvers.study(BASE, {"loss_factor": [3], "severity.mu": [2]})
    assert row.definition.mean_loss == pytest.approx(3 * np.exp(2.5))


def curved(observations):
    return np.minimum(observations[:, -1] / 3, 1)


@pytest.mark.usefixtures("fewer_probes")
@pytest.mark.parametrize("policy", [[30, 40, 50, 60, 70], curved])
def test_a_behaviour_on_another_scenario_is_its_policy_there(policy):
    behaviour = solvers.grade(BASE, policy).behaviour
    for other in (BASE.replace(), BASE.replace(frequency=0.9, interest=0.2)):
        assert_allclose(solvers.grade(other, behaviour).values, solvers.grade(other, policy).values)
    types = BASE.replace(population=[DriverType(weight=1, frequency=x) for x in (0.1, 0.8)])
    assert_allclose(*(solvers.portfolio(types, each).stationary for each in (behaviour, policy)))


@pytest.mark.usefixtures("fewer_probes")
def test_a_behaviour_that_cannot_say_is_refused():
    probed = solvers.grade(BASE, curved).behaviour
    dearer = BASE.replace(scale=replace(BASE.scale, base_premium=300))
    for other in (dearer, BASE.replace(loss_factor=2), BASE.replace(periods=2)):
        with pytest.raises(InputError, match="policy itself"):
            solvers.grade(other, probed)
    forced = BASE.replace(kinds=[Kind("a", compulsory=True)])
    with pytest.raises(InputError, match="policy itself"):
        solvers.chain(BASE, solvers.grade(forced, [50] * 5).behaviour)


def test_a_live_environment_refuses_a_new_scenario():
    single = gymnasium.make("BonusMalus-v0")
    native = gymnasium.make_vec("BonusMalus-v0", 2)
    looped = gymnasium.make_vec("BonusMalus-v0", 2, vectorization_mode="sync")
    for assign in (single.set_wrapper_attr, native.__setattr__, looped.set_attr):
        with pytest.raises(InputError, match="curriculum"):
            assign("scenario", BASE)


def test_trained_on_tells_when_a_function_sees_losses_in_another_unit():
    with pytest.warns(InputWarning, match="mean something else: loss"):
        solvers.grade(BASE.replace(base_premium=700), lambda x: x[:, -1] > 1, trained_on=BASE)
