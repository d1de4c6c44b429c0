"""How far a policy is from optimal, without rollouts: for one driver, or over a context."""

from collections.abc import Callable

from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.scenario.scenario import Scenario
from solvers.grader import many_drivers, one_driver
from solvers.grader.black_box import Stated
from solvers.grader.grades import Grade
from solvers.grader.policies import Gradable, examine


def grade(
    scenario: ScenarioLike,
    policy: Gradable,
    *,
    observation: str | None = None,
    deterministic: bool = True,
    trained_on: ScenarioLike | None = None,
    progress: Callable[[float], object] | None = None,
) -> Grade:
    """Grade a policy exactly. One that samples or has memory is refused: see `grade_by_rollouts`.

    Args:
        policy: A `Solution`; barriers by class, or by class and kind, used all year; anything with
            Stable-Baselines3's `predict`; a function from a batch of observations to
            probabilities of reporting; or "optimal", "rule", "always", "never" or "blind".
        observation: The layout that the policy expects. By default the one that it recorded, or
            that fits its `observation_space`, or else "one-hot".
        deterministic: False grades a Stable-Baselines3 model as it samples.
        trained_on: The scenario whose context spread the driver's entries in the policy's
            observations. By default a model's own record says, and for a function it is this one.
        progress: Gets each new share of a context's drivers.
    """
    scenario = load_scenario(scenario)
    stated = Stated.of(scenario, trained_on)
    if scenario.context is not None:
        return many_drivers.grade(scenario, policy, observation, deterministic, stated, progress)
    return one_driver.grade(scenario, examine(scenario, policy, observation, deterministic, stated))


def rule_regret(scenario: Scenario) -> float:
    """It is 0 where it is no more than rounding."""
    if scenario.context is None:
        return one_driver.rule_regret(scenario)
    return many_drivers.yardsticks(scenario).rule_regret
