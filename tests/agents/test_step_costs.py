"""The costs that learners read from rewards, against the scenario that made those rewards."""

import numpy as np
import pytest
from helpers import SPAIN, generated
from hypothesis import given

import solvers
from agents.step_costs import StepCosts, steps_of
from bm_env import Observer
from bm_env.env.rewards import reward_of


def measured(scenario, dtype=float):
    log = solvers.record(scenario, "rule", steps=20_000, epsilon=0.6)
    steps = steps_of(log.columns, log.packed, log.actions, log.rewards.astype(dtype))
    steps = steps._replace(loss=steps.loss * Observer(scenario).unit)
    counts = np.bincount(steps.class_index[steps.kind >= 0], minlength=len(scenario.scale))
    return StepCosts(steps, len(scenario.scale), len(scenario.model.kinds)), counts > 200


def assert_true_costs(scenario, costs, classes, tolerance):
    model, scale = scenario.model, scenario.scale

    def cost(losses):
        premiums = scale.premiums[:, None]
        return reward_of(model, premiums) - reward_of(model, premiums + model.weight * losses)

    losses = scale.base_premium * np.array([0.2, 0.5, 1])
    assert costs.of_holding(losses)[classes] == pytest.approx(cost(losses)[classes], rel=tolerance)
    found = costs.loss_that_costs(np.arange(len(scale)), costs.of_reporting)
    assert found[classes] == pytest.approx(scale.deductibles[classes], rel=tolerance, abs=1e-9)
    assert costs.may_hold.tolist() == (~model.compulsory).tolist()


@pytest.mark.slow
@given(generated(seeds=30))
def test_they_are_the_scenarios_own_even_from_float32_rewards(scenario):
    costs, visited = measured(scenario, np.float32)
    assert_true_costs(scenario, costs, visited & costs.has_premium, 1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"utility": lambda money: np.log(1 + money / 700), "deductibles": 40},
        # Losses that equal a deductible must not make the kind look compulsory.
        {"losses": [10, 10, 50, 60, 60, 60, 60, 300], "deductibles": [0, 10, 20, 60, 60]},
    ],
    ids=["another utility", "ties"],
)
def test_they_fit_what_the_generator_does_not_draw(changes):
    scenario = SPAIN.replace(frequency=0.6, **changes)
    costs, visited = measured(scenario)
    assert visited.sum() >= 3
    assert_true_costs(scenario, costs, visited, 0.02)
