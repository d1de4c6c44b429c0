"""Fills the calculator's template with a scenario's barriers and transition rules."""

import base64
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import bm_env
from bm_env import Scenario
from bm_env.arrays import Ints
from bm_env.display import text
from bm_env.files.loading import ScenarioLike, load_one_driver
from experiments.calculator.grid import barrier_grid
from experiments.records.assumed import Assumed
from solvers.optimum.advice import MOST_YEARS, period_of

FORMAT = 1


def calculator_page(
    scenario: ScenarioLike, *, progress: Callable[[float], object] | None = None
) -> str:
    """The HTML of a page that gives `solvers.advise`'s answer for any premium and loss, offline.

    `progress` gets 1 for each premium that is solved.
    """
    import jinja2

    scenario = load_one_driver(scenario).without_portfolio()
    model = scenario.model
    scale = scenario.scale
    states = _states(scenario)
    used, index = np.unique(states[states >= 0], return_inverse=True)
    bases, barriers = barrier_grid(scenario, used, progress or (lambda count: None))
    # Many states have the same barriers, so each distinct row is stored once.
    rows, row_of = np.unique(
        barriers.reshape(len(used), -1).astype("<f4"), axis=0, return_inverse=True
    )
    states[states >= 0] = row_of.ravel()[index]
    tallies = range(len(model.within.tallies))
    kinds = scenario.kinds or [bm_env.Kind("any")]
    data = {
        "format": FORMAT,
        "classes": scale.classes,
        "levels": scale.levels.tolist(),
        "deductibles": scale.deductibles.tolist(),
        "entry": scale.entry,
        "years": min(MOST_YEARS, (scenario.driver.horizon or MOST_YEARS + 1) - 1),
        "tallies": [_tally_label(scenario, at) for at in tallies],
        "after": model.within.after.tolist(),
        "kinds": [[x.name, x.above, x.up_to, x.compulsory] for x in kinds],
        "bases": bases.tolist(),
        "outcomes": _packed(model.within.outcomes.astype("<i4")),
        "rows": _packed(states.astype("<i4")),
        "barriers": _packed(rows),
    }
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            name=scenario.name,
            data=data,
            assumptions=_assumptions(scenario),
            one_period=scenario.accidents.periods == 1,
            script=Path(__file__).with_name("page.js").read_text(encoding="utf-8"),
            version=bm_env.__version__,
        )
    )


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


def _assumptions(scenario: Scenario) -> Sequence[str]:
    assumed = Assumed.of(scenario)
    periods = scenario.accidents.periods
    sentences = [
        f"Your insurer uses the scale “{scenario.name}”, you stay with them, and only your class "
        "changes your premium.",
        f"Your accident frequency is {scenario.accidents.rate:.3g} a year, and the mean loss is "
        f"{text(scenario.mean_loss, ',.0f')}. These figures are not fitted to you.",
        "Accidents can happen at any time."
        if scenario.continuous
        else f"You have at most {periods} accident{'s' * (periods != 1)} a year.",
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
