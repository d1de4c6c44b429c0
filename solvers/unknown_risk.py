"""A driver who must learn their own accident probability."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.dynamics import Dynamics
from bm_env.errors import InputError, whole
from bm_env.loading import ScenarioLike, load_scenario
from bm_env.observation import Observer
from bm_env.scenario import Scenario
from solvers.grading import grade
from solvers.mixing import beta_nodes
from solvers.policies import behaviour_of, observer_for
from solvers.probing import checked
from solvers.solution import solve

_COPIES = 50_000


def _learning(scenario: ScenarioLike) -> Scenario:
    scenario = load_scenario(scenario)
    if scenario.driver.prior_strength is None:
        raise InputError("This is for a driver who learns their risk. Set prior_strength.")
    return scenario


def price_of_not_knowing(scenario: ScenarioLike) -> Floats:
    """By class, the Bayes-optimal driver's cost above that of drivers who are told their risk."""
    scenario = _learning(scenario)
    strength, mean = scenario.driver.prior_strength or 0, scenario.accidents.per_year
    chances, weights = beta_nodes(strength * mean, strength * (1 - mean), 1 / 32)
    told = [
        solve(scenario.replace(probability=chance, prior_strength=None)).values
        for chance in np.nan_to_num(chances, nan=mean)
    ]
    with np.errstate(invalid="ignore"):
        return np.maximum(solve(scenario).values - weights @ told, 0)


@dataclass(frozen=True)
class RolloutGrade:
    """Estimates of a `Grade`'s figures, with 95% intervals. The estimate can be negative."""

    regret: float
    regret_interval: tuple[float, float]
    gain_captured: float | None
    gain_captured_interval: tuple[float, float] | None
    episodes: int


def grade_by_rollouts(
    scenario: ScenarioLike,
    policy: Any,
    *,
    episodes: int = 100_000,
    seed: int = 0,
    observation: str | None = None,
) -> RolloutGrade:
    """Grade an agent with memory, which sees the observations of `hide_history=True`.

    It meets the same hidden risks and accidents as the Bayes-optimal driver, from classes drawn
    evenly. `predict` is passed `state` and `episode_start`, as recurrent policies expect.
    """
    scenario = _learning(scenario)
    episodes = whole("episodes", episodes, 2, limits.SAMPLES)
    if not (hasattr(policy, "predict") or callable(policy)) or hasattr(policy, "state_barriers"):
        raise InputError("Rollouts are for models and functions. Use grade for barriers.")
    observer = observer_for(scenario, policy, observation, hide_history=True)
    best, rng = behaviour_of(scenario, "optimal").barriers, np.random.default_rng(seed)
    size = min(_COPIES, max(limits.OBSERVED // 10 // observer.size, 1))
    counts = [min(size, episodes - done) for done in range(0, episodes, size)]
    extra = np.concatenate([_extra_cost(observer, policy, best, rng, count) for count in counts])
    regret, margin = float(extra.mean()), 1.96 * float(extra.std(ddof=1)) / math.sqrt(episodes)
    low, high, gain = regret - margin, regret + margin, grade(scenario, "always").gain
    if not gain:
        return RolloutGrade(regret, (low, high), None, None, episodes)
    shares = 1 - high / gain, 1 - low / gain
    return RolloutGrade(regret, (low, high), 1 - regret / gain, shares, episodes)


def _extra_cost(
    observer: Observer, policy: Any, best: Floats, rng: np.random.Generator, count: int
) -> Floats:
    dynamics = Dynamics(observer.scenario)
    model, classes = dynamics.model, rng.integers(len(observer.scenario.scale), size=count)
    start, kinds, losses, hidden = dynamics.start(rng, count, classes)
    hit = np.flatnonzero(kinds >= 0)
    kind, loss = kinds[hit], losses[hit]
    states, extra, memory = np.array([start, start]), np.zeros(count), None
    for year in range(len(model.layers)):
        seen = observer.of_states(states[0], hit, kind, loss)
        if hasattr(policy, "predict"):
            starts = np.full(count, year == 0)
            answer, memory = policy.predict(
                seen, state=memory, episode_start=starts, deterministic=True
            )
        else:
            answer = policy(seen)
        own = rng.random(len(hit)) < checked(answer, count)[hit]
        reports = np.array([own, loss > best[states[1, hit], kind]])
        ahead, rewards = model.quiet[states], dynamics.quiet_reward[states]
        ahead[:, hit], rewards[:, hit] = dynamics.settle(states[:, hit], kind, loss, reports)
        states, extra = ahead, extra + model.discount**year * (rewards[1] - rewards[0])
        hit = np.flatnonzero(rng.random(count) < hidden)
        kind, loss = dynamics.draw(rng, len(hit))
    return extra
