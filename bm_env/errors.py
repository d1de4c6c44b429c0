"""The error and the warning for bad input, and the checks that raise them."""

import difflib
import logging
import math
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from bm_env.native import native

Word = TypeVar("Word", bound=str)


class InputError(ValueError):
    """A scenario, file or argument cannot be used. The message names the cause and the fix."""


class InputWarning(UserWarning):
    """Input was used, but part of it was left out or looks like a mistake."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the text of each `InputWarning` instead of showing it. Other warnings are shown."""
    found: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, InputWarning):
                found.append(str(message))
            else:
                show(message, category, *place, **more)

        warnings.showwarning = keep
        yield found


def note(message: str) -> None:
    """Log how unambiguous input was read. The command line shows these notes."""
    logging.getLogger("bm_env").info(message)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the notes and warnings raised inside, for a trial reading of an input."""
    logger = logging.getLogger("bm_env")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with collected_warnings():
            yield
    finally:
        logger.disabled = was_disabled


@contextmanager
def located(where: object) -> Iterator[None]:
    """Prefix any `InputError` raised inside with a file or key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def printable(text: object) -> str:
    """Text with its control characters escaped, so that it is safe to print to a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def refuse_unknown(keys: Iterable[str], known: Collection[str], what: str) -> None:
    """Raise for the first unknown key. `what` starts the message, as in "A scenario has no"."""
    for key in keys:
        if key not in known:
            raise InputError(f"{what} {shown(key)}. {suggest(key, known)}")


def suggest(word: object, choices: Iterable[str]) -> str:
    """The suggested fix for an unknown name."""
    known = list(choices)
    close = difflib.get_close_matches(str(word).lower()[:100], known[:1000], n=1)
    listed = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Use one of: {listed}."


def choice(key: str, value: object, choices: Iterable[Word]) -> Word:
    known: list[Any] = list(choices)
    value = native(value)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{key} cannot be {shown(value)}. {suggest(value, known)}")
    return known[known.index(value)]


def is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(
    key: str, value: Any, low: float = 0, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from `low` (or above it) to `high`."""
    value = native(value)
    if is_real(value) and abs(value) < 1e308:
        result = float(value)
        if (result > low if above else result >= low) and result <= high:
            return result
    wanted = "" if low == -math.inf else f" above {low:g}" if above else f" of at least {low:g}"
    if high < math.inf:
        wanted += f" and at most {high:g}"
    raise InputError(f"{key} is {shown(value)}. Give a finite number{wanted}.")


def whole(key: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """A whole number from `low` to the limit `high`."""
    value = native(value)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < low:
        raise InputError(f"{key} is {shown(value)}. Give a whole number of at least {low}.")
    if high is not None and int(value) > high:
        raise InputError(
            f"{key} is {int(value):,}, over the limit of {high:,}. Give a smaller one."
        )
    return int(value)
