"""`fit`: true accidents and losses, from reported claims."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from bm_env.errors import InputError, choice, note
from bm_env.files.loading import ScenarioLike, load_one_driver
from bm_env.losses.named import NAMED
from bm_env.scenario.scenario import Scenario
from solvers.insurer.fit.results import Fit

if TYPE_CHECKING:
    from bm_env.files.claims.extract import Data

_READING = 0.4  # the share of the progress that reading the data takes


def fit(
    scenario: ScenarioLike,
    policies: "Data",
    claims: "Data | None" = None,
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    only: Mapping[str, object] | None = None,
    exclude: Mapping[str, object] | None = None,
    distribution: str | None = None,
    net: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Fit:
    """Estimate how many accidents go unreported, and their severity distribution, from claims data.

    Args:
        scenario: It supplies the scale, the periods and the driver. Only the family of its severity
            distribution is used. A `gamma_shape` of any value asks for an estimate of the shape.
        policies: A file, a data frame or a dictionary of columns. Each row has a class and an
            exposure. Without `claims`, it also has the number of claims and their total amount.
        claims: The same with a row for each claim, with its amount and its class or policy id.
        columns: The data's own names for "class", "exposure", "claims" and "amount". Name "id" to
            join claims to policies by one or more columns, and "claim_id" to merge the payments of
            one claim. Name "premium" and "deductible" for those of each policy.
        only: Keep only the claims with these values, such as {"cover": "liability"}.
        exclude: Leave out the claims with these values, such as {"cover": "glass"}.
        distribution: A family of severity distributions in place of the scenario's, or "free".
        net: Whether the amounts are what the insurer paid, after the deductible.
        decimal, sheet, encoding: As in `read_losses`.
        progress: It gets each share of the work that is newly done.
    """
    # The readers and SciPy's optimisers are slow to import.
    from bm_env.files.claims.extract import ReadOptions
    from bm_env.files.claims.policies import read_policies
    from solvers.insurer.fit.assembly import fit_portfolio

    scenario, free = _with_family(_checked(load_one_driver(scenario)), distribution)
    reading = ReadOptions.of(columns, only, exclude, decimal, sheet, encoding)
    report_progress = progress or (lambda share: None)
    data = read_policies(
        scenario.scale, policies, claims, reading, net, lambda x: report_progress(x * _READING)
    )
    if "premium" in reading.columns:
        scenario = scenario.replace(base_premium=float(f"{data.base_premium:.6g}"))
        note(f"The policies' mean base premium is {data.base_premium:,.2f}.")
    if "deductible" in reading.columns:
        scenario = _with_deductibles(scenario, data.extra_deductible)
    return fit_portfolio(scenario, data, free, lambda x: report_progress(x * (1 - _READING)))


def _with_deductibles(scenario: Scenario, extra: float) -> Scenario:
    """A scenario's deductibles go by class alone, so they are moved to the policies' mean."""
    deductibles = (scenario.scale.deductibles + extra).clip(0).round(2)
    note(
        "Each claim is fitted under its own deductible. The fitted scenario has the policies' "
        f"mean, which is {deductibles[scenario.scale.entry]:,.2f} in the entry class."
    )
    return scenario.replace(deductibles=deductibles)


def _checked(scenario: Scenario) -> Scenario:
    if scenario.kinds:
        raise InputError(
            "Policy data do not tell kinds of claim apart, so fit needs a scenario without kinds."
        )
    if scenario.driver.horizon:
        raise InputError("fit needs a contract without an end. Leave the horizon out.")
    if scenario.population:
        note("The scenario's population is set aside, since fit estimates who reports every loss.")
    return scenario.replace(population=())


def _with_family(scenario: Scenario, distribution: str | None) -> tuple[Scenario, bool]:
    """The scenario with a named family, and whether the free distribution is wanted."""
    name = distribution and choice("distribution", str(distribution).lower(), [*NAMED, "free"])
    mean = min(scenario.mean_loss, 1e12)
    if name in NAMED and type(scenario.losses) is not NAMED[name]:
        return scenario.replace(losses=NAMED[name].near(mean, 1.5)), False
    if type(scenario.losses) in NAMED.values():
        return scenario, name == "free"
    note(
        "The scenario has no named family, so it gets the free distribution. severity is lognormal."
    )
    return scenario.replace(losses=NAMED["lognormal"].near(mean, 1.5)), True
