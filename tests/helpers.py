"""Independent checks and random scenarios that several test files use."""

import functools
import importlib.util
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import stats

import bm_env
from bm_env import Accidents, Driver, Scale, Scenario

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "experiments.cli"]
# As the console script runs: without the current folder on the path.
SCRIPT = [sys.executable, "-P", *COMMAND[1:]]
SPAIN = bm_env.load_scenario("spain")
NEEDS_SB3 = pytest.mark.skipif(
    not importlib.util.find_spec("stable_baselines3"), reason="needs Stable-Baselines3"
)


def wait_for(condition, seconds=120):
    for _ in range(50 * seconds):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("gave up waiting")


def table(premiums, moves, **changes):
    """Spain's accidents and driver on another scale."""
    return SPAIN.replace(scale=Scale.from_table(premiums, moves), **changes)


def rollouts(scenario, act, copies=30_000, seed=0, **options):
    """By starting class, the mean discounted cost and its standard error."""
    envs = gymnasium.make_vec(
        "BonusMalus-v0", copies, scenario=scenario, max_episode_steps=10**6, **options
    )
    start = np.arange(copies) % len(scenario.scale)
    observations, info = envs.reset(seed=seed, options={"class": start})
    cost, weight = np.zeros(copies), 1.0
    while weight > 1e-6:
        observations, rewards, terminated, _, info = envs.step(act(observations, info))
        cost -= weight * rewards
        weight *= envs.unwrapped.discount
        if terminated.any():
            assert terminated.all()
            break
    by_class = [cost[start == index] for index in range(len(scenario.scale))]
    return np.array([c.mean() for c in by_class]), np.array([stats.sem(c) for c in by_class])


def assert_within_error(means, errors, values):
    assert np.all(np.abs(means - values) <= 4.5 * errors + 1e-5 * np.abs(values))
    pooled = np.sqrt((errors**2).sum()) / len(values)
    assert abs(np.mean(means - values)) <= 4 * pooled + 1e-5 * np.abs(values).mean()


def assert_chi_square(counts, law):
    expected = np.asarray(law) * np.sum(counts)
    assert not np.asarray(counts)[expected == 0].any()
    common = expected >= 10
    cells = [np.append(x[common], x[~common].sum()) for x in (np.asarray(counts), expected)]
    keep = cells[1] > 0
    assert stats.chisquare(cells[0][keep], cells[1][keep]).pvalue > 1e-3


LAWS = [
    bm_env.Exponential(60),
    bm_env.Gamma(0.5, 200),
    bm_env.Lognormal(4, 1),
    bm_env.Lomax(0.8, 50),
    bm_env.Weibull(2, 80),
    bm_env.Empirical([7.3, 21.1, 21.1, 55.7, 140.9, 900.1]),
]


@st.composite
def scenarios(draw, averse=True, periods=(1,)):
    """Random scales, monotone or not, with any law, timing and deductibles."""
    size = draw(st.integers(1, 7))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    premiums = rng.uniform(40, 160, size)
    if draw(st.booleans()):
        scale = bm_env.step_scale(np.sort(premiums), up=draw(st.integers(1, 3)))
    else:
        scale = Scale.from_table(premiums, rng.integers(1, size + 1, (size, 3)))
    count = draw(st.sampled_from(periods))
    aversion = draw(st.sampled_from([0, 0, 0.004, 0.05])) if averse and count == 1 else 0
    return Scenario(
        scale=scale,
        accidents=Accidents(frequency=rng.uniform(0.03, 0.9), periods=count),
        losses=draw(st.sampled_from(LAWS)),
        driver=Driver(
            discount=rng.uniform(0.3, 0.95),
            risk_aversion=aversion,
            loss_timing=draw(st.sampled_from(["start", "middle", "end"])),
        ),
    ).replace(deductibles=rng.uniform(0, 30, size) * draw(st.booleans()))


@functools.cache
def generated(max_states=1500, seeds=200):
    """Scenarios of `random_scenario`, from the first of the seeds that may be used for tuning.

    A statistical test takes so few seeds that Hypothesis tries them all, and so cannot be flaky.
    """
    drawn = (bm_env.random_scenario(seed) for seed in range(seeds))
    return st.deferred(lambda: st.sampled_from([x for x in drawn if x.model.size <= max_states]))
