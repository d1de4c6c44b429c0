"""Checks what an exact grade assumes: that a policy has no memory and repeats its answers."""

import numpy as np

from bm_env.arrays import Floats, Ints, Observations
from bm_env.policy.observation import Observer
from solvers.grader.black_box import BY_ROLLOUTS, BlackBox, NeedsRollouts

_TRIAL_ROWS = 2048


class Memoryless:
    """Gives a policy's probabilities of reporting, and refuses one that samples or remembers."""

    def __init__(self, box: BlackBox, observer: Observer) -> None:
        self._box = box
        model = observer.scenario.model
        rng = np.random.default_rng(0)
        rows = _TRIAL_ROWS
        states = rng.integers(model.size, size=rows)
        kinds = rng.integers(len(model.kinds), size=rows)
        losses = observer.unit * np.geomspace(0.01, 100, rows)
        self._trial = observer.of_states(states, np.arange(rows), kinds, losses)
        self._answers = self(self._trial)
        self._confirm(np.arange(rows)[::-1])
        # An answer must depend neither on earlier observations nor on the rest of the batch.
        self._ask_once(observer.of_quiet_states(states))
        self.confirm()
        self._confirm(np.arange(rows // 2))

    def __call__(self, observations: Observations) -> Floats:
        probabilities = self._ask_once(observations)
        if np.abs(self._ask_once(observations) - probabilities).max(initial=0) > 1e-6:
            raise _answers_differ()
        return probabilities

    def confirm(self) -> None:
        """Check that the policy still answers the trial batch as it did at first."""
        self._confirm(np.arange(_TRIAL_ROWS))

    def _confirm(self, rows: Ints) -> None:
        differ = np.abs(self._ask_once(self._trial[rows]) - self._answers[rows]) > 0.01
        if differ.sum() > 2:  # in another batch, rounding may tip a near tie
            raise _answers_differ()

    def _ask_once(self, observations: Observations) -> Floats:
        probabilities, memory = self._box.ask(observations.copy(), len(observations))
        if memory is not None:
            raise NeedsRollouts(
                "The policy has memory: its predict returns a state. It has no exact grade or "
                f"chain. Use {BY_ROLLOUTS}."
            )
        return probabilities


def _answers_differ() -> NeedsRollouts:
    return NeedsRollouts(
        "The policy gave two answers to one observation, so it samples, has memory, or looks at "
        "the rest of its batch. If it samples, return the probability of reporting instead; pass "
        "a Stable-Baselines3 model itself, with deterministic=False; and call eval() on a network "
        f"with dropout or batch norm. Otherwise use {BY_ROLLOUTS}, which hands a memory back "
        "through predict(observations, state, episode_start)."
    )
