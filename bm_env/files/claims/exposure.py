"""Exposure in years, whatever unit the data use."""

import re

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import note, warn

_UNITS = {
    "years": (1, "years?|yrs?|ann[ée]es?|jahre?n?|años?|anni|jaar|jaren"),
    "days": (365, "days?|jours?|tagen?|d[ií]as?|giorni|dagen"),
    "months": (12, "months?|mois|monaten?|meses|mesi|maanden"),
}
# As in "days/365" and "months divided by 12".
_DIVIDED = re.compile(
    r"[^\W\d_][ _)]*(/|÷|[ _](div|divided[ _]by|over)[ _]?) ?(36[056]([.,]\d+)?|12)(?![\d/])"
)


def in_years(values: Floats, header: str, source: str) -> Floats:
    """The header gives the unit. Otherwise single policies show it, as many last a whole year."""
    if _DIVIDED.search(header):
        note(f"{source}: the exposure is taken to be in years, since its header divides by a year.")
        return values
    words = re.findall(r"[^\W\d_]+", header)
    named = [
        unit for unit, (_, names) in _UNITS.items() if any(re.fullmatch(names, x) for x in words)
    ]
    if len(named) == 1:
        if (
            named != ["years"]
            and np.nanmax(values, initial=0) <= 1.01
            and ((values > 0) & (values < 1)).any()
        ):
            warn(
                f"{source}: the exposure was read in {named[0]}, as its header says, though none "
                "is above 1. If it is in years, put that word in the column's name instead."
            )
        elif named != ["years"]:
            note(f"{source}: the exposure is in {named[0]}, and was converted to years.")
        return values / _UNITS[named[0]][0]
    known = values[values > 0]
    for unit in ("days", "months") if len(known) >= 100 else ():
        year = _UNITS[unit][0]
        full = np.mean((known >= year) & (known <= year * 1.003))
        if full > 0.1 and np.quantile(known, 0.99) <= year * 1.003:
            warn(
                f"{source}: {full:.0%} of the exposures are {year}, so they were read as {unit}. "
                "If they are years, put that word in the column's name."
            )
            return values / year
    return values
