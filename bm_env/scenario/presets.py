"""Named scenarios. docs/presets.md gives their sources and how ambiguities were resolved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from bm_env.losses.named import Exponential, Gamma, Lognormal
from bm_env.scenario.scenario import Scenario
from bm_env.terms.builders import moroccan_scale, rule_scale, step_scale, top_scale
from bm_env.terms.parts import Accidents, Driver, Kind
from bm_env.terms.scale import Scale


def _spanish(scale: Scale) -> Scenario:
    return Scenario(
        scale=scale,
        accidents=Accidents(frequency=0.08),
        losses=Exponential(993),
        driver=Driver(interest=0.05),
    )


def _spain() -> Scenario:
    return _spanish(top_scale([70, 80, 90, 100, 100], entry=5))


def _ladder(premiums: list[float], losses: Gamma, risk_aversion: float) -> Scenario:
    return Scenario(
        scale=step_scale(premiums, entry=1, max_claims=1),
        accidents=Accidents(probability=0.3),
        losses=losses,
        driver=Driver(discount=0.8, risk_aversion=risk_aversion, loss_timing="start"),
    )


def _illustrative(scale: Scale, periods: int = 1, kinds: tuple[Kind, ...] = ()) -> Scenario:
    return Scenario(
        scale=replace(scale, base_premium=500),
        accidents=Accidents(frequency=0.1, periods=periods),
        losses=Lognormal(7, 1.2),
        driver=Driver(interest=0.05),
        kinds=kinds,
    )


def _counting_down(scale: Scale) -> Scenario:
    """For scales that number their classes from 0 at the highest premium."""
    return _illustrative(replace(scale, classes=tuple(map(str, range(len(scale))))[::-1]))


def _belgium() -> Scenario:
    levels = [54, 54, 54, 57, 60, 63, 66, 69, 73, 77, 81, 85, 90, 95, 100]
    levels += [105, 111, 117, 123, 130, 140, 160, 200]

    def rule(state: tuple[int, int], claims: int) -> tuple[int, int]:
        step, claim_free = state
        if claims:
            return min(step + 5 * claims - 1, 22), 0
        claim_free = min(claim_free + 1, 4)
        return min(max(step - 1, 0), 14 if claim_free == 4 else 22), claim_free

    return _illustrative(
        rule_scale(rule, (11, 0), lambda s: levels[s[0]], max_claims=5, label=lambda s: s[0])
    )


def _france() -> Scenario:
    def rule(state: tuple[int, int], claims: int) -> tuple[int, int]:
        # `years` counts claim-free years in a row: up to 1, or up to 3 spent at level 50.
        level, years = state
        if level == 50 and not claims:
            return 50, min(years + 1, 3)
        if not claims:
            lower = level * 95 // 100
            return (50, 0) if lower <= 50 else (min(lower, 100) if years else lower, 1)
        for _ in range(claims - (state == (50, 3))):
            level = min(level * 125 // 100, 350)
        return level, 0

    return _illustrative(rule_scale(rule, (100, 0), lambda state: state[0], max_claims=10))


def _italy() -> Scenario:
    levels = [56.3, 56.6, 58.0, 61.8, 66.9, 68.4, 72.2, 76.0, 78.9, 81.7, 87.4, 105.0, 113.4]
    levels += [174.0, 236.5, 275.0, 330.0, 385.0]
    moves = [[min(max(at + 3 * claims - 1, 1), 18) for claims in range(7)] for at in range(1, 19)]
    return _illustrative(Scale.from_table(levels, moves, entry=14))


def _japan() -> Scenario:
    usual = [208, 163, 138, 107, 98, 87, 73, 62, 56, 54, 52, 50, 49, 48, 47, 46, 45, 44, 43, 37]
    after_claim = [*usual[:6], 86, 85, 82, 81, 80, 78, 76, 75, 72, 68, 56, 54, 50, 49]

    def rule(state: tuple[int, int], claims: int) -> tuple[int, int]:
        grade, surcharge_years = state
        grade = max(grade - 3 * claims, 1) if claims else min(grade + 1, 20)
        return grade, min(max(surcharge_years - 1, 0) + 3 * claims, 6)

    def level(state: tuple[int, int]) -> float:
        return (after_claim if state[1] else usual)[state[0] - 1]

    return _illustrative(rule_scale(rule, (6, 0), level, max_claims=7, label=lambda s: s[0]))


def _switzerland() -> Scenario:
    levels = [45, 50, 55, 60, 65, 70, 75, 80, 90, 100, 110, 120, 130, 140, 155, 170, 185, 200]
    return _counting_down(step_scale([*levels, 215, 230, 250, 270], up=4))


def _hong_kong() -> Scenario:
    moves = [[60, 30, 0], [60, 20, 0], [50, 0, 0], [40, 0, 0], [30, 0, 0], [20, 0, 0]]
    return _illustrative(
        Scale.from_table([40, 50, 60, 70, 80, 100], moves, classes=[60, 50, 40, 30, 20, 0])
    )


def _no_claims_discount(discounts: list[int], steps_lost: int) -> Scenario:
    """The classes are named by their discounts. A claim costs `steps_lost` steps."""
    scale = step_scale([100 - each for each in discounts], up=steps_lost)
    return _illustrative(replace(scale, classes=tuple(map(str, discounts))))


def _morocco(surcharges: dict[str, float], cap: float, *material: Kind) -> Scenario:
    bodily = Kind("bodily", share=0.1, losses=Lognormal(8.5, 1.2))
    return _illustrative(moroccan_scale(surcharges, cap), 12, (*material, bodily))


@dataclass(frozen=True)
class Preset:
    build: Callable[[], Scenario]
    rule: str
    source: str
    illustrative: bool = True  # the scale is real; the amounts and the driver are ours


_CDE = "Charpentier, David and Elie (2017)"
_ORS = "Optimal Reporting Strategy in Insurance (2025)"
_LDA = "Loss Data Analytics, 2nd edition, chapter 15"
_MOR = "Optimizing and modeling the Moroccan bonus-malus system using perfect simulation"

PRESETS = {
    "three_class": Preset(
        lambda: _spanish(step_scale([70, 85, 100], max_claims=1)), "one down, one up", _CDE, False
    ),
    "spain": Preset(_spain, "one down, back to the top", _CDE, False),
    "spain_unknown_risk": Preset(
        lambda: _spain().replace(horizon=20, prior_strength=5),
        "spain for 20 years, with a hidden accident probability",
        _CDE,
    ),
    "ladder_5": Preset(
        lambda: _ladder([0.45, 0.75, 1.2, 1.8, 2.55], Gamma(1, 1), 0.5),
        "one down, one up; risk averse",
        _ORS,
        False,
    ),
    "ladder_6": Preset(
        lambda: _ladder([6, 7.2, 9, 11.4, 14.4, 18], Gamma(10, 2), 0.4),
        "one down, one up; risk averse",
        _ORS,
        False,
    ),
    "malaysia": Preset(
        lambda: _counting_down(top_scale([45, 55, 61.67, 70, 75, 100])),
        "one down, back to the top",
        _LDA,
    ),
    "hong_kong": Preset(
        _hong_kong, "one down; only the best two keep a discount", "brokers' published tables"
    ),
    "singapore": Preset(
        lambda: _no_claims_discount([50, 40, 30, 20, 10, 0], 3),
        "10 points more discount a year, 30 less a claim",
        "the no-claim discount (NCD) of private cars, as its insurers publish it",
    ),
    "india": Preset(
        lambda: _no_claims_discount([50, 45, 35, 25, 20, 0], 5),
        "one step more discount a year, none after a claim",
        "the no-claim bonus (NCB) on own-damage cover, as its insurers publish it",
    ),
    "brazil": Preset(
        lambda: _counting_down(step_scale([65, 70, 75, 80, 85, 90, 100])),
        "one down, one up a claim",
        _LDA,
    ),
    "taiwan": Preset(
        lambda: _illustrative(step_scale([70, 74, 82, 100, 110, 120, 130, 140, 150, 160], up=3)),
        "one down, three up a claim",
        "Financial Supervisory Commission (2012), compulsory cover",
    ),
    "switzerland": Preset(_switzerland, "one down, four up a claim", _LDA),
    "belgium": Preset(
        _belgium,
        "one down, four then five up; four-year rule",
        "Denuit, Maréchal, Pitrebois and Walhin (2007), chapter 4",
    ),
    "france": Preset(
        _france,
        "x0.95, or x1.25 a claim; reset and free claim",
        "Code des assurances, annex to article A121-1",
    ),
    "italy": Preset(
        _italy,
        "one down, two then three up",
        "the universal classes (CU), with the levels of the insurer Quixa (January 2014)",
    ),
    "japan": Preset(
        _japan,
        "one grade up, three down a claim; years at higher premiums",
        "the non-fleet grades from January 2023, as brokers publish them",
    ),
    "morocco": Preset(
        lambda: _morocco({"material": 20, "bodily": 30}, 250, Kind("material", share=0.9)),
        "+20 material, +30 bodily, cap 250",
        _MOR,
    ),
    "morocco_proposed": Preset(
        lambda: _morocco(
            {"major": 20, "minor": 15, "bodily": 30},
            400,
            Kind("minor", share=0.9, up_to=1000),
            Kind("major", share=0.9, above=1000),
        ),
        "+15 minor, +20 major, +30 bodily, cap 400",
        _MOR,
    ),
}


@cache
def preset(name: str) -> Scenario:
    return replace(PRESETS[name].build(), name=name)
