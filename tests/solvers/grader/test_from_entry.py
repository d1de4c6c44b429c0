import numpy as np
import pytest
from helpers import SPAIN

import solvers
from bm_env import BarrierPolicy, load_scenario
from bm_env.display import text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spain", "ladder_6", "morocco", "spain_unknown_risk"])
def test_it_is_the_score_of_the_entry_class(name):
    scenario = load_scenario(name)
    barriers = 0.5 * solvers.solve(scenario).barriers
    own, always, best = (
        solvers.grade(scenario, each).values[scenario.scale.entry]
        for each in (barriers, "always", "optimal")
    )
    found = solvers.grade(scenario, barriers).gain_captured_from_entry
    assert found == pytest.approx((always - own) / (always - best))
    if name == "ladder_6":  # its score rests on losses that rollouts seldom draw
        return
    low, high = solvers.grade_by_rollouts(scenario, barriers, episodes=8000).from_entry_interval
    assert abs(found - (low + high) / 2) < 0.8 * (high - low) < 0.3


def test_states_that_no_episode_reaches_do_not_count():
    scenario = load_scenario("spain_unknown_risk")
    model, barriers = scenario.model, solvers.solve(scenario).state_barriers.copy()
    steps_down = scenario.scale.entry - model.class_index[: model.size]
    barriers[steps_down > model.year[: model.size]] = 0
    grade = solvers.grade(scenario, BarrierPolicy(scenario, barriers))
    assert grade.gain_captured_from_entry == pytest.approx(1)
    assert grade.gain_captured == pytest.approx(0.753, abs=5e-4)  # as in docs/grading.md


def test_a_context_pools_the_drivers():
    scenario, entry = SPAIN.replace(context={"frequency": [0.05, 1]}), SPAIN.scale.entry
    grade = solvers.grade(scenario, [50] * 5)
    own, always, best = grade.drivers.weight @ np.array(
        [
            [solvers.grade(SPAIN.replace(frequency=x), each).values[entry] for each in policies]
            for policies in [([50] * 5, "always", "optimal")]
            for x in grade.drivers.frequency
        ]
    )
    assert grade.gain_captured_from_entry == pytest.approx((always - own) / (always - best))


def test_a_ruinous_score_is_printed_as_such():
    assert [text(x, ",.1%") for x in (-2.1e10, -9.5)] == ["under -1,000%", "-950.0%"]
