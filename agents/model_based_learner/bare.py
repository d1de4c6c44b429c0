"""The model-based learner on the bare track: model-based learning with count-based exploration.

The agent steers towards the least visited states, and records what it sees in a `EmpiricalModel`. Then
`planning` solves that estimated model as if it were true (certainty equivalence). It fits nothing
by least squares, and shares only the agent's name with `fitted_model`.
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

_PLANS = 100  # how many times the exploration policy is recomputed
_SWEEPS = 50  # value iteration sweeps in each recomputation
_AT_RANDOM = 0.1  # the share of random actions, so that both actions are tried at all losses


class BareModelBased:
    """Uses the scenario only to turn the learned barriers into a policy. `_learn` never sees it."""

    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        table_size(scenario)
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

        def report(barriers: Barriers) -> None:
            watchers.policy(budget.spent, lambda: policy(barriers))

        learned = _learn(EnvMaker(scenario, budget, seed), seed, settings, report)
        result = policy(learned)
        fix = "It needs steps with and without an accident. Give it more steps, or more periods."
        warn_if_nothing_is_held(result.state_barriers, budget.spent, fix)
        return Trained(result, budget.spent, settings)


def warn_if_nothing_is_held(barriers: Floats, steps: int, fix: str) -> None:
    if not barriers.any():
        warn(
            f"In {steps:,} steps the learner saw no loss worth holding, so its policy reports "
            f"every loss. {fix}"
        )


def _learn(
    make_env: EnvMaker, seed: int, settings: Settings, report: Callable[[Barriers], None]
) -> Barriers:
    from agents.model_based_learner.planning import plan

    copies = min(settings["copies"], max(settings["steps"] // 1000, 1))
    rounds = settings["steps"] // copies
    env = make_env(copies)
    book = EmpiricalModel(env.columns)
    rng = np.random.default_rng([seed, 1])

    def barriers(observations: Observations) -> Floats:
        places = book.place(observations)
        return plan(book, env.discount, settings["bins"], settings["iterations"], places)

    observations, info = env.reset(seed=seed)
    state = book.number(observations)
    guide = _Guide(book, int(state[0]), env.discount)
    for done in range(rounds):
        if done % max(rounds // _PLANS, 1) == 0:
            guide.think()
        kind = book.kind_in(observations)
        loss = info["loss"]
        action = guide.actions(state, kind)
        action = np.where(rng.random(copies) < _AT_RANDOM, rng.integers(2, size=copies), action)
        observations, reward, terminated, truncated, info = env.step(action)
        reached = np.full(copies, END)
        reached[~terminated] = book.number(observations[~terminated])
        book.add(state, kind, loss, action, reward, reached)
        state = reached
        again = terminated | truncated | guide.better_anew(reached)
        if again.any():
            observations, info = env.reset(options={"reset_mask": again})
            state = np.where(again, guide.entry, state)
        report(barriers)
    return barriers


class _Guide:
    """The exploration policy. It maximises a bonus of 1 / (1 + visits so far) for each visit."""

    def __init__(self, book: EmpiricalModel, entry: int, discount: float) -> None:
        self._book = book
        self.entry = entry
        self._discount = discount
        self._news = np.zeros(1)  # by state, the discounted sum of future bonuses
        # A contract with a horizon ends by itself, and its late years need their visits too.
        self._may_restart = "years_left" not in book.columns

    def think(self) -> None:
        book = self._book
        chance = book.chances()
        shares = book.shares()
        for _ in range(_SWEEPS):
            floor = self._of(np.array([self.entry]))[0] if self._may_restart else 0
            quiet = np.maximum(self._of(book.accident_free_state), floor)
            struck = np.maximum(self._of(book.next_state).max(axis=2), floor) @ shares
            later = (1 - chance) * quiet + chance * struck
            self._news = 1 / (1 + book.visits) + self._discount * later
            self._news[END] = 0

    def _of(self, states: Ints) -> Floats:
        """The states' values. A state that is unseen, or newer than the plan, gets the highest."""
        news = np.append(self._news, max(self._news.max(), 1))
        return news[np.where((states == UNSEEN) | (states >= len(self._news)), -1, states)]

    def actions(self, state: Ints, kind: Ints) -> Ints:
        hold, report = self._of(self._book.next_state[state, np.maximum(kind, 0)]).T
        return (report >= hold).astype(int)

    def better_anew(self, state: Ints) -> Flags:
        return self._may_restart & (self._of(state) < self._of(np.array([self.entry])))
