"""Compiles a few loops with Numba. Numba is slow to import, so import this module lazily."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import register_jitable

_register = cache(register_jitable)


def compiled(function: Callable[..., Any], *calls: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`, along with the plain functions that it `calls`.

    The cache only saves time, so a fault in it never makes a call fail.
    """
    for plain in calls:
        _register(plain)
    function = _named_for_its_calls(function, calls)
    uncached = numba.njit(nogil=True)(function)
    try:
        current = numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # nowhere to keep the compiled code
        return uncached

    def call(*arguments: object) -> Any:
        nonlocal current
        try:
            return current(*arguments)
        except OSError:  # the loops do no input or output, so the cache could not be written
            current = uncached
        except Exception:  # a damaged cache fails in any number of ways
            signature = tuple(map(numba.typeof, arguments))
            if signature in current.signatures:  # it ran, so the cache is not at fault
                raise
            try:
                current.recompile()  # empties the cache
                current.compile(signature)
            except OSError:
                current = uncached
        return current(*arguments)

    return call


def _named_for_its_calls(
    function: Callable[..., Any], calls: Sequence[Callable[..., Any]]
) -> Callable[..., Any]:
    """Rename `function` with a hash of the other files that it calls into.

    Numba's cache notices only changes to the function's own file.
    """
    others = {each.__code__.co_filename for each in calls} - {function.__code__.co_filename}
    if not others:
        return function
    digest = hashlib.sha256(b"".join(Path(name).read_bytes() for name in sorted(others)))
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ += f"_{digest.hexdigest()[:12]}"
    return renamed
