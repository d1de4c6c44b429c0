"""The long jobs that actuaries run most."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special

import solvers
from bm_env import Cover, Gamma, Lognormal, LossLaw, Observer, Scenario, load_scenario, step_scale
from bm_env.arrays import Floats, Observations
from bm_env.errors import collected_warnings
from experiments.benchmarks.solving import ladder
from experiments.benchmarks.timing import Measurement, best, command_seconds, seconds, under

_LADDERS = (200, 2000)
_DESIGNS = (30, 300)
_RULES = range(5, 13)  # numbers of classes
_BOOK = 163_212
_LARGE_SCALE = "morocco_proposed"
_COVERED = "france --periods 12"
_COVERED_CLASSES = 1000
_PROTECTION = Cover("protection", free_claims=1)


def _claims() -> Floats:
    """Simulated claims, with the count and ties of the French data, which we may not share."""
    rng = np.random.default_rng(0)
    return np.append(rng.lognormal(7, 1.2, 16_000), rng.choice([600, 1130, 1170, 1200], 10_600))


def _portfolios() -> dict[str, Scenario]:
    named = {name: load_scenario(name) for name in ("taiwan", "belgium")}
    named["malaysia, 26,600 claims"] = load_scenario("malaysia").replace(losses=_claims())
    return {name: x.replace(periods="continuous", gamma_shape=1.5) for name, x in named.items()}


def _grading_seconds(losses: LossLaw) -> float:
    scenario = load_scenario("taiwan").replace(losses=losses, periods=4, deductibles=53)
    observer = Observer(scenario)

    def policy(observations: Observations) -> Floats:
        return special.expit((observer.decode(observations).loss - 200) / 100)

    return best(partial(solvers.grade, scenario, policy))[0]


def rows() -> Iterator[Measurement]:
    for name, scenario in _portfolios().items():
        took = best(partial(solvers.portfolio, scenario))[0]
        yield Measurement(f"gamma portfolio in continuous time, {name}", "s", took)
    command = f"chain {_LARGE_SCALE} --periods continuous"
    yield Measurement(f"bm-env {command}", "s", command_seconds(command))
    command = f"cover {_COVERED} --gamma-shape 1.5 --free-claims 1"
    yield Measurement(f"bm-env {command}", "s", command_seconds(command))
    scale = step_scale(np.linspace(50, 300, _COVERED_CLASSES), up=50)
    scenario = load_scenario("switzerland").replace(scale=scale, periods=12)
    took = best(lambda: solvers.choose_cover(scenario, [_PROTECTION]).price_curve())[0]
    yield Measurement(
        f"cover with its price curve, {_COVERED_CLASSES:,} classes, 12 periods", "s", took
    )
    lognormal, gamma = (_grading_seconds(x.from_mean(240, 1.85)) for x in (Lognormal, Gamma))
    yield Measurement(
        "grading a smooth policy: gamma of shape 0.3 over lognormal", "times", gamma / lognormal
    )
    for classes in _LADDERS:
        took = best(partial(solvers.sample, ladder(classes), n=1000, seed=0))[0]
        yield Measurement(f"CFTP, 1,000 samples, ladder of {classes:,} classes", "s", took)
    for classes in _DESIGNS:
        scale = step_scale(np.linspace(50, 250, classes), up=3)
        scenario = load_scenario("switzerland").replace(scale=scale, gamma_shape=1.5)
        with collected_warnings():  # on a long scale the search ends at its limit of steps
            took = best(partial(solvers.design, scenario))[0]
        yield Measurement(f"design, {classes} classes", "s", took)
    scenario = load_scenario("taiwan").replace(frequency=0.15, gamma_shape=1.5, periods=4)
    with collected_warnings():
        took = seconds(partial(solvers.design_rules, scenario, classes=_RULES, up=range(1, 6)))
    yield under(f"design, {5 * len(_RULES)} candidate rules, 4 periods", "s", took, 60)
    small, large = (_projection_seconds(size) for size in (_BOOK, 10 * _BOOK))
    yield under(f"bm-env project, {_BOOK:,} policies, 12 periods, a switch", "s", small, 5)
    yield under("ten times the policies, over that time", "times", large / small, 10)


def _projection_seconds(size: int) -> float:
    """A simulated book, with the size and columns of the Belgian data that we may not share."""
    rng = np.random.default_rng(0)
    exposure = np.minimum(rng.uniform(0, 4, size), 1)
    claims = rng.poisson(0.14 * exposure)
    levels = np.minimum(rng.geometric(0.25, size) - 1, 22)
    table = np.column_stack([levels, exposure, claims, claims * rng.lognormal(7, 1.2, size)])
    with tempfile.TemporaryDirectory() as folder:
        book = Path(folder, "book.csv")
        np.savetxt(book, table, "%d,%.6f,%d,%.2f", header="bm,expo,nclaims,amount", comments="")
        return command_seconds(
            f"project belgium --base-premium 450 --periods 12 --gamma-shape 1.5 --book {book} "
            "--lapse 0.12 --new-business 0.12 --switch-to switzerland"
        )
