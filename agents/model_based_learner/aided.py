"""The model-based learner on the aided track: policy iteration on a model fitted to samples.

The transitions come from exploring starts and random actions. A step's reward and next state are
certain once its loss is seen. So the model has two parts: for each class, curves through the mean
rewards in bins of the loss; and for each state, the accidents that were sampled on arrival there.
A policy's values in that model solve one sparse system. With a weight for each state and action,
that is the fixed point of least-squares policy iteration (Lagoudakis and Parr, 2003).
"""

from collections.abc import Mapping

import numpy as np

from agents.benchmark_tracks.exploring_starts import (
    Transitions,
    explore,
    exploring_env,
    loss_edges,
    table_size,
)
from agents.protocol import Settings, Trained, Watchers
from bm_env import BarrierPolicy, Scenario
from bm_env.arrays import Floats, Ints, line_through
from bm_env.errors import refuse_unknown


class AidedModelBased:
    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        steps = int(np.clip(20_000 * table_size(scenario), 4_000_000, 40_000_000))
        settings = {
            "steps": steps,
            "copies": 16_384,
            "episode_steps": 2,
            "bins": 128,
            "iterations": 30,
        }
        refuse_unknown(changes, settings, "model-based has no setting")
        return settings

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        steps = settings["steps"]
        iterations = settings["iterations"]
        num_envs = min(settings["copies"], max(steps // 64, 1))
        env = exploring_env(scenario, num_envs, settings["episode_steps"])
        samples = _SampledTransitions(scenario, loss_edges(env, settings["bins"]))
        done = 0
        for batch in explore(env, steps, seed, watchers.moves):
            samples.add(batch)
            done += len(batch.action)
            watchers.policy(done, lambda: samples.policy(iterations))
        return Trained(samples.policy(iterations), done, settings)


class _SampledTransitions:
    """The sufficient statistics of the sampled transitions, and policy iteration on them."""

    def __init__(self, scenario: Scenario, edges: Floats) -> None:
        self.scenario = scenario
        self.edges = edges
        # It reads the discount, the number of kinds, and each state's class and period. It reads no
        # premium, transition rule or distribution.
        model = scenario.model
        self.size = model.size
        self.kinds = len(model.kinds)
        self.discount = model.discount
        # A class has two curves: for the first period, which pays the premium, and for later ones.
        curve_key = 2 * model.class_index[: self.size] + (model.period[: self.size] > 0)
        self.curve_of = np.unique(curve_key, return_inverse=True)[1]
        # Count, sum of losses and sum of rewards, by curve, kind, action and bin.
        self.sums = np.zeros((3, self.curve_of.max() + 1, self.kinds, 2, len(edges) - 1))
        # State `size` stands for the end, and for a successor that was never seen.
        self.next_state = np.full((self.size, self.kinds, 2), self.size)
        self.accident_free_state = np.full(self.size, self.size)
        self.accident_free_reward = np.full(self.size, np.nan)
        self.arrivals = np.zeros(self.size)
        self.accidents: list[tuple[Ints, Ints, Floats]] = []

    def add(self, batch: Transitions) -> None:
        before, after = batch.before, batch.after
        next_state = np.where(batch.terminated, self.size, after.state)
        accident_free = np.flatnonzero(before.kind < 0)
        with_loss = np.flatnonzero(before.loss > 0)
        self.accident_free_state[before.state[accident_free]] = next_state[accident_free]
        self.accident_free_reward[before.state[accident_free]] = batch.reward[accident_free]

        with_loss = with_loss[before.loss[with_loss] <= self.edges[-1]]
        state, kind, action, loss = (
            x[with_loss] for x in (before.state, before.kind, batch.action, before.loss)
        )
        self.next_state[state, kind, action] = next_state[with_loss]
        where = self.curve_of[state], kind, action, self.edges.searchsorted(loss) - 1
        cells = np.ravel_multi_index(where, self.sums.shape[1:])
        for sums, term in zip(self.sums, (1.0, loss, batch.reward[with_loss]), strict=True):
            np.add.at(sums.reshape(-1), cells, term)

        self.arrivals += np.bincount(next_state, minlength=self.size + 1)[:-1]
        next_accidents = np.flatnonzero(after.kind >= 0)
        self.accidents.append(
            (after.state[next_accidents], after.kind[next_accidents], after.loss[next_accidents])
        )

    def _curves(self) -> Floats:
        """Rewards at the bin edges, by curve, kind and action, interpolated between bin means."""
        count, losses, rewards = self.sums
        curves = np.full((*count.shape[:-1], len(self.edges)), np.nan)
        for index in np.ndindex(count.shape[:-1]):
            filled = count[index] > 0
            if filled.sum() > 1:
                loss, reward = (
                    sums[index][filled] / count[index][filled] for sums in (losses, rewards)
                )
                curves[index] = line_through(loss, reward, self.edges)
        return curves

    def policy(self, iterations: int) -> BarrierPolicy:
        """Policy iteration on the samples, starting from reporting every loss."""
        # Rewards are centred, so that a value of 0 is a fair guess for what was never seen.
        centre = np.nansum(self.accident_free_reward) / max(
            np.isfinite(self.accident_free_reward).sum(), 1
        )
        curves = np.nan_to_num(self._curves() - centre)
        accident_free_reward = np.nan_to_num(self.accident_free_reward - centre)
        state, kind, loss = map(np.concatenate, zip(*self.accidents, strict=True))
        self.accidents = [(state, kind, loss)]
        # Each sampled loss lies in the bin `bin_index`, and this share of the way through it.
        bin_index = np.clip(self.edges.searchsorted(loss) - 1, 0, len(self.edges) - 2)
        fraction = (loss - self.edges[bin_index]) / np.diff(self.edges)[bin_index]
        weight = 1 / np.maximum(self.arrivals, 1)  # the weight of one arrival in each state
        no_accident_probability = np.maximum(
            1 - np.bincount(state, minlength=self.size) * weight, 0
        )

        barriers = np.zeros((self.size, self.kinds))
        for _ in range(iterations):
            action = (loss > barriers[state, kind]).astype(int)
            low, high = (curves[self.curve_of[state], kind, action, bin_index + i] for i in (0, 1))
            rewards = np.bincount(state, low + fraction * (high - low), self.size) * weight
            cells = (state * self.kinds + kind) * 2 + action
            taken = np.bincount(cells, minlength=self.next_state.size).reshape(self.size, -1)
            probabilities = np.column_stack([no_accident_probability, taken * weight[:, None]])
            values = self._values(
                rewards + no_accident_probability * accident_free_reward, probabilities
            )
            previous = barriers
            barriers = self._greedy(curves, values)
            if np.allclose(previous, barriers, rtol=1e-9, atol=0):
                break
        return BarrierPolicy(self.scenario, barriers)

    def _values(self, rewards: Floats, probabilities: Floats) -> Floats:
        """The value of each state, and 0 for the terminal state.

        `probabilities` is (states, 1 + 2 * kinds): the probability of no accident, and then that of
        each kind and action.
        """
        from scipy.sparse import coo_array, identity
        from scipy.sparse.linalg import spsolve

        size = self.size
        targets = np.column_stack([self.accident_free_state, self.next_state.reshape(size, -1)])
        rows = np.repeat(np.arange(size), targets.shape[1])
        transition_matrix = coo_array(
            (probabilities.ravel(), (rows, targets.ravel())), (size + 1, size + 1)
        )
        system = identity(size + 1, format="csc") - self.discount * transition_matrix.tocsc()
        return spsolve(system, np.append(rewards, 0))

    def _greedy(self, curves: Floats, values: Floats) -> Floats:
        """The loss above which reporting has the higher Q-value."""
        after_hold, after_report = np.moveaxis(self.next_state, -1, 0)
        gaps = self.discount * (values[after_hold] - values[after_report])
        # A claim costs nothing later if either successor is the end, or was never seen.
        gaps[(self.next_state == self.size).any(axis=-1)] = 0
        hold_reward, report_reward = np.moveaxis(curves, 2, 0)
        # The running maximum makes the savings invertible.
        savings = np.maximum.accumulate((report_reward - hold_reward).clip(0), axis=-1)
        barriers = np.zeros_like(gaps)
        order = np.argsort(self.curve_of, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.curve_of[order])) + 1)
        for states, by_kind in zip(groups, savings, strict=True):
            for kind, saving in enumerate(by_kind):
                # Under the deductible a report saves nothing: keep the end of each flat stretch.
                rising = np.append(np.diff(saving) > 0, True)
                if rising.sum() > 1:
                    found = line_through(saving[rising], self.edges[rising], gaps[states, kind])
                    barriers[states, kind] = np.where(gaps[states, kind] < 0, 0, found.clip(0))
        return barriers
