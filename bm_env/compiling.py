"""Numba, for the few loops that need it. It is slow to import, so import this as they run."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def compiled(function: Callable[..., Any], *calls: Callable[..., Any]) -> Any:
    """`calls` are the plain functions that it calls. Keep them in its file, whose changes alone
    renew the cache. The cache only saves time, so a disk that cannot take it is no reason to fail.
    """
    for plain in calls:
        register_jitable(plain)
    try:
        result = numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # nowhere to keep the compiled code
        return numba.njit(nogil=True)(function)
    if cache := getattr(result, "_cache", None):
        save = cache.save_overload

        def save_if_there_is_room(*arguments: Any) -> None:
            with contextlib.suppress(OSError):
                save(*arguments)

        cache.save_overload = save_if_there_is_room
    return result
