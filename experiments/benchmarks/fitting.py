"""Whether `fit` recovers what the environment simulated, and whether its intervals hold."""

import time
from collections import Counter
from collections.abc import Iterator

import gymnasium
import numpy as np

import solvers
from bm_env import Scenario, load_scenario
from bm_env.arrays import Floats
from bm_env.files.claims.policies import Reading, read_policies
from experiments.benchmarks.timing import Row, under
from experiments.output import terminal
from solvers.insurer.fit.likelihood import Likelihood

_YEARS, _SEEDS = 300_000, 20
_CASES = [(share, periods) for periods in (1, 12) for share in (0, 0.3, 1)]


def simulate(scenario: Scenario, honest_share: float, years: int, seed: int) -> dict[str, Floats]:
    """Policy data: one year of each of so many drivers, from their long-run classes."""
    rng, scale = np.random.default_rng(seed), scenario.scale
    honest = rng.random(years) < honest_share
    laws = [solvers.chain(scenario, policy).stationary for policy in ("always", "optimal")]
    start = np.where(honest, *(rng.choice(len(scale), years, p=law) for law in laws))
    envs = gymnasium.make_vec("BonusMalus-v0", years, scenario=scenario, observation="compact")
    observations, info = envs.reset(seed=int(rng.integers(2**32)), options={"class": start})
    solution, claims, amounts = solvers.solve(scenario), np.zeros(years), np.zeros(years)
    for _ in range(scenario.model.periods):
        hungry = solution.predict(observations, layout="compact")[0] == 1
        report = np.where(honest, info["loss"] > scale.deductibles[start], hungry)
        claims, amounts = claims + report, amounts + report * info["loss"]
        observations, *_, info = envs.step(report)
    labels = np.array(scale.classes)[start]
    return {"class": labels, "exposure": np.ones(years), "claims": claims, "amount": amounts}


def _case(share: float, periods: int) -> Iterator[Row]:
    scenario = load_scenario("switzerland").replace(periods=periods)
    point = {"honest_share": share, "frequency": scenario.accidents.rate, **vars(scenario.losses)}
    point = {name: point[name] for name in ("honest_share", "frequency", "mu", "sigma")}
    books = [solvers.chain(scenario, policy).books for policy in ("always", "optimal")]
    hidden = share * (books[0].unreported_accidents or 0)
    hidden += (1 - share) * (books[1].unreported_accidents or 0)
    truth = point | {"unreported_accidents": round(hidden, 12)}
    covered: Counter[str] = Counter()
    margin, longest, work = np.inf, 0.0, f"fit, honest share {share:g}, periods {periods}"
    with terminal.counting(work, _SEEDS) as add:
        for seed in range(_SEEDS):
            data, began = simulate(scenario, share, _YEARS, seed), time.perf_counter()
            found = solvers.fit(scenario, data)
            longest = max(longest, time.perf_counter() - began)
            covered.update(
                name for name, (low, high) in found.intervals.items() if low <= truth[name] <= high
            )
            read = read_policies(scenario.scale, data, None, Reading({}))
            of_truth = -Likelihood(scenario, read, None).deviance(point) / 2
            margin = min(margin, found.log_likelihood - of_truth)
            add(1)
    for name in truth:
        enough = covered[name] >= 0.85 * _SEEDS
        yield Row(
            f"{work}: {name} covered", f"of {_SEEDS}", covered[name], target="85%", met=enough
        )
    yield Row(
        f"{work}: least lead over the truth", "log-likelihood", margin, target="0", met=margin >= 0
    )
    yield under(f"{work}: longest", "s", longest, 30)


def rows() -> Iterator[Row]:
    for share, periods in _CASES:
        yield from _case(share, periods)
