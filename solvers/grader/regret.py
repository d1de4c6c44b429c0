"""The exact regret of each decision, as a Gymnasium wrapper.

With Q the optimal cost of taking an action and acting optimally afterwards,

    regret = Q(state, loss, action) - min Q(state, loss, .)

Its expected discounted sum along any policy's own path is that policy's value less the optimal one:
the performance difference lemma (Kakade and Langford, 2002). The variance of the premiums does not
enter it.
"""

from abc import ABC, abstractmethod
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from bm_env.arrays import Floats, Ints
from bm_env.env.dynamics import AnyMove, Move, SingleMove, VectorMove
from bm_env.env.shaping import check_one_step
from bm_env.env.single import BonusMalusEnv
from bm_env.env.vector import BonusMalusVectorEnv
from bm_env.errors import InputError
from bm_env.policy.situations import Situations
from bm_env.scenario.scenario import Scenario
from solvers.grader.action_values import ActionValues, is_decision
from solvers.grader.baselines import reference_values
from solvers.optimum.batches import Optima
from solvers.optimum.operators import bellman_operator
from solvers.optimum.risk_neutral import RiskNeutralBellman

_WRONG_ENV_MESSAGE = (
    "RegretMeter needs a BonusMalus environment, single or vector. For Stable-Baselines3, wrap "
    "first: BonusMalusVecEnv(RegretMeter(gymnasium.make_vec(...))), or "
    "make_vec_env(..., wrapper_class=RegretMeter)."
)


class Regrets(ABC):
    """Computes the regret of decisions. `regrets_in` makes the one that suits a scenario."""

    @abstractmethod
    def of(self, move: VectorMove) -> Floats:
        """For a `Move` of arrays, the regret in each parallel environment."""

    def of_one(self, move: SingleMove) -> float:
        if move.kind < 0:
            return 0.0
        return float(self.of(Move(*(np.array([part]) for part in move)))[0])

    def total(self, move: AnyMove) -> float:
        """The total regret of a step in a single or a vector environment."""
        if np.ndim(move.loss):
            return float(self.of(cast(VectorMove, move)).sum())
        return self.of_one(cast(SingleMove, move))


def regrets_in(scenario: Scenario) -> Regrets:
    return _OneDriverRegrets(scenario) if scenario.context is None else _ContextRegrets(scenario)


class _OneDriverRegrets(Regrets):
    def __init__(self, scenario: Scenario) -> None:
        self._model = scenario.model
        best = reference_values(scenario).optimum.backup
        self._barriers = best.barriers
        self._optimal = ActionValues(bellman_operator(scenario.model), best.by_state[None])

    def of(self, move: VectorMove) -> Floats:
        regrets = np.zeros(len(move.loss))
        at = Situations(move.before, move.kind, move.loss)
        rows = np.flatnonzero(move.stepped & is_decision(self._model, at))
        should_report = move.loss[rows] > self._barriers[move.before[rows], move.kind[rows]]
        wrong = rows[move.reported[rows] != should_report]
        if len(wrong):
            regrets[wrong] = np.abs(self._optimal.gaps(at.only(wrong)))
        return regrets


class _ContextRegrets(Regrets):
    """Under a context, regrets against the optimum of the driver who made the decision."""

    def __init__(self, scenario: Scenario) -> None:
        self._bellman = RiskNeutralBellman(scenario.model)
        self._optima = Optima(scenario)

    def of(self, move: VectorMove) -> Floats:
        assert move.frequency is not None and move.loss_factor is not None
        regrets = np.zeros(len(move.loss))
        at = Situations(move.before, move.kind, move.loss)
        rows = np.flatnonzero(move.stepped & is_decision(self._bellman.model, at))
        drivers = np.column_stack([move.frequency, move.loss_factor])
        optimal = ActionValues(self._bellman, self._optima.by_state(drivers, rows))
        gaps = optimal.gaps(at.only(rows), rows)
        regrets[rows] = np.maximum(np.where(move.reported[rows], -gaps, gaps), 0)
        return regrets


class RegretMeter(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Adds `info["regret"]`: how much more the last decision costs than the best one.

    It wraps a single or a vector `env`, in any order with other wrappers. The regret is in the
    units of the environment's own rewards. It comes from the solver, so do not show it to a
    learner.
    """

    __module__ = "solvers"  # stored specs name the wrapper by its module

    def __new__(cls, env: Any = None) -> Any:
        # This one released name wraps both, and Gymnasium's two kinds of wrapper share no base.
        return _VectorMeter(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not (isinstance(env, gymnasium.Env) and isinstance(env.unwrapped, BonusMalusEnv)):
            raise InputError(_WRONG_ENV_MESSAGE)
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._base = env.unwrapped
        self._regrets = regrets_in(env.unwrapped.scenario)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"regret": 0.0}

    def step(self, action: Any) -> Any:
        taken = self._base.steps_taken
        *outcome, info = self.env.step(action)
        steps = self._base.steps_taken - taken
        check_one_step(steps, "RegretMeter")
        regret = self._regrets.of_one(self._base.last_move) if steps else 0.0
        return *outcome, info | {"regret": regret}


class _NativeEnvs:
    def __init__(self, env: BonusMalusVectorEnv) -> None:
        self._env = env
        self._regrets = regrets_in(env.scenario)

    def steps_taken(self) -> Ints:
        return np.array([self._env.steps_taken])

    def regrets(self) -> Floats:
        return self._regrets.of(self._env.last_move)


class _LoopedEnvs:
    """Single environments in one of Gymnasium's own vectors. Each may have its own scenario."""

    def __init__(self, env: SyncVectorEnv | AsyncVectorEnv) -> None:
        if not all(env.call("has_wrapper_attr", "last_move")):
            raise InputError(_WRONG_ENV_MESSAGE)
        self._env = env
        self._regrets = [regrets_in(scenario) for scenario in env.get_attr("scenario")]

    def steps_taken(self) -> Ints:
        return np.array(self._env.get_attr("steps_taken"))

    def regrets(self) -> Floats:
        pairs = zip(self._regrets, self._env.get_attr("last_move"), strict=True)
        return np.array([regrets.of_one(move) for regrets, move in pairs])


class _VectorMeter(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._envs: _NativeEnvs | _LoopedEnvs
        if isinstance(env.unwrapped, BonusMalusVectorEnv):
            self._envs = _NativeEnvs(env.unwrapped)
        elif isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            self._envs = _LoopedEnvs(env.unwrapped)
        else:
            raise InputError(_WRONG_ENV_MESSAGE)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, self._add_regrets(info, np.zeros(self.num_envs))

    def step(self, actions: Any) -> Any:
        taken = self._envs.steps_taken()
        *outcome, info = self.env.step(actions)
        steps = self._envs.steps_taken() - taken
        check_one_step(int(steps.max()), "RegretMeter")
        return *outcome, self._add_regrets(info, np.where(steps > 0, self._envs.regrets(), 0.0))

    def _add_regrets(self, info: Any, regrets: Floats) -> Any:
        if isinstance(info, list):  # under DictInfoToList
            return [each | {"regret": x} for each, x in zip(info, regrets.tolist(), strict=True)]
        return info | {"regret": regrets, "_regret": np.ones(self.num_envs, dtype=bool)}
