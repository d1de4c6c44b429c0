"""One run of an estimator: its estimates for every target policy, beside the true values."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from threadpoolctl import threadpool_limits

import solvers
from agents.benchmark_tracks.own_function import Learner
from agents.estimators import ESTIMATORS
from agents.protocol import ignore
from agents.seeding import seeded
from bm_env import BarrierPolicy, InputError, Scenario
from bm_env.arrays import Floats, Observations, frozen
from bm_env.errors import collected_warnings, shown
from experiments.own_code import files_of_built_in
from experiments.records.as_json import as_stored
from experiments.records.results import FinishedRun, Identity
from experiments.sweep import logging_policy
from experiments.sweep.jobs import Job, ShowProgress, Success, in_fresh_processes, versions
from solvers.grader.black_box import as_numbers

# Each target policy has the optimal barriers times one of these. 0 reports every loss.
FACTORS = (0, 0.2, 0.4, 0.6, 0.8, 1, 1.25, 1.5, 2)
_TRACK = "evaluation"  # as its runs record it


@dataclass(frozen=True, kw_only=True, eq=False)
class EstimatorRun(FinishedRun):
    """The scores follow Fu and others (2021), and are for the largest log."""

    estimator: str
    task: str
    estimates: Floats
    truths: Floats
    error: float  # the root mean square, in gains from the entry class
    rank_correlation: float | None  # None if all estimates are equal
    regret_at_1: float
    error_at: dict[str, float]  # by the log's size


def targets(scenario: Scenario) -> list[BarrierPolicy]:
    best = solvers.solve(scenario).state_barriers
    return [BarrierPolicy(scenario, factor * best) for factor in FACTORS]


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorJob(Job):
    activity = "evaluating"

    @cached_property
    def key(self) -> str:
        return self._key(self.agent, plain=False, track=_TRACK)

    def identity(self) -> Identity:
        return self._identity(label=self.agent)

    def has_method_of(self, run: FinishedRun) -> bool:
        return run.agent == self.agent

    def run(self, progress: ShowProgress) -> Success:
        if self.code is None:
            estimator = ESTIMATORS[self.agent]
            files = files_of_built_in(estimator.__module__)
            scored = replace(_scored(self, progress, estimator), package_files=files)
            return Success(as_stored(scored), None)
        work = partial(_scored, self.without_code(), ignore)
        (found,), identified = in_fresh_processes(self, [work])
        return Success(as_stored(identified(found)), None)


def _scored(job: Job, progress: ShowProgress, estimator: Learner) -> EstimatorRun:
    from scipy import stats  # slow to import

    # What an estimator prints must not end up in --json output.
    to_stderr = contextlib.redirect_stdout(sys.stderr)
    by_size = {}
    seconds = 0.0
    with threadpool_limits(1), to_stderr, job.case.scenario.compiled() as scenario:
        policies = targets(scenario)
        entry = scenario.scale.entry
        truths = -np.array([solvers.grade(scenario, each).values[entry] for each in policies])
        with collected_warnings() as warnings:
            for steps in job.budgets:
                by_size[steps], seconds = _estimates(scenario, steps, job.seed, estimator, policies)
                progress(steps / job.budgets[-1])
    gain = truths[FACTORS.index(1)] - truths[0]
    errors = {
        str(x): math.hypot(*(each - truths)) / gain / len(truths) ** 0.5
        for x, each in by_size.items()
    }
    estimates = by_size[job.budgets[-1]]
    varied = np.ptp(estimates) > 0
    return EstimatorRun(
        **vars(job.identity()),
        track=_TRACK,
        estimator=job.agent,
        task=job.settings["task"],
        estimates=estimates,
        truths=truths,
        error=errors[str(job.budgets[-1])],
        rank_correlation=float(stats.spearmanr(estimates, truths)[0]) if varied else None,
        # Tied targets are averaged, as if chosen at random, so that their order does not matter.
        regret_at_1=float(truths.max() - truths[estimates == estimates.max()].mean()) / gain,
        error_at=errors,
        seconds=seconds,
        versions=versions(),
        warnings=list(dict.fromkeys(warnings)) or None,
    )


def _estimates(
    scenario: Scenario, steps: int, seed: int, estimator: Learner, policies: list[BarrierPolicy]
) -> tuple[Floats, float]:
    """The estimates from one log, and the seconds that they took."""
    log = logging_policy.log(scenario, steps, seed)
    estimates = []
    began = time.perf_counter()
    for factor, policy in zip(FACTORS, policies, strict=True):
        with seeded(seed):
            answer = estimator(log, _as_function(policy), seed=seed)
        value = as_numbers(answer)
        if value.size != 1 or isinstance(answer, str) or not np.isfinite(value).all():
            raise InputError(
                f"The estimator returned {shown(answer)} for a log of {steps:,} steps and the "
                f"optimal barriers times {factor:g}. Return one finite number."
            )
        estimates.append(value.item())
    return frozen(np.array(estimates)), time.perf_counter() - began


def _as_function(policy: BarrierPolicy) -> Callable[[Observations], Floats]:
    return lambda observations: policy.predict(observations, layout="one-hot")[0].astype(float)
