"""The model-based learner on the bare track, with count-based exploration.

The agent steers towards the least visited states, and records what it sees in an `EmpiricalModel`.
Then `planning` solves that estimated model as if it were true (certainty equivalence). It shares no
model with `aided`.
"""

from collections.abc import Callable, Mapping

import numpy as np

from agents.benchmark_tracks.bare_env import Budget, EnvMaker
from agents.benchmark_tracks.exploring_starts import table_size
from agents.model_based_learner.empirical_model import END, UNSEEN, EmpiricalModel
from agents.protocol import Settings, Trained, Watchers
from bm_env import BarrierPolicy, Observer, Scenario
from bm_env.arrays import Flags, Floats, Ints, Observations
from bm_env.errors import refuse_unknown, warn

# Maps observations without an accident to their barriers, by kind.
Barriers = Callable[[Observations], Floats]

_NUM_REPLANS = 100  # how many times the exploration policy is recomputed
_SWEEPS = 50  # value iteration sweeps in each recomputation
_EPSILON = 0.1  # the share of random actions, so that both actions are tried at all losses


class BareModelBased:
    """Uses the scenario only to turn the learned barriers into a policy. `_learn` never sees it."""

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        table_size(scenario)  # refuses a scenario that is too large
        settings = {"steps": 1_000_000, "copies": 256, "bins": 128, "iterations": 30}
        refuse_unknown(changes, settings, "On the bare track, model-based has no setting")
        return settings

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        budget = Budget(settings["steps"], watchers.moves)
        observations = Observer(scenario).of_quiet_states(np.arange(scenario.model.size))

        def policy(barriers: Barriers) -> BarrierPolicy:
            return BarrierPolicy(scenario, barriers(observations))

        def show_progress(barriers: Barriers) -> None:
            watchers.policy(budget.spent, lambda: policy(barriers))

        learned = _learn(EnvMaker(scenario, budget, seed), seed, settings, show_progress)
        result = policy(learned)
        deductibles = scenario.model.deductible[: scenario.model.size, None]
        if (result.state_barriers <= 1.001 * deductibles).all():
            warn(
                f"In {budget.spent:,} steps the learner saw no loss worth holding, so its policy "
                "reports every loss above the deductible. It needs steps with and without an "
                "accident. Give it more steps, or more periods."
            )
        return Trained(result, budget.spent, settings)


def _learn(
    make_env: EnvMaker, seed: int, settings: Settings, show_progress: Callable[[Barriers], None]
) -> Barriers:
    from agents.model_based_learner.planning import plan

    num_envs = min(settings["copies"], max(settings["steps"] // 1000, 1))
    vector_steps = settings["steps"] // num_envs
    env = make_env(num_envs)
    empirical_model = EmpiricalModel(env.columns)
    rng = np.random.default_rng([seed, 1])

    def barriers(observations: Observations) -> Floats:
        coordinates = empirical_model.coordinates_of(observations)
        return plan(
            empirical_model, env.discount, settings["bins"], settings["iterations"], coordinates
        )

    observations, info = env.reset(seed=seed)
    state = empirical_model.index_states(observations)
    explorer = _ExplorationPolicy(empirical_model, int(state[0]), env.discount)
    for done in range(vector_steps):
        if done % max(vector_steps // _NUM_REPLANS, 1) == 0:
            explorer.replan()
        kind = empirical_model.kind_in(observations)
        loss = info["loss"]
        action = explorer.actions(state, kind)
        action = np.where(rng.random(num_envs) < _EPSILON, rng.integers(2, size=num_envs), action)
        observations, reward, terminated, truncated, info = env.step(action)
        next_state = np.full(num_envs, END)
        next_state[~terminated] = empirical_model.index_states(observations[~terminated])
        empirical_model.add(state, kind, loss, action, reward, next_state)
        state = next_state
        reset_mask = terminated | truncated | explorer.should_restart(next_state)
        if reset_mask.any():
            observations, info = env.reset(options={"reset_mask": reset_mask})
            state = np.where(reset_mask, explorer.entry, state)
        show_progress(barriers)
    return barriers


class _ExplorationPolicy:
    """The exploration policy. It maximises a bonus of 1 / (1 + visits so far) for each visit."""

    def __init__(self, empirical_model: EmpiricalModel, entry: int, discount: float) -> None:
        self._empirical_model = empirical_model
        self.entry = entry
        self._discount = discount
        self._bonus_values = np.zeros(1)  # by state, the discounted sum of future bonuses
        # A contract with a horizon ends by itself, and its late years need their visits too.
        self._may_restart = "years_left" not in empirical_model.columns

    def replan(self) -> None:
        """Update the values of the exploration bonus by value iteration on the empirical model."""
        empirical_model = self._empirical_model
        accident_probability = empirical_model.accident_probability()
        shares = empirical_model.shares()
        for _ in range(_SWEEPS):
            floor = self._values_of(np.array([self.entry]))[0] if self._may_restart else 0
            without_accident = np.maximum(
                self._values_of(empirical_model.accident_free_state), floor
            )
            with_accident = (
                np.maximum(self._values_of(empirical_model.next_state).max(axis=2), floor) @ shares
            )
            expected = (
                1 - accident_probability
            ) * without_accident + accident_probability * with_accident
            self._bonus_values = 1 / (1 + empirical_model.visits) + self._discount * expected
            self._bonus_values[END] = 0

    def _values_of(self, states: Ints) -> Floats:
        """The states' values. A state that is unseen, or newer than the plan, gets the highest."""
        values = np.append(self._bonus_values, max(self._bonus_values.max(), 1))
        return values[
            np.where((states == UNSEEN) | (states >= len(self._bonus_values)), -1, states)
        ]

    def actions(self, state: Ints, kind: Ints) -> Ints:
        hold, report = self._values_of(
            self._empirical_model.next_state[state, np.maximum(kind, 0)]
        ).T
        return (report >= hold).astype(int)

    def should_restart(self, state: Ints) -> Flags:
        """Whether a new episode promises a higher bonus than going on from each state."""
        return self._may_restart & (
            self._values_of(state) < self._values_of(np.array([self.entry]))
        )
