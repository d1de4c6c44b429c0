"""A benchmark's row, and how it is timed."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Measurement:
    work: str
    unit: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    ratio: float | None = None  # how many times faster we are
    target: str = ""  # our own aim, which only --json shows
    met: bool | None = None


def versus(
    work: str, unit: str, ours: float, peer: str, theirs: float, target: float = 0
) -> Measurement:
    """A row that compares two times, or two rates if the unit is per second."""
    ratio = ours / theirs if unit.endswith("/s") else theirs / ours
    aim = (f"{target:g}x", ratio >= target) if target else ("", None)
    return Measurement(work, unit, ours, peer, theirs, ratio, *aim)


def under(work: str, unit: str, ours: float, limit: float) -> Measurement:
    return Measurement(work, unit, ours, target=f"under {limit:g}", met=ours < limit)


def in_fresh_python(*arguments: str) -> str:
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True
    ).stdout


def command_seconds(command: str) -> float:
    """The time of a bm-env command, including its start-up."""
    return best(lambda: in_fresh_python("-m", "experiments.cli", *command.split()))[0]


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best(*works: Callable[[], object], budget: float = 1.5) -> list[float]:
    """Each function's shortest time. They take turns, so that a slow spell affects all alike."""
    times = [[seconds(work)] for work in works]  # also the warm-up
    while not _enough(times, budget):
        for work, each in zip(works, times, strict=True):
            each.append(seconds(work))
    return [min(each) for each in times]


def _enough(times: list[list[float]], budget: float) -> bool:
    return len(times[0]) >= 4 and sum(sum(each[1:]) for each in times) >= budget * len(times)
