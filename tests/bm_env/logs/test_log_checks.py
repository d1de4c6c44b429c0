"""What a `Log` makes of the arrays that a user gives it."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import SPAIN, generated
from hypothesis import given, settings
from hypothesis import strategies as st

import bm_env
import solvers
from agents.estimators import fqe
from agents.training import train
from bm_env import InputError, InputWarning
from bm_env.logs.log import ARRAYS

GIVEN = [*ARRAYS, "packed", "next_packed"]
BUSY = SPAIN.replace(frequency=0.5, deductibles=10)
LOG = solvers.record(BUSY, "always", steps=3000, epsilon=0.6)
BY_HAND = replace(LOG, fingerprint="", definition="", loss_unit=None)
FINITE = solvers.record(BUSY.replace(horizon=4), "always", steps=400, epsilon=0.6)
FORMS = [
    lambda x: x.tolist(),
    lambda x: x.astype(float),
    lambda x: x.astype(np.float32),
    lambda x: x.astype(object),
    lambda x: x.reshape(len(x), -1),
]


@settings(max_examples=15)
@given(generated(), st.lists(st.sampled_from(FORMS), min_size=8, max_size=8))
def test_every_form_of_the_arrays_gives_the_same_log(scenario, forms):
    log = solvers.record(scenario, "rule", steps=60, epsilon=0.5)
    changes = {name: form(getattr(log, name)) for name, form in zip(GIVEN, forms, strict=True)}
    again = replace(log, loss_unit=None, **changes)
    for name in GIVEN:
        assert getattr(again, name).dtype == getattr(log, name).dtype
        assert getattr(again, name) == pytest.approx(getattr(log, name), rel=1e-6)


def changed(log, name, index, value):
    array = getattr(log, name).astype(float)
    array[index] = value
    return {name: array}


def reset_observations(log):
    ends = log.starts[1:] - 1
    return changed(log, "next_packed", ends, log.packed[ends + 1])


@pytest.mark.parametrize(
    ("log", "changes", "message"),
    [
        (LOG, {"losses": np.roll(LOG.losses, -1)}, "losses .* one step off"),
        (BY_HAND, {"losses": np.roll(LOG.losses, 1)}, "losses .* one step off"),
        (LOG, {"losses": 100 * LOG.losses}, "losses .* 100 times"),
        (BY_HAND, {"losses": 0 * LOG.losses}, f"step {LOG.accidents.argmax()}, .* losses"),
        (LOG, changed(LOG, "losses", 7, np.nan), "step 7, .* losses is missing"),
        (LOG, changed(LOG, "actions", 9, 0.5), "step 9, .* actions is neither"),
        (LOG, changed(LOG, "truncated", 9, np.nan), "step 9, .* truncated is neither"),
        (LOG, changed(LOG, "packed", (4, 0), 5), "step 4, .* packed has no valid class"),
        (LOG, changed(LOG, "next_packed", (4, 2), -1), "step 4, .* next_packed .* normalises"),
        (LOG, {"discount": 1}, "discount is 1"),
        (LOG, {"columns": ["class", "loss"]}, "observer.columns"),
        (LOG, {"packed": LOG.observations}, "not one-hot"),
        (LOG, {"rewards": ["high"] * len(LOG)}, "rewards is not an array of numbers"),
        (LOG, {"probabilities": np.log(LOG.probabilities)}, "probabilities .* logarithm"),
        (LOG, {"terminated": LOG.truncated}, "step 283, .* terminated is set.* done"),
        (LOG, reset_observations(LOG), "next_packed .* final observation"),
        (FINITE, {"terminated": FINITE.truncated}, "step 3, .* terminated is not set"),
        (FINITE, reset_observations(FINITE), "step 3, .* final observation"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_slip_is_named_with_its_array_and_step(log, changes, message):
    with pytest.raises(InputError, match=message):
        replace(log, **changes)


def test_slips_that_only_a_learner_can_see():
    with pytest.raises(InputError, match="losses are 100 times"):
        train("lspi", BUSY, track="offline", log=replace(BY_HAND, losses=100 * LOG.losses))


def second_years(log):
    """The log without the first step of its first episode that stays in the entry class."""
    start = next(x for x in log.starts if log.next_packed[x, 0] == log.packed[x, 0])
    return {name: np.delete(getattr(log, name), start, axis=0) for name in GIVEN}


@pytest.mark.parametrize(
    ("log", "changes", "message"),
    [
        (LOG, {"rewards": np.roll(LOG.rewards, 1)}, "rewards differ"),
        (LOG, {"rewards": -LOG.rewards}, "accident is a gain"),
        (LOG, {"actions": np.roll(LOG.actions, 1)}, "actions may be one step off"),
        (LOG, {"actions": 1 - LOG.actions}, "only 0 changes the class"),
        (FINITE, second_years(FINITE), "start of the contract"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_learners_and_estimators_warn_of_what_breaks_their_assumptions(log, changes, message):
    log = replace(log, **changes)
    scenario = bm_env.load_scenario(json.loads(log.definition))
    for use in (
        lambda: train("lspi", scenario, track="offline", log=log),
        lambda: fqe(log, lambda seen: 1),
    ):
        with pytest.warns(InputWarning) as caught:
            use()
        assert message in str(caught[0].message)


def test_nothing_can_change_a_log():
    mine = LOG.rewards.copy()
    log = replace(LOG, rewards=mine)
    mine[0] = 1
    assert log.rewards[0] == LOG.rewards[0]
    derived = "observations", "next_observations", "accidents", "starts"
    for name in *GIVEN, *derived:
        assert not getattr(log, name).flags.writeable, name
        for other in copy.deepcopy(log), pickle.loads(pickle.dumps(log)):
            assert not getattr(other, name).flags.writeable, name


def test_logs_of_one_scenario_are_pooled():
    other = solvers.record(BUSY, "never", steps=50, seed=1)
    with pytest.warns(InputWarning, match="do not say which scenario"):
        pooled = bm_env.concatenate_logs(iter([BY_HAND, other]))
    for name in GIVEN:
        assert np.array_equal(getattr(pooled, name)[3000:], getattr(other, name))
    assert pooled.fingerprint == LOG.fingerprint and "always" in pooled.source
    assert "never" in pooled.source and len(pooled.starts) == len(LOG.starts) + 1
    with pytest.warns(InputWarning, match="50 of the 3,050 steps have no probability"):
        mixed = bm_env.concatenate_logs([LOG, replace(other, probabilities=None)])
    assert mixed.probabilities is None
    for logs, message in [
        ([LOG, solvers.record(BUSY.replace(frequency=0.4), "always", steps=5)], "fingerprint"),
        ([LOG, FINITE], "columns"),
        ([LOG, "log.npz"], "Give a Log"),
        ([], "list"),
        (LOG, "list"),
    ]:
        with pytest.raises(InputError, match=message):
            bm_env.concatenate_logs(logs)
