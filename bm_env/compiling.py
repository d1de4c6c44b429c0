"""Numba, for the few loops that need it. It is slow to import, so import this as they run."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def compiled(function: Callable[..., Any], *calls: Callable[..., Any]) -> Callable[..., Any]:
    """`calls` are the plain functions that it calls. Keep them in its file, whose changes alone
    renew the cache. The cache only saves time, so a fault in it is no reason to fail.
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
        except OSError:  # the loops do no input or output, so it is the cache that has no room
            current = uncached
        except Exception:  # a damaged cache fails in any number of ways
            signature = tuple(map(numba.typeof, arguments))
            if signature in current.signatures:  # it did run, so the error is its own
                raise
            try:
                current.recompile()  # empties the cache
                current.compile(signature)
            except OSError:
                current = uncached
        return current(*arguments)

    return call
