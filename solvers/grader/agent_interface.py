"""Connects any agent to our vector environment, with the observations and wrappers it expects."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from bm_env.arrays import Floats, Ints
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import InputError, shown, warn
from bm_env.policy.barriers import BarrierPolicy
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.situations import Situations
from bm_env.policy.types import Policy
from bm_env.scenario.scenario import Scenario
from solvers.grader import sb3_models
from solvers.grader.action_values import ActionValues
from solvers.grader.baselines import baselines
from solvers.grader.black_box import BlackBox
from solvers.grader.layouts import Shape, TrainingRecords, check_view, observer_for
from solvers.grader.policies import behaviour_of
from solvers.grader.regret import RegretMeter
from solvers.optimum.batches import Optima
from solvers.optimum.risk_neutral import RiskNeutralBellman

# A function that wraps our vector environment, as a Gymnasium one or a Stable-Baselines3 `VecEnv`.
Wrap = Callable[[VectorEnv[Any, Any, Any]], Any]


def _state_barriers(scenario: Scenario, policy: Policy) -> Floats:
    if scenario.context is not None:
        scenario_baselines = baselines(scenario)
        if isinstance(policy, str) and policy == "blind":
            return scenario_baselines.blind
        # Other barriers are the same for all its drivers.
        scenario = scenario_baselines.drivers.scenarios[0]
    model = scenario.model
    behaviour = behaviour_of(scenario, policy)
    if behaviour.cells is not None:
        raise InputError("Rollouts need the policy itself, and not its grade's behaviour.")
    barriers = behaviour.barriers
    return barriers[model.class_index[: model.size]] if behaviour.steady else barriers


def _optimal_for_each(scenario: Scenario) -> Callable[[Floats], Ints]:
    bellman = RiskNeutralBellman(scenario.model)
    observer = Observer(scenario, "compact")
    optima = Optima(scenario)

    def decide(observations: Floats) -> Ints:
        seen = observer.decode(observations)
        actions = np.zeros(len(observations), dtype=int)
        drivers = np.tile(list(scenario.traits.values()), (len(actions), 1))
        for column, shown_trait in enumerate((seen.frequency, seen.loss_factor)):
            if shown_trait is not None:
                drivers[:, column] = shown_trait
        with_accident = np.flatnonzero(seen.kind >= 0)
        at = Situations(observer.states(seen), seen.kind, seen.loss).only(with_accident)
        optimal = ActionValues(bellman, optima.by_state(drivers, with_accident))
        actions[with_accident] = optimal.gaps(at, with_accident) > 0
        return actions

    return decide


def on_compact(scenario: Scenario, policy: Policy) -> Callable[[Any], Ints]:
    """Barriers or a named policy, as a function from compact observations to actions."""
    if scenario.context and isinstance(policy, str) and policy == "optimal":
        return _optimal_for_each(scenario)
    barriers = BarrierPolicy(scenario, _state_barriers(scenario, policy))
    return lambda observations: barriers.predict(observations, layout="compact")[0]


class MeteredEpisodes(VectorWrapper):
    """Starts episodes in given classes and records their regrets, under any outer wrappers."""

    def __init__(self, observer: Observer, classes: Ints, seed: int) -> None:
        env = BonusMalusVectorEnv(
            len(classes),
            observer.scenario,
            observation=observer.layout,
            hide_history=observer.hide_history,
            max_episode_steps=-1,
        )
        env.show_through(observer)
        super().__init__(RegretMeter(env))  # type: ignore[arg-type]
        self._classes = classes
        self._seed = seed
        self.regrets: list[Floats] = []  # by step, since the caller last cleared it

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        return self.env.reset(seed=self._seed, options={"class": self._classes})

    def step(self, actions: Any) -> Any:
        *outcome, info = self.env.step(actions)
        self.regrets.append(info.pop("regret"))
        del info["_regret"]
        return *outcome, info


def open_wrapped(episodes: MeteredEpisodes, wrap: Wrap | None) -> tuple[Any, Any]:
    """The environment that the agent sees, and its first observations."""
    if wrap is None:
        return episodes, episodes.reset()[0]
    try:
        env = wrap(episodes)
        first = env.reset()
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # another library's code fails in any number of ways
        raise InputError(
            f"wrap failed with {type(error).__name__}: {shown(str(error))}. It is given a "
            "Gymnasium vector environment. For Stable-Baselines3's wrappers write "
            "wrap=lambda envs: VecFrameStack(BonusMalusVecEnv(envs), 4)."
        ) from error
    if sb3_models.is_still_learning(env):
        warn(
            "A normaliser in wrap still updates its statistics, so the agent is not shown what it "
            "was trained on. Give it the saved ones, with training or update_running_mean off."
        )
    return env, first[0] if isinstance(env, VectorEnv) else first


def agents_observer(
    scenario: Scenario,
    box: BlackBox,
    observation: Layout | None,
    hide_history: bool | None,
    wrap: Wrap | None,
    records: TrainingRecords | None,
) -> Observer:
    """Find the observer whose observations the agent accepts, by trying each on one batch."""
    count = 3
    errors = []

    def first_batch(observer: Observer) -> Any:
        return open_wrapped(MeteredEpisodes(observer, np.zeros(count, dtype=int), 0), wrap)[1]

    def shape_seen(observer: Observer) -> Shape | None:
        try:
            return np.shape(first_batch(observer))[1:]
        except InputError as error:  # such as statistics that fit the other layout
            errors.append(error)
            return None

    may_hide = scenario.driver.prior_strength is not None
    for hidden in dict.fromkeys([may_hide, False] if hide_history is None else [hide_history]):
        try:
            observer = observer_for(scenario, box, observation, hidden, shape_seen, records)
            seen = first_batch(observer)
            box.ask(seen, count, None, np.ones(count, dtype=bool))
        except InputError as error:
            errors.append(error)
            continue
        if wrap is None:
            check_view(box, observer)
        elif box.evidence.centred and isinstance(seen, np.ndarray) and seen.min() >= 0:
            warn("The model was trained on normalised observations, and wrap gives it raw ones.")
        return observer
    raise errors[0]
