"""Array types, and the few helpers that every package needs."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

# These aliases only document intent. NumPy's stubs lose the element type in most operations.
Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]
Observations = NDArray[np.float32]

AnyArray = TypeVar("AnyArray", bound=NDArray[Any])


def frozen(array: AnyArray) -> AnyArray:
    """Make a shared array read-only, so that one caller cannot change another's result."""
    array.flags.writeable = False
    return array


def unmasked(values: Any) -> Any:
    """Fill a masked array's gaps with NaN. A plain conversion would expose the masked values."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def first(flags: Flags) -> int | None:
    """The index of the first flag that is set, if any is."""
    return int(flags.argmax()) if flags.any() else None


def largest(array: Floats) -> float:
    """array.max(), without the overhead that dominates its time on small arrays."""
    return float(array.item(array.argmax()))


def log_difference(larger: Floats | float, smaller: Floats | float) -> Floats:
    """log(exp(larger) - exp(smaller)), and -inf where that is not positive."""
    with np.errstate(all="ignore"):
        return np.where(larger > smaller, larger + np.log(-np.expm1(smaller - larger)), -np.inf)


def weighted(weight: Floats, amount: Floats) -> Floats:
    """weight * amount, where a weight of 0 gives 0 even if the amount is infinite."""
    return weight * np.where(weight > 0, amount, 0.0)


def line_through(xs: Floats, ys: Floats, points: Floats) -> Floats:
    """Linear interpolation, with linear extrapolation past both ends."""
    at = np.clip(xs.searchsorted(points) - 1, 0, len(xs) - 2)
    return ys[at] + (points - xs[at]) * np.diff(ys)[at] / np.diff(xs)[at]
