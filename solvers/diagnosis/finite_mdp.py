"""A scenario as a finite MDP, for tabular methods.

A state of the MDP is a pair: a state of the scenario, and an outcome. An outcome is no accident, or
a kind of accident with a bin of losses. Each bin has its exact mean reward, so the only error is
that one action must serve the whole bin that holds a barrier.
"""

import bisect
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bm_env import limits
from bm_env.arrays import Floats, Ints
from bm_env.display import Displayed, ShownCell, Table, one_row
from bm_env.env.rewards import REWARD_FLOOR, Stakes, reward_of
from bm_env.errors import InputError, whole
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.losses.distribution import LossLaw
from bm_env.model.states import Model
from bm_env.policy.observation import Layout, Observer
from bm_env.policy.situations import read_observations
from solvers.core.behaviour import Cells
from solvers.core.environments import layout_in
from solvers.diagnosis.evaluation import payments

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, repr=False)
class FiniteMDP(Displayed):
    """A finite MDP, in the environment's own rewards. Action 0 holds, and action 1 reports.

    Under a horizon, the last state stands for the end of the contract. It is absorbing, and its
    rewards are 0.

    Attributes:
        transitions: For each action, a sparse matrix (states, states).
        rewards: (states, 2).
        discount: The discount factor of one step.
        start: The distribution of an episode's first state.
    """

    transitions: tuple["csr_array", "csr_array"]
    rewards: Floats
    discount: float
    start: Floats
    _observer: Observer = field(kw_only=True)
    _upper_edges: tuple[Floats, ...] = field(kw_only=True)  # of each kind's bins

    def state_of(self, observations: ArrayLike) -> Ints:
        """The state of the MDP that each of the environment's `observations` belongs to."""
        observer = self._observer
        read = read_observations(observer, observations)
        state, kinds, loss = read.situations
        outcome = np.zeros_like(state)
        outcomes = 1
        for kind, edges in enumerate(self._upper_edges):
            chosen = kinds == kind
            found = observer.as_shown(edges).searchsorted(observer.as_shown(loss[chosen]))
            outcome[chosen] = outcomes + found
            outcomes += len(edges)
        return np.minimum(state * outcomes + outcome, len(self.rewards) - 1).reshape(read.shape)[()]

    def _headline(self) -> dict[str, ShownCell]:
        return {"states": len(self.rewards), "discount": self.discount}

    def _tabulated(self) -> Table:
        return one_row("mdp", self._headline())


def to_mdp(
    scenario: ScenarioLike, *, bins: int = 200, observation: Layout | None = None
) -> FiniteMDP:
    """The `scenario` as a finite MDP, with up to `bins` bins of losses for each kind of accident.

    `observation` is the layout that `state_of` reads. By default it is the environment's, if
    `scenario` is one, and otherwise "one-hot".
    """
    layout = layout_in(scenario, observation) or "one-hot"
    scenario = load_scenario(scenario)
    scenario.need_one_driver("A finite MDP")
    observer = Observer(scenario, layout)
    model = scenario.model
    bins = whole("bins", bins, 2)
    _check_size(model, bins)
    edges = tuple(_upper_edges(kind.severity, Stakes(model), bins) for kind in model.kinds)

    # Arrays by state and outcome, built from a block of columns for each kind.
    states = np.arange(model.size)
    accident_free_reward = reward_of(model, model.premium[states])[:, None]
    probabilities = [model.no_accident_probability[states, None]]
    rewards = [np.array([accident_free_reward] * 2)]
    next_states = [np.array([model.accident_free[states, None]] * 2)]
    for kind, upper in enumerate(edges):
        mass, given_up, after = _bins(model, kind, upper)
        probabilities.append(
            np.outer(model.accident_probability[states], model.shares[kind] * mass)
        )
        rewards.append(np.maximum(accident_free_reward - given_up, REWARD_FLOOR))
        next_states.append(after)
    outcome_probabilities = np.hstack(probabilities)
    by_action = np.concatenate(next_states, axis=2).reshape(2, -1)
    reward_table = np.concatenate(rewards, axis=2).reshape(2, -1).T
    if scenario.driver.horizon:
        by_action = np.column_stack([by_action.clip(max=model.size), [model.size] * 2])
        reward_table = np.vstack([reward_table, np.zeros(2)])

    arrivals = _arrivals(outcome_probabilities, len(reward_table))
    return FiniteMDP(
        (arrivals[by_action[0]], arrivals[by_action[1]]),
        np.ascontiguousarray(reward_table),
        model.discount,
        arrivals[[scenario.scale.entry]].toarray()[0],
        _observer=observer,
        _upper_edges=edges,
    )


