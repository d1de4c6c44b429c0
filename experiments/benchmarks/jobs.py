"""The long jobs that actuaries run most."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import solvers
from bm_env import Scenario, load_scenario
from bm_env.arrays import Floats
from experiments.benchmarks.solving import ladder
from experiments.benchmarks.timing import Row, best, command_seconds

_LADDERS = (200, 2000)
_LARGE_SCALE = "morocco_proposed"


def _claims() -> Floats:
    """As many as the French claims, which are not ours to pass on, and with heaps like theirs."""
    rng = np.random.default_rng(0)
    return np.append(rng.lognormal(7, 1.2, 16_000), rng.choice([600, 1130, 1170, 1200], 10_600))


def _portfolios() -> dict[str, Scenario]:
    named = {name: load_scenario(name) for name in ("taiwan", "belgium")}
    named["malaysia, 26,600 claims"] = load_scenario("malaysia").replace(losses=_claims())
    return {name: x.replace(periods="continuous", gamma_shape=1.5) for name, x in named.items()}


def rows() -> Iterator[Row]:
    for name, scenario in _portfolios().items():
        took = best(partial(solvers.portfolio, scenario))[0]
        yield Row(f"gamma portfolio in continuous time, {name}", "s", took)
    command = f"chain {_LARGE_SCALE} --periods continuous"
    yield Row(f"bm-env {command}", "s", command_seconds(command))
    for classes in _LADDERS:
        took = best(partial(solvers.sample, ladder(classes), n=1000, seed=0))[0]
        yield Row(f"CFTP, 1,000 samples, ladder of {classes:,} classes", "s", took)
