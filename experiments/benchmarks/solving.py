"""The solver beside general MDP solvers, which need the barrier on a grid."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import solvers
from bm_env import Scenario, load_scenario, step_scale
from experiments.benchmarks.timing import Measurement, best, seconds, versus

_CLASSES = (23, 1000, 10_000)
_DRIVERS = 10_000
_GRID = 1000
_TOLERANCE = 1e-9  # relative, for all three


def ladder(classes: int) -> Scenario:
    """A scale of -1/+4 classes, five premium points apart, with the illustrative amounts."""
    scale = step_scale(50 + 5.0 * np.arange(classes), up=4, max_claims=1)
    return load_scenario("belgium").replace(scale=scale, base_premium=500)


class Gridded:
    """The same problem with one action for each barrier on the grid."""

    def __init__(self, scenario: Scenario, exact: solvers.Solution) -> None:
        model = scenario.model
        grid = np.linspace(0, exact.barriers.max(), _GRID)
        self.discount = model.discount
        self.exact = exact.values
        self.epsilon = _TOLERANCE * exact.values.max()
        report = model.accident_probability[0] * scenario.losses.survival(grid)
        held = model.accident_probability[0] * model.weight * scenario.losses.partial_mean(grid)
        self.rewards = -(model.premium[:, None] + held)
        self.probabilities = np.column_stack([1 - report, report])
        self.next_states = np.column_stack([model.accident_free, model.reported[0]])

    def check(self, rewards: Any) -> None:
        """Check a peer's values, since a ratio means nothing if it solved another problem."""
        if not np.allclose(-np.asarray(rewards), self.exact, rtol=1e-4):
            raise RuntimeError("A peer's values differ from ours by more than its grid explains.")

    def quantecon(self) -> tuple[float, str]:
        from quantecon.markov import DiscreteDP
        from scipy.sparse import csr_matrix

        size = len(self.next_states)
        pairs = self.rewards.size
        entries = (
            np.tile(self.probabilities.ravel(), size),
            np.repeat(self.next_states, _GRID, axis=0).ravel(),
        )
        transition_matrix = csr_matrix((*entries, 2 * np.arange(pairs + 1)), (pairs, size))
        problem = DiscreteDP(
            self.rewards.ravel(),
            transition_matrix,
            self.discount,
            *np.divmod(np.arange(pairs), _GRID),
        )
        options: dict[str, Any] = {"pi": {"method": "pi"}}
        options |= {f"mpi, k={k}": {"method": "mpi", "k": k} for k in (20, 100, 400)}
        works = [partial(problem.solve, epsilon=self.epsilon, **each) for each in options.values()]
        time, name = min(zip(best(*works, budget=0.3), options, strict=True))
        self.check(works[list(options).index(name)]().v)
        return time, f"QuantEcon ({name})"

    def mdpsolver(self, settings: list[tuple[str, bool]]) -> tuple[float, tuple[str, bool]]:
        import mdpsolver

        inputs = {
            "rewards": self.rewards.tolist(),
            "tranMatProbs": [self.probabilities.tolist()] * len(self.next_states),
            "tranMatColumns": [[row] * _GRID for row in self.next_states.tolist()],
        }
        times = []
        repeats = max(min(2000 // len(self.next_states), 20), 2)
        for (algorithm, parallel), _ in itertools.product(settings, range(repeats)):
            problem = mdpsolver.model()  # a new one each time, or it would start from its answer
            problem.mdp(discount=self.discount, **inputs)
            work = partial(
                problem.solve, algorithm, self.epsilon, makeFinalCheck=False, parallel=parallel
            )
            times.append((seconds(work), (algorithm, parallel)))
            self.check(problem.getValueVector())
        return min(times)


def rows() -> Iterator[Measurement]:
    settings = list(itertools.product(("mpi", "pi"), (True, False)))
    for classes in _CLASSES:
        scenario = ladder(classes)
        gridded = Gridded(scenario, solvers.solve(scenario))
        ours = best(partial(solvers.solve, scenario, tolerance=_TOLERANCE))[0]
        time, fastest = gridded.mdpsolver(settings)
        settings = settings if classes < 1000 else [fastest]  # its set-up is slow at 10,000
        algorithm = f"{fastest[0]}, parallel" if fastest[1] else fastest[0]
        peers = gridded.quantecon(), (time, f"mdpsolver ({algorithm})")
        for time, name in peers:
            target = 10 if time == min(peers)[0] else 0
            yield versus(f"solve {classes:,} classes", "ms", 1e3 * ours, name, 1e3 * time, target)

    scenario = load_scenario("belgium")
    rng = np.random.default_rng(0)
    frequency = rng.uniform(0.02, 0.3, _DRIVERS)
    interest = rng.uniform(0.01, 0.1, _DRIVERS)
    drivers = [
        scenario.replace(frequency=f, interest=i) for f, i in zip(frequency, interest, strict=True)
    ]
    together, looped = best(
        lambda: solvers.solve_drivers(scenario, frequency=frequency, interest=interest),
        lambda: [solvers.solve(driver) for driver in drivers],
        budget=0,
    )
    yield versus(f"solve {_DRIVERS:,} drivers, belgium", "s", together, "our own loop", looped, 5)
