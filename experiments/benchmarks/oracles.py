"""The oracle: its set-up beside a grade, a large batch of observations, and quantiles."""

from collections.abc import Iterator
from functools import partial

from scipy import special

import solvers
from bm_env import Observer, load_scenario
from bm_env.arrays import Floats, Observations
from experiments.benchmarks.timing import Measurement, best, under
from solvers.grader.policies import Gradable

_OBSERVATIONS = 1_000_000
_QUANTILES_OF = "switzerland"
_LEVELS = (0.01, 0.05, 0.5, 0.95)


def rows() -> Iterator[Measurement]:
    scenario = load_scenario("belgium").replace(periods=12)
    observer = Observer(scenario)
    one = observer.encode(0, 100)

    def smooth(observations: Observations) -> Floats:
        return special.expit((observer.decode(observations).loss - 500) / 200)

    def set_up(policy: Gradable) -> None:
        solvers.oracle(scenario, policy).q_values(one)

    policies: dict[str, Gradable] = {"optimal": "optimal", "a smooth policy": smooth}
    for name, policy in policies.items():
        ours, grade = best(partial(set_up, policy), partial(solvers.grade, scenario, policy))
        yield under(f"oracle's set-up over a grade, {name}", "times", ours / grade, 2)
        oracle = solvers.oracle(scenario, policy)
        batch = oracle.sample_observations(_OBSERVATIONS, seed=0)
        figures = oracle.q_values, oracle.values, oracle.advantages
        slowest = max(best(*(partial(figure, batch) for figure in figures), budget=0))
        yield under(f"oracle, {_OBSERVATIONS:,} observations, {name}", "s", slowest, 1)
    (took,) = best(lambda: solvers.oracle(_QUANTILES_OF).return_quantiles(_LEVELS), budget=0)
    yield under(f"four quantiles of the return, {_QUANTILES_OF}", "s", took, 5)
