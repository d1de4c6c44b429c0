"""Play a policy from the entry class, and log its steps with the probabilities of its actions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, Observations
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import InputError, choice, number, whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.logs.log import ARRAYS, Log, refuse_unless_log_fits
from bm_env.logs.origin import joined, origin_of
from bm_env.logs.packing import one_hot
from bm_env.policy.barriers import BarrierPolicy
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.types import Policy
from bm_env.scenario.scenario import Scenario
from solvers.grader.agent_interface import on_compact
from solvers.grader.baselines import baselines
from solvers.grader.black_box import BlackBox, NeedsRollouts, is_black_box
from solvers.grader.layouts import TrainingRecords, check_view, observer_for
from solvers.grader.logging_policy import logging_policy
from solvers.grader.memoryless import Memoryless
from solvers.grader.policies import NAMED, layout_for
from solvers.grader.rollouts import episode_steps

# Maps compact observations, their packed form and the environment's info to probabilities of
# reporting.
_ReportProbabilities = Callable[[Observations, Observations, dict[str, Any]], Floats]

_MAX_ENTRIES = 1 << 22  # entries of the observations that the policy is shown
_COMPACT_CLASS_ENTRIES = 4  # entries


def record(
    scenario: ScenarioLike,
    policy: Policy,
    *,
    steps: int,
    seed: int = 0,
    epsilon: float = 0,
    observation: Layout | None = None,
    deterministic: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Log:
    """Log a policy for exactly `steps` steps. The same `seed` gives the same log.

    Each episode starts in the entry class. It lasts to the horizon, or until the discount has
    fallen to a millionth. The last episode is cut short where the steps run out.

    Args:
        policy, observation, deterministic: As in `grade`. The log itself is always one-hot. The
            policy may also be "logging", which is that of the suite's offline track.
        epsilon: The probability of taking a uniformly random action instead of the policy's.
        progress: Called with each newly recorded share of the steps.
    """
    observation = layout_for(policy, scenario, observation)
    scenario = load_scenario(scenario)
    steps = whole("steps", steps, 1, 1000 * limits.STEPS)
    seed = whole("seed", seed, 0)
    epsilon = number("epsilon", epsilon, 0, 1)
    observer = Observer(scenario)
    refuse_unless_log_fits(steps, observer.columns, "Record fewer steps.")

    report_probabilities = _report_probabilities(scenario, policy, observation, deterministic)
    rng = np.random.default_rng(seed)
    length = min(episode_steps(scenario), steps)
    episodes = math.ceil(steps / length)
    max_envs = max(_MAX_ENTRIES // observer.size, 1)
    batches = []
    for done in range(0, episodes, max_envs):
        count = min(max_envs, episodes - done)

        def on_step(share: float = count / (episodes * length)) -> None:
            if progress:
                progress(share)

        batches.append(_play(scenario, report_probabilities, epsilon, count, length, rng, on_step))
    surplus = episodes * length - steps
    last = batches[-1] = {name: x[: len(x) - surplus] for name, x in batches[-1].items()}
    last["truncated"][-1] = not last["terminated"][-1]
    unnamed = f"of type {type(policy).__name__}"
    name = policy if isinstance(policy, str) else getattr(policy, "__name__", unnamed)
    source = f"The policy {name} with epsilon {epsilon:g} and seed {seed}, on {scenario!r}."
    return joined(batches, origin_of(scenario, source))


def reference_returns(scenario: Scenario) -> tuple[float, float, int]:
    """The returns of reporting every loss and of the optimum, and the steps of a whole episode.

    `bm_env.to_minari` finds this function by its name.
    """
    optimal_cost, gain = baselines(scenario).from_entry
    return -optimal_cost - gain, -optimal_cost, episode_steps(scenario)


def _report_probabilities(
    scenario: Scenario, policy: Policy, observation: Layout | None, deterministic: bool
) -> _ReportProbabilities:
    if isinstance(policy, str) and choice("policy", policy, [*NAMED, "logging"]) == "logging":
        logistic = logging_policy(scenario)
        return lambda compact, packed, info: logistic(compact)
    if not is_black_box(policy) or isinstance(policy, BarrierPolicy):
        decide = on_compact(scenario, policy)
        return lambda compact, packed, info: decide(compact).astype(float)
    box = BlackBox(policy, deterministic)
    try:
        policy_observer = observer_for(
            scenario, box, observation, records=TrainingRecords.of(scenario, None)
        )
        Memoryless(box, policy_observer)
    except NeedsRollouts as error:
        raise InputError(
            f"A log needs the probability of each action, as an exact grade does. {error}"
        ) from None
    check_view(box, policy_observer)
    shown_drivers = len(scenario.context.ranges) if scenario.context else 0

    def ask(compact: Observations, packed: Observations, info: dict[str, Any]) -> Floats:
        rows = (
            compact if policy_observer.layout == "compact" else one_hot(packed, len(scenario.scale))
        )
        seen = np.zeros((len(rows), policy_observer.size), dtype=np.float32)
        fixed = rows.shape[1] - shown_drivers  # a model sees the driver by its own ranges
        seen[:, :fixed] = rows[:, :fixed]
        policy_observer.show_drivers(seen, policy_observer.driver_entries(scenario.traits | info))
        return box.ask(seen, len(seen))[0]

    return ask


def _play(
    scenario: Scenario,
    report_probabilities: _ReportProbabilities,
    epsilon: float,
    count: int,
    length: int,
    rng: np.random.Generator,
    on_step: Callable[[], None],
) -> dict[str, Any]:
    """The arrays of `count` episodes, one after another."""
    env = BonusMalusVectorEnv(count, scenario, observation="compact", max_episode_steps=-1)
    arrays: dict[str, Any] = {x: np.zeros((length, count), kind) for x, kind in ARRAYS.items()}
    packed = np.empty(
        (length + 1, count, env.observer.size - _COMPACT_CLASS_ENTRIES + 1), np.float32
    )
    compact, info = env.reset(seed=int(rng.integers(2**63)))
    for step in range(length + 1):
        packed[step, :, 0] = np.rint(compact[:, 0].astype(float) * (len(scenario.scale) - 1))
        packed[step, :, 1:] = compact[:, _COMPACT_CLASS_ENTRIES:]
        if step == length:
            break
        probability = (1 - epsilon) * report_probabilities(
            compact, packed[step], info
        ) + epsilon / 2
        reported = rng.random(count) < probability
        arrays["actions"][step] = reported
        arrays["losses"][step] = info["loss"]
        arrays["probabilities"][step] = np.where(reported, probability, 1 - probability)
        compact, reward, terminated, _, info = env.step(arrays["actions"][step])
        arrays["rewards"][step] = reward
        arrays["terminated"][step] = terminated
        on_step()
    arrays["truncated"][-1] = ~arrays["terminated"][-1]
    arrays |= {"packed": packed[:-1], "next_packed": packed[1:]}
    return {name: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]) for name, x in arrays.items()}
