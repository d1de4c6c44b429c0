"""Fills the calculator's template with a scenario's barriers and transition rules."""

import base64
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

import bm_env
from bm_env import InputError, Scenario
from bm_env.arrays import Ints
from bm_env.display import text
from bm_env.files.loading import ScenarioLike, load_one_driver
from experiments.calculator.grid import barrier_grid
from experiments.calculator.notices import names_are_levels, notices
from experiments.records.assumed import Assumed
from solvers.optimum.advice import MOST_YEARS, period_of

FORMAT = 1
_HERE = Path(__file__).parent
_SCRIPTS = "amounts", "advice", "classes", "chart", "answer", "form"  # each uses those before it


def calculator_page(
    scenario: ScenarioLike, *, progress: Callable[[float], object] | None = None
) -> str:
    """The HTML of a page that gives `solvers.advise`'s answer for any premium and loss, offline.

    `progress` gets 1 for each premium that is solved.
    """
    import jinja2

    scenario = load_one_driver(scenario).without_portfolio()
    scale = scenario.scale
    count = progress or (lambda count: None)
    models = [_model(scenario, count)]
    with_claims = scenario
    if scenario.accidents.periods == 1:
        # A year of one period has no earlier claim. Some drivers and scales cannot have months.
        with contextlib.suppress(InputError):
            monthly = scenario.replace(periods=12)
            models.append(_model(monthly, count))
            with_claims = monthly
    kinds = scenario.kinds or [bm_env.Kind("any")]
    found = notices(scale)
    data = {
        "format": FORMAT,
        "notices": [asdict(notice) for notice in found],
        "levels": scale.levels.tolist(),
        "deductibles": scale.deductibles.tolist(),
        "years": min(MOST_YEARS, (scenario.driver.horizon or MOST_YEARS + 1) - 1),
        "kinds": [
            {"name": x.name, "above": x.above, "upTo": x.up_to, "compulsory": x.compulsory}
            for x in kinds
        ],
        "models": models,
    }
    # Tallies are in the order of the claims that they take, so the possible ones come first.
    possible = np.flatnonzero(_states(with_claims)[-1, :, scale.entry] >= 0)
    scripts = (_HERE / "scripts" / f"{name}.js" for name in _SCRIPTS)
    return (
        jinja2.Environment(autoescape=True)
        .from_string((_HERE / "page.html").read_text(encoding="utf-8"))
        .render(
            name=scenario.name,
            data=data,
            notices=found,
            entry=scale.entry,
            has_coefficients=names_are_levels(scale),
            tallies=[_tally_label(with_claims, index) for index in possible.tolist()],
            kinds=[{"name": kind.name, "label": _kind_label(kind)} for kind in kinds],
            assumptions=_assumptions(scenario, with_claims),
            script="\n".join(path.read_text(encoding="utf-8") for path in scripts),
            version=bm_env.__version__,
        )
    )


def _model(scenario: Scenario, progress: Callable[[float], object]) -> dict[str, object]:
    """The barriers and the transition rules, as advice.js reads them."""
    model = scenario.model
    states = _states(scenario)
    used, index = np.unique(states[states >= 0], return_inverse=True)
    bases, barriers = barrier_grid(scenario, used, progress)
    # Many states have the same barriers, so each distinct row is stored once.
    rows, row_of = np.unique(
        barriers.reshape(len(used), -1).astype("<f4"), axis=0, return_inverse=True
    )
    states[states >= 0] = row_of.ravel()[index]
    return {
        "weight": float(model.weight),
        "after": model.within.after.tolist(),
        "bases": bases.tolist(),
        "outcomes": _packed(model.within.outcomes.astype("<i4")),
        "rows": _packed(states.astype("<i4")),
        "barriers": _packed(rows),
    }


def _kind_label(kind: bm_env.Kind) -> str:
    ends = [f"above {kind.above:,.12g}"] * (kind.above > 0)
    ends += [] if kind.up_to is None else [f"up to {kind.up_to:,.12g}"]
    return f"{kind.name} (a loss {' and '.join(ends)})" if ends else kind.name


def _states(scenario: Scenario) -> Ints:
    """(months, tallies, classes): the state, or -1 if the month is too early for the claims."""
    model = scenario.model
    classes = np.arange(len(scenario.scale))
    tallies = model.within.tallies
    zeros = np.zeros(len(classes), dtype=int)
    return np.array(
        [
            [
                model.find(
                    classes,
                    np.tile(tally, (len(classes), 1)),
                    zeros + period_of(scenario, month),
                    zeros,
                    zeros,
                )
                for tally in tallies
            ]
            for month in range(1, 13)
        ]
    )


def _tally_label(scenario: Scenario, index: int) -> str:
    counts = scenario.model.within.tallies[index].tolist()
    kinds = scenario.scale.kinds
    max_counts = [size - 1 for size in scenario.scale.moves.shape[1:]]
    written = [
        f"{count} or more" if count == top else str(count)
        for count, top in zip(counts, max_counts, strict=True)
    ]
    if not kinds or not any(counts):
        return written[0]
    return ", ".join(
        f"{x} {kind}" for x, kind, count in zip(written, kinds, counts, strict=True) if count
    )


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _accidents(scenario: Scenario, with_claims: Scenario) -> str:
    if scenario.continuous:
        return "Accidents can happen at any time."
    if scenario.accidents.periods != 1:
        return f"You have at most {scenario.accidents.periods} accidents a year."
    if with_claims is scenario:
        return "You have at most 1 accident a year, so no claim comes before it, in any month."
    return (
        "For a year's first claim, the page allows for one accident a year, so the month does not "
        "matter. For a later claim, it allows for one accident a month."
    )


def _deductible(scale: bm_env.Scale) -> str:
    lowest, highest = scale.deductibles.min(), scale.deductibles.max()
    if not highest:
        return "You have no deductible (excess), so the insurer pays the whole of a claim."
    amount = f"{lowest:,.2f}"
    if highest > lowest:
        amount += f" to {highest:,.2f}, depending on your class"
    return f"For each claim you pay a deductible (excess) of {amount}."


def _assumptions(scenario: Scenario, with_claims: Scenario) -> Sequence[str]:
    assumed = Assumed.of(scenario)
    sentences = [
        f"Your insurer uses the scale “{scenario.name}”, you stay with them, and only your class "
        "changes your premium.",
        _deductible(scenario.scale),
        f"Your accident frequency is {scenario.accidents.rate:.3g} a year, and the mean loss is "
        f"{text(scenario.mean_loss, ',.0f')}. These figures are not fitted to you.",
        _accidents(scenario, with_claims),
        f"You discount later payments at {text(assumed.interest, '.3%').replace('.000', '')} a "
        "year.",
        "You will decide on later accidents in the best way too.",
    ]
    if assumed.horizon:
        sentences.append(
            f"The contract ends after {assumed.horizon} years, of which this is the first."
        )
    if not scenario.driver.neutral:
        sentences.append("You are risk averse.")
    return sentences
