"""Converts a user's `losses` argument to a severity distribution."""

import numpy as np

from bm_env.errors import InputError, shown, warn
from bm_env.losses.distribution import LossLaw
from bm_env.losses.empirical import Empirical, without_masked
from bm_env.losses.scipy_distributions import from_scipy, is_scipy


def as_severity(losses: object) -> LossLaw:
    """Accepts a `LossLaw`, a `scipy.stats` distribution or an array of amounts."""
    if isinstance(losses, LossLaw):
        return losses
    if is_scipy(losses):
        return from_scipy(losses)
    if isinstance(losses, np.ma.MaskedArray) and losses.ndim == 1:
        losses = without_masked(losses, None)[0]
    try:
        amounts = np.asarray(losses, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"losses is {shown(losses)}. Give a distribution such as bm_env.Gamma(2, 500), a "
            "frozen scipy.stats distribution, or an array of amounts."
        ) from None
    if amounts.ndim == 1 and (amounts <= 0).any():
        warn(f"losses: left out {(amounts <= 0).sum()} zero or negative amounts.")
        amounts = amounts[~(amounts <= 0)]
    return Empirical(amounts)
