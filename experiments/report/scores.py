"""Gain captured over seeds and scenarios."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bm_env.arrays import Floats
from bm_env.display import ShownCell, Table, from_rows, text
from experiments.records.results import Results, Run, SolvedCase

RunsByAgent = dict[str, list[Run]]  # by agent, as it is shown

_OUR_COLUMNS = (
    "optimal",
    "always",
    "class",
    "premium",
    "by",
    "indicator",
    "price of not knowing",
    "always reporting",
)


def by_agent(results: Results, case: SolvedCase) -> RunsByAgent:
    groups = defaultdict(list)
    for run in results.runs:
        if run.scenario == case.label:
            groups[run.label].append(run)
    labels = {run.label for run in results.runs}
    return {_shown_as(label, labels): runs for label, runs in groups.items()}


def graded_exactly(groups: RunsByAgent) -> RunsByAgent:
    """The groups without the runs graded by rollouts, which have no barriers and no chain."""
    kept = {label: [run for run in runs if run.chain] for label, runs in groups.items()}
    return {label: runs for label, runs in kept.items() if runs}


def estimates_note(runs: Sequence[Run]) -> list[str]:
    """A sentence that names the agents whose scores are not exact, if there are any."""
    estimated = [run for run in runs if run.margin is not None]
    if not estimated:
        return []
    widest = max(run.margin or 0 for run in estimated)
    return [
        f"The scores of {', '.join(dict.fromkeys(run.label for run in estimated))} are estimates "
        "from rollouts, because a policy that has memory or samples has no exact grade. The widest "
        f"95% interval of a run's gain captured is ±{text(widest, ',.3%')}."
    ]


def _shown_as(label: str, labels: set[str]) -> str:
    """An agent's name in tables and figures, where it must not take the place of one of ours."""
    shown = label
    while shown in _OUR_COLUMNS or (shown != label and shown in labels):
        shown += " (agent)"
    return shown


def gains(runs: Sequence[Run]) -> Floats:
    """Each run's gain captured. The scenario must have a gain, so None is an unbounded cost."""
    return np.array([-np.inf if run.gain_captured is None else run.gain_captured for run in runs])


def beyond_rule(run: Run, case: SolvedCase) -> float:
    """The gain beyond the myopic baseline, or NaN if that baseline leaves nothing to gain."""
    if case.left_by_rule == 0:
        return np.nan
    if run.gain_beyond_rule is None:  # the cost has no bound
        return -np.inf
    if np.isnan(run.gain_beyond_rule) and case.left_by_rule < np.inf:  # not stored
        return 1 - run.regret / case.left_by_rule
    return run.gain_beyond_rule


def interquartile_mean(strata: Sequence[Floats]) -> tuple[float, float | None, float | None]:
    """The interquartile mean, and its 95% percentile bootstrap interval.

    This follows Agarwal and others (2021). Seeds are resampled within each scenario. One seed gives
    no interval.
    """

    def middle(scores: Floats) -> Floats:
        cut = scores.shape[-1] // 4
        return np.sort(scores)[..., cut : scores.shape[-1] - cut].mean(axis=-1)

    estimate = float(middle(np.concatenate(strata)))
    if min(map(len, strata)) < 2:
        return estimate, None, None
    rng = np.random.default_rng(0)
    means = np.sort(middle(np.hstack([rng.choice(each, (2000, len(each))) for each in strata])))
    return estimate, float(means[49]), float(means[-50])


@dataclass(frozen=True)
class Score:
    scenario: str
    agent: str
    track: str
    gains: Floats
    mean: float  # interquartile, with its interval
    low: float | None
    high: float | None
    longest: float | None = None  # seconds
    beyond_rule: float | None = None  # the median


def scores(results: Results) -> list[Score]:
    """A score for each scenario and agent, and then one for each agent over all scenarios."""
    found = []
    pooled = defaultdict(list)
    cases = [case for case in results.scenarios if case.gain != 0]
    for case in cases:
        for label, runs in by_agent(results, case).items():
            track = runs[0].on_track
            own = gains(runs)
            pooled[label, track].append(own)
            longest = max(run.seconds for run in runs)
            beyond = float(np.median([beyond_rule(run, case) for run in runs]))
            middle = interquartile_mean([own])
            found.append(Score(case.label, label, track, own, *middle, longest, beyond))
    if len(cases) > 1:
        for (label, track), strata in pooled.items():
            all_gains = np.concatenate(strata)
            found.append(
                Score("all scenarios", label, track, all_gains, *interquartile_mean(strata))
            )
    return found


def score_tables(results: Results) -> list[Table]:
    rows: list[dict[str, ShownCell]] = [
        {
            "scenario": score.scenario,
            "agent": score.agent,
            "track": score.track,
            "runs": len(score.gains),
            "median": float(np.median(score.gains)),
            "worst": score.gains.min(),
            "best": score.gains.max(),
            "IQM": score.mean,
            "95% from": score.low,
            "95% to": score.high,
            "beyond myopic": score.beyond_rule,
            "longest (s)": score.longest,
        }
        for score in scores(results)
    ]
    formats = dict.fromkeys(("median", "worst", "best", "IQM", "95% from", "95% to"), ".3%")
    formats |= {"beyond myopic": ",.1%", "longest (s)": ".1f"}
    return [from_rows("scores", "Gain captured over seeds", rows, formats)] if rows else []
