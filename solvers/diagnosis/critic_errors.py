"""The bias and the root mean square error of a critic, over a policy's discounted occupancy.

The mean over states is exact, unless there are very many. The mean over losses is a quadrature.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bm_env.arrays import Floats, Ints, Observations
from bm_env.errors import InputError, shown
from bm_env.policy.observation import Observer
from bm_env.policy.situations import Situations
from solvers.core.drivers import Drivers
from solvers.core.mixing import nodes
from solvers.diagnosis.evaluation import Evaluation
from solvers.diagnosis.subjects import Batch
from solvers.grader.black_box import as_numbers

_OBSERVATIONS = 200_000  # about as many as the critic is asked about
_FINEST_STEP, _COARSEST_STEP = 1 / 256, 1 / 8  # of the quadrature: 1,473 to 47 losses
_MAX_ENTRIES = 1 << 21  # of the observations in one call


class CriticErrors(NamedTuple):
    value_bias: float
    value_error: float


def critic_errors(
    critic: Callable[[Observations], ArrayLike],
    observer: Observer,
    drivers: Drivers,
    evaluations: Sequence[Evaluation],
) -> CriticErrors:
    bias = squared_error = 0.0
    for row, evaluation in enumerate(evaluations):
        model = evaluation.model
        if np.isinf(evaluation.values[model.scenario.scale.entry]):
            return CriticErrors(np.inf, np.inf)
        at, weight = _quadrature(evaluation, max(_OBSERVATIONS // len(drivers), 10_000))
        traits = {"frequency": drivers.frequency[row], "loss_factor": drivers.loss_factor[row]}
        truth = _true_values(evaluation, at)
        errors = _estimates(critic, observer, at, traits) - truth
        bias += drivers.weight[row] * (weight @ errors)
        with np.errstate(over="ignore"):
            squared_error += drivers.weight[row] * (weight @ errors**2)
        # No quadrature shows an infinite variance. A critic that misses that tail inherits it.
        misses_tail = abs(errors[truth.argmin()]) > 1e-3 * abs(truth.min())
        if misses_tail and np.isinf(evaluation.variance[model.scenario.scale.entry]):
            squared_error = np.inf
    return CriticErrors(float(bias), float(np.sqrt(squared_error)))


def _quadrature(evaluation: Evaluation, budget: int) -> tuple[Situations, Floats]:
    """Situations, and their weights under the occupancy."""
    model = evaluation.model
    per_step = 5.75 * len(model.kinds)  # the quadrature has this many nodes, divided by its step
    states, shares = _states(evaluation.visits, int(budget * _COARSEST_STEP / per_step))
    step = float(np.clip(per_step * len(states) / budget, _FINEST_STEP, _COARSEST_STEP))
    tails, weights = nodes(lambda tail: tail, lambda tail: 1 - tail, step)
    kinds = np.append(-1, np.repeat(np.arange(len(model.kinds)), len(tails)))
    losses = np.concatenate([[0], *(kind.severity.exceeded(tails) for kind in model.kinds)])
    given_accident = np.outer(model.shares, weights).ravel()
    weight = shares[:, None] * np.column_stack(
        [
            model.no_accident_probability[states],
            np.outer(model.accident_probability[states], given_accident),
        ]
    )
    at = Situations(
        np.repeat(states, len(kinds)), np.tile(kinds, len(states)), np.tile(losses, len(states))
    )
    occurs = weight.ravel() > 0
    return at.only(occurs), weight.ravel()[occurs]


def _states(visits: Floats, most: int) -> tuple[Ints, Floats]:
    """The states with their shares of the visits, or a systematic sample if there are too many."""
    shares = visits / visits.sum()
    states = np.flatnonzero(shares > 1e-12)
    if len(states) <= most:
        return states, shares[states]
    # A state is included in proportion to the root of its share, so common ones always are.
    inclusion = np.minimum(most * np.sqrt(shares) / np.sqrt(shares).sum(), 1)
    states = np.flatnonzero(np.diff(np.floor(np.cumsum(inclusion) + 0.5), prepend=0))
    weights = shares[states] / inclusion[states]
    return states, weights / weights.sum()


def _true_values(evaluation: Evaluation, at: Situations) -> Floats:
    def policy(decisions: Situations, _: Ints) -> Floats:
        return evaluation.report_probabilities(decisions)

    return Batch(
        slice(None), at, evaluation.action_values, np.zeros_like(at.state), policy
    ).values()


def _estimates(
    critic: Callable[[Observations], ArrayLike],
    observer: Observer,
    at: Situations,
    traits: dict[str, float],
) -> Floats:
    estimates = []
    size = max(_MAX_ENTRIES // observer.size, 1)
    for start in range(0, len(at.state), size):
        state, kind, loss = at.only(slice(start, start + size))
        hit = np.flatnonzero(kind >= 0)
        rows = observer.of_states(state, hit, kind[hit], loss[hit])
        observer.show_drivers(rows, observer.driver_entries(traits))
        try:
            answer = critic(rows)
        except TypeError as error:
            raise InputError(
                f"values failed on a NumPy batch, with TypeError: {error}. Give a function of such "
                "a batch, such as trained.values or lambda x: net(torch.as_tensor(x))."
            ) from error
        values = as_numbers(answer)
        if values.shape not in ((len(rows),), (len(rows), 1)):
            what = f"an array of shape {values.shape}" if values.ndim else shown(answer)
            raise InputError(
                f"For {len(rows)} observations, values gave {what}. Give a function that returns "
                "one estimate of V for each observation, such as trained.values."
            )
        estimates.append(values.ravel())
    return np.concatenate(estimates)
