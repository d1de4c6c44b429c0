"""The grade of any agent, estimated from the exact regret of each decision that it takes.

The estimate is the sum over steps of discount ** step times that step's mean regret. Late steps
weigh little, so fewer episodes are followed through them: a quarter as many each time the weight
has fallen to a quarter. Each step's mean is over the episodes that reach it, so nothing is biased,
except that steps which weigh under a millionth are left out.
"""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats
from bm_env.display import Displayed, ShownCell, Table, one_row
from bm_env.errors import InputError, whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.policy.barriers import BarrierPolicy
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.types import Policy
from bm_env.scenario.environments import is_environment, observer_in
from bm_env.scenario.scenario import Scenario
from solvers.core.environments import layout_in, warn_of_wrappers
from solvers.grader.agent_interface import (
    MeteredEpisodes,
    Wrap,
    agents_observer,
    on_compact,
    open_wrapped,
)
from solvers.grader.baselines import baselines
from solvers.grader.black_box import BlackBox, is_black_box
from solvers.grader.grading import grade
from solvers.grader.layouts import TrainingRecords

_MAX_ENVS = 50_000
_MIN_EPISODES = 32  # the fewest episodes of one length, enough to estimate their variance
_SMALLEST_WEIGHT = 1e-6
_MAX_STEPS = 2_000_000


@dataclass(frozen=True, repr=False)
class RolloutGrade(Displayed):
    """Estimates of a `Grade`'s figures.

    Attributes:
        regret, gain_captured, gain_beyond_rule, deterministic: As in `Grade`.
        regret_interval, gain_captured_interval: 95% confidence intervals (normal approximation).
        episodes: The number of episodes played.
        hide_history: Whether the agent was shown the observations of `hide_history=True`.
        gain_captured_from_entry, from_entry_interval: As in `Grade`, with its 95% interval. They
            come from further episodes that start in the entry class, a quarter as many.
    """

    regret: float
    regret_interval: tuple[float, float]
    gain_captured: float | None
    gain_captured_interval: tuple[float, float] | None
    episodes: int
    deterministic: bool | None = None
    hide_history: bool = False
    gain_beyond_rule: float | None = None
    gain_captured_from_entry: float | None = None
    from_entry_interval: tuple[float, float] | None = None

    def _tabulated(self) -> Table:
        low, high = self.regret_interval
        row: dict[str, ShownCell] = {"regret": self.regret, "95% from": low, "95% to": high}
        row |= {"gain captured": self.gain_captured, "from entry": self.gain_captured_from_entry}
        return one_row("rollouts", row, dict.fromkeys(("gain captured", "from entry"), ",.3%"))

    def _headline(self) -> dict[str, ShownCell]:
        return {name: getattr(self, name) for name in ("gain_captured", "regret", "episodes")}