def _check_size(model: Model, bins: int) -> None:
    def entries(count: int) -> int:
        by_kind = (
            min(count, len(kind.severity.point_masses)) if kind.severity.discrete else count
            for kind in model.kinds
        )
        return 2 * model.size * (1 + sum(by_kind)) ** 2

    if entries(bins) <= limits.TRANSITIONS:
        return
    most = bisect.bisect(range(min(bins, limits.TRANSITIONS)), limits.TRANSITIONS, key=entries) - 1
    fix = f"Give bins={most} or fewer." if most >= 2 else "Use fewer periods, classes or years."
    raise InputError(
        f"With {bins:,} bins and {model.size:,} states, the transition matrices would have "
        f"{entries(bins):,} entries, over the limit of {limits.TRANSITIONS:,} (1.2 GB). {fix}"
    )


def _upper_edges(severity: LossLaw, stakes: Stakes, bins: int) -> Floats:
    """The upper ends of bins that all have some probability. The last is inf.

    The edges come from the contract and the severity distribution, so they give no barrier away.
    """
    if severity.discrete and 0 < len(severity.point_masses) <= bins:
        return np.append(severity.point_masses[:-1], np.inf)
    # A bin's error grows with its probability and with its width. So the edges are evenly spaced in
    # the sum of two shares: of the probability, and of the range in which barriers lie.
    shares = np.linspace(0, 1, 20 * bins)[1:]
    in_range = stakes.explored_loss(shares)
    beyond = float(severity.survival(in_range[-1:])[0])
    quantiles = severity.exceeded(1 - (1 - beyond) * shares[:-1])
    candidates = np.sort(np.concatenate([in_range, in_range, quantiles]))
    in_support = severity.survival(candidates)
    candidates = candidates[(in_support > 1e-12) & (in_support < 1)]
    has_zero = 0 in severity.point_masses  # a loss of 0 cannot be reported, so it needs its own bin
    places = np.linspace(0, len(candidates) - 1, bins - has_zero)[1:].astype(int)
    edges = np.unique([*candidates[places if len(candidates) else []], *[0.0] * has_zero])
    is_filled = np.diff(severity.survival(edges), prepend=1) < 0
    return np.append(edges[is_filled], np.inf)


def _bins(model: Model, kind: int, upper: Floats) -> tuple[Floats, Floats, Ints]:
    """Each bin's probability, and by action, state and bin: the reward given up, and next state."""
    severity = model.kinds[kind].severity
    lower = np.append(0, upper[:-1])
    mass = -np.diff(severity.survival(upper), prepend=1)
    states = np.arange(model.size)
    shape = 2, model.size, len(upper)
    cells = Cells(
        np.repeat(states, len(upper)),
        np.tile(lower, model.size),
        np.tile(upper, model.size),
        np.zeros(model.size * len(upper)),
    )
    given_up = np.reshape(payments(model, kind, cells, 1), shape) / np.maximum(mass, 1e-300)
    after = np.array([model.held[states], model.reported[kind, states]])[..., None]
    after = np.broadcast_to(after, shape).copy()
    if model.compulsory[kind]:
        given_up[0] = given_up[1]
        after[0] = after[1]
    after[..., upper == 0] = model.held[states, None]
    return mass, given_up, after


def _arrivals(outcome_probabilities: Floats, size: int) -> "csr_array":
    """A row for each state of the scenario, and for its end: the MDP's state on arriving there."""
    from scipy.sparse import csr_array

    states, outcomes = outcome_probabilities.shape
    entries = np.append(outcome_probabilities, [1.0] * (size - states * outcomes))
    columns = np.arange(size, dtype=np.int32)
    matrix = csr_array((entries, (columns // outcomes, columns)))
    matrix.eliminate_zeros()
    return matrix
