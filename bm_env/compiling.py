"""Compiles a few loops with Numba. Numba is slow to import, so import this module lazily."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def compiled(function: Callable[..., Any], *calls: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`, along with the plain functions that it `calls`.

    Keep those in the same file, because only changes to that file invalidate the cache. The cache
    only saves time, so a fault in it never makes a call fail.
    """
    for plain in calls:
        register_jitable(plain)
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