def grade_by_rollouts(
    scenario: ScenarioLike,
    policy: Policy,
    *,
    episodes: int = 100_000,
    seed: int = 0,
    observation: Layout | None = None,
    deterministic: bool = True,
    hide_history: bool | None = None,
    wrap: Wrap | None = None,
    trained_on: ScenarioLike | None = None,
    progress: Callable[[float], object] | None = None,
) -> RolloutGrade:
    """Grade an agent that has memory, samples, or sees the environment through wrappers.

    Each episode starts in a uniformly drawn class. `predict` is passed `state` and `episode_start`,
    as recurrent policies expect.

    Args:
        policy, observation, deterministic, trained_on: As in `grade`.
        hide_history: With a `prior_strength`, whether the agent's observations hide the history, as
            the environment's option of that name does. If `scenario` is an environment, the default
            is its own. Otherwise they do, unless the agent accepts only the full observations.
        wrap: A function from our vector environment to the one that the agent saw: a Gymnasium
            vector environment or a Stable-Baselines3 `VecEnv`. It is called for each batch of
            episodes, and the agent gets its observations as they are.
        progress: Called with each newly completed share of the work.
        episodes, seed: The number of episodes to play, and the random seed.
    """
    source = scenario
    scenario = load_scenario(scenario)
    episodes = whole("episodes", episodes, 2, limits.SAMPLES)
    seed = whole("seed", seed, 0)
    rng = np.random.default_rng(seed)
    records = None
    if is_black_box(policy) and not isinstance(policy, BarrierPolicy):
        agent = policy
        records = TrainingRecords.of(scenario, trained_on)
        observation = layout_in(source, observation, in_rollouts=True)
        if wrap is None:
            warn_of_wrappers(source)
        if is_environment(source) and hide_history is None:
            hide_history = observer_in(source).hide_history
    else:
        agent = on_compact(scenario, policy)
        observation = "compact"
        hide_history = False
    box = BlackBox(agent, deterministic, wrapped=wrap is not None)
    with _seeded_torch(seed):
        observer = agents_observer(scenario, box, observation, hide_history, wrap, records)
        play = partial(_estimate, observer, box, wrap, rng)
        report = progress or (lambda share: None)
        regret, margin = play(episodes, None, lambda share: report(0.8 * share))
        from_entry = play(
            max(episodes // 4, 2), scenario.scale.entry, lambda share: report(0.2 * share)
        )

    gain = grade(scenario, "always").gain
    scenario_baselines = baselines(scenario)
    captured, interval = _score(regret, margin, gain)
    entry_captured, entry_interval = _score(*from_entry, scenario_baselines.from_entry[1])
    return RolloutGrade(
        regret=regret,
        regret_interval=(regret - margin, regret + margin),
        gain_captured=captured,
        gain_captured_interval=interval,
        episodes=episodes,
        deterministic=box.deterministic,
        hide_history=observer.hide_history,
        gain_beyond_rule=_score(regret, margin, min(scenario_baselines.rule_regret, gain))[0],
        gain_captured_from_entry=entry_captured,
        from_entry_interval=entry_interval,
    )


def _score(
    regret: float, margin: float, gain: float
) -> tuple[float, tuple[float, float]] | tuple[None, None]:
    if not gain:
        return None, None
    return 1 - regret / gain, (1 - (regret + margin) / gain, 1 - (regret - margin) / gain)


@contextlib.contextmanager
def _seeded_torch(seed: int) -> Iterator[None]:
    """Make a sampling network follow our seed, without disturbing a training run's generator."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        yield


def episode_steps(scenario: Scenario) -> int:
    """The steps to the horizon, or until the discount has fallen to a millionth."""
    model = scenario.model
    if scenario.driver.horizon:
        return len(model.layers)
    return math.ceil(math.log(_SMALLEST_WEIGHT, model.discount)) if model.discount else 1


def _groups(scenario: Scenario, episodes: int) -> list[tuple[int, int]]:
    """How many episodes are followed for how many steps, shortest first."""
    if scenario.model.discount == 0:
        return [(episodes, 1)]
    decay = -math.log(scenario.model.discount)
    steps = episode_steps(scenario)
    if steps > _MAX_STEPS:
        raise InputError(
            f"Each episode would take {steps:,} steps, over the limit of {_MAX_STEPS:,}. "
            "Raise the interest, or use fewer periods."
        )
    stage = math.ceil(math.log(4) / decay) if decay else steps
    groups: list[tuple[int, int]] = []
    while episodes // 4 >= _MIN_EPISODES and (length := stage * (len(groups) + 1)) < steps:
        groups.append((episodes - episodes // 4, length))
        episodes //= 4
    return [*groups, (episodes, steps)]


def _estimate(
    observer: Observer,
    box: BlackBox,
    wrap: Wrap | None,
    rng: np.random.Generator,
    episodes: int,
    start: int | None,
    progress: Callable[[float], object],
) -> tuple[float, float]:
    """The regret from the class `start` or from all, and the half-width of its interval."""
    scenario = observer.scenario
    groups = _groups(observer.scenario, episodes)
    steps = np.arange(groups[-1][1])
    reaching = sum(np.where(steps < length, count, 0) for count, length in groups)
    weights = scenario.model.discount**steps / reaching
    work = sum(count * length for count, length in groups)
    max_envs = min(_MAX_ENVS, max(limits.OBSERVED // 10 // observer.size, 1))
    if scenario.context is not None:  # each environment keeps its driver's optimal values
        max_envs = min(max_envs, max(limits.OBSERVED // 10 // scenario.model.size, 1))

    regret = 0.0
    variance = 0.0
    for count, length in groups:
        sums = np.zeros(count)
        for batch in np.array_split(sums, math.ceil(count / max_envs)):
            classes = rng.integers(len(scenario.scale), size=len(batch))
            if start is not None:
                classes[:] = start
            played = MeteredEpisodes(observer, classes, int(rng.integers(2**63)))
            for weight, regrets in zip(
                weights[:length], _play(played, wrap, box, rng), strict=False
            ):
                batch += weight * regrets
                progress(len(batch) / work)
        with np.errstate(invalid="ignore", over="ignore"):  # a regret can be infinite
            regret = regret + sums.sum()
            variance = variance + count * sums.var(ddof=1)
    return float(regret), 1.96 * math.sqrt(variance) if math.isfinite(regret) else 0.0


def _play(
    episodes: MeteredEpisodes, wrap: Wrap | None, box: BlackBox, rng: np.random.Generator
) -> Iterator[Floats]:
    """The regrets of each step, for as long as the caller takes them."""
    env, observations = open_wrapped(episodes, wrap)
    count = episodes.num_envs
    memory = None
    starts = np.ones(count, dtype=bool)
    while True:
        yield from episodes.regrets  # a wrapper may take several steps for one action
        episodes.regrets.clear()
        probabilities, memory = box.ask(observations, count, memory, starts)
        observations = env.step((rng.random(count) < probabilities).astype(int))[0]
        starts = np.zeros(count, dtype=bool)
        if not episodes.regrets:
            raise InputError("wrap gave an environment of its own. Wrap the one that it is given.")
