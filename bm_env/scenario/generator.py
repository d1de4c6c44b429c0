"""Draws plausible scenarios at random, so that an agent can be tested on tasks that nobody chose.

A seed's scenario never changes. So every draw comes from `random.Random.random`, the one stream
that Python keeps the same in all versions, and amounts are rounded to three digits.
"""

import math
import random
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

from bm_env.errors import InputError, shown, whole
from bm_env.losses.distribution import LossLaw
from bm_env.losses.named import Exponential, Gamma, Lognormal, Lomax, Weibull
from bm_env.scenario.scenario import Scenario
from bm_env.terms.builders import rule_scale, step_scale, top_scale
from bm_env.terms.parts import TIMINGS, Accidents, Driver, Kind
from bm_env.terms.scale import Scale

Option = TypeVar("Option")

PREFIX = "random:"
_MAX_CLAIMS = 3  # further claims in the same year change nothing


class _Draws:
    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed).random

    def happens(self, probability: float) -> bool:
        return self._random() < probability

    def uniform(self, low: float, high: float) -> float:
        return _rounded(low + (high - low) * self._random())

    def log_uniform(self, low: float, high: float) -> float:
        return _rounded(low * (high / low) ** self._random())

    def one_of(self, options: Sequence[Option]) -> Option:
        return options[int(self._random() * len(options))]

    def integer(self, low: int, high: int) -> int:
        return self.one_of(range(low, high + 1))


def _rounded(amount: float) -> float:
    return float(f"{amount:.3g}")


def random_scenario(seed: int) -> Scenario:
    """The scenario drawn from this `seed`. Its name, "random:SEED", also loads it.

    A seed gives the same scenario in every release. The suite's test tasks have seeds from
    1,000,000 up, so tune an agent on smaller ones.
    """
    return _drawn(whole("seed", seed, 0, 2**64 - 1))


def seed_in(name: str) -> int:
    """The seed in a name that starts with `PREFIX`."""
    digits = name.removeprefix(PREFIX)
    if not re.fullmatch("[0-9]{1,20}", digits):
        raise InputError(f"{shown(name)} has no valid seed. Give only digits, as in {PREFIX}7.")
    return int(digits)


@lru_cache(maxsize=64)  # a scenario keeps its compiled model
def _drawn(seed: int) -> Scenario:
    draws = _Draws(seed)
    base_premium = _rounded(draws.uniform(300, 900) * draws.one_of([0.01, 1, 1, 1, 10, 1000]))
    scale = _scale(draws)
    deductibles = _deductibles(draws, scale, base_premium)
    mean_loss = base_premium * draws.log_uniform(1, 5)
    driver = _driver(draws, base_premium)
    periods = 1 if driver.risk_aversion else draws.one_of([1, 2, 4, 4, 12, 12])
    # The larger of two draws, since the myopic baseline is nearly optimal if accidents are rare.
    frequency = max(draws.uniform(0.1, 1.5), draws.uniform(0.1, 1.5))
    scenario = Scenario(
        scale=scale,
        accidents=Accidents(frequency=frequency, periods=periods),
        losses=_severity(draws, mean_loss),
        kinds=_kinds(draws, mean_loss),
        driver=driver,
        name=f"{PREFIX}{seed}",
    )
    return scenario.replace(base_premium=base_premium, deductibles=deductibles)


def _scale(draws: _Draws) -> Scale:
    rules = draws.one_of(["steps", "steps", "top", "memory"])
    levels = _levels(draws, draws.integer(4, 12) if rules == "top" else draws.integer(5, 24))
    entry = min(range(1, len(levels)), key=lambda index: abs(levels[index] - 100))
    if rules == "top":
        return top_scale(levels, entry=entry + 1)
    up = draws.integer(1, min(5, len(levels) - 2))
    if rules == "memory":
        return _scale_with_memory(levels, entry, up, years=draws.integer(2, 4))
    down = draws.one_of([1, 1, 1, 2])
    return step_scale(levels, down=down, up=up, entry=entry + 1, max_claims=_MAX_CLAIMS)


def _levels(draws: _Draws, count: int) -> list[int]:
    """Rising levels in per cent, in equal steps or in equal ratios."""
    lowest = draws.uniform(30, 80)
    highest = draws.uniform(110, 300)
    shares = [index / (count - 1) for index in range(count)]
    if draws.happens(0.5):
        return [round(lowest + (highest - lowest) * share) for share in shares]
    return [round(lowest * (highest / lowest) ** share) for share in shares]


def _scale_with_memory(levels: list[int], entry: int, up: int, years: int) -> Scale:
    """A step scale in which `years` claim-free years in a row end any malus, as in Belgium."""

    def rule(state: tuple[int, int], claims: int) -> tuple[int, int]:
        index, claim_free_years = state
        if claims:
            return min(index + up * claims, len(levels) - 1), 0
        claim_free_years = min(claim_free_years + 1, years)
        index = max(index - 1, 0)
        return min(index, entry) if claim_free_years == years else index, claim_free_years

    return rule_scale(
        rule,
        (entry, 0),
        lambda state: levels[state[0]],
        max_claims=_MAX_CLAIMS,
        label=lambda state: state[0] + 1,
    )


def _deductibles(draws: _Draws, scale: Scale, base_premium: float) -> float | list[float]:
    form = draws.one_of(["none", "flat", "by class"])
    if form == "none":
        return 0.0
    largest = base_premium * draws.uniform(0.05, 0.6)
    if form == "flat":
        return _rounded(largest)
    lowest = scale.levels.min()
    return [_rounded(largest * (x - lowest) / (scale.levels.max() - lowest)) for x in scale.levels]


def _severity(draws: _Draws, mean: float) -> LossLaw:
    family = draws.one_of([Exponential, Gamma, Lognormal, Lognormal, Lomax, Weibull])
    if family is Exponential:
        return Exponential(_rounded(mean))
    if family is Gamma:
        shape = draws.log_uniform(0.5, 3)
        return Gamma(shape, _rounded(mean / shape))
    if family is Lognormal:
        sigma = draws.uniform(0.5, 1.8)
        return Lognormal(round(math.log(mean) - sigma**2 / 2, 2), sigma)
    if family is Lomax:  # with a shape of 2 or less, the variance is infinite
        shape = draws.uniform(1.3, 4)
        return Lomax(shape, _rounded(mean * (shape - 1)))
    shape = draws.uniform(0.5, 1.5)
    return Weibull(shape, _rounded(mean / math.gamma(1 + 1 / shape)))


def _kinds(draws: _Draws, mean_loss: float) -> list[Kind]:
    if draws.happens(0.7):
        return []
    share = round(draws.uniform(0.05, 0.3), 2)
    form = draws.one_of(["counts twice", "compulsory", "free"])
    if form == "free":
        other = Kind("glass", share=share, losses=_severity(draws, mean_loss / 4), claims=0)
    elif form == "compulsory":
        other = Kind("injury", share=share, losses=_severity(draws, 4 * mean_loss), compulsory=True)
    else:
        other = Kind("injury", share=share, losses=_severity(draws, 2 * mean_loss), claims=2)
    return [Kind("damage", share=round(1 - share, 2)), other]


def _driver(draws: _Draws, base_premium: float) -> Driver:
    is_averse = draws.happens(1 / 3)
    return Driver(
        interest=round(draws.uniform(0.02, 0.12), 3),
        risk_aversion=_rounded(draws.log_uniform(0.2, 2) / base_premium) if is_averse else 0.0,
        loss_timing=draws.one_of(list(TIMINGS)),
        horizon=draws.integer(8, 30) if draws.happens(0.2) else None,
    )
