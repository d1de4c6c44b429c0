"""The notes and warnings of one command."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from bm_env import InputWarning
from experiments.output import terminal


class Notices(logging.Handler):
    """Shows each note and warning once on standard error, and keeps the warnings for the files."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: list[str] = []

    @property
    def warnings(self) -> list[str]:
        return [line for line in self._shown if line.startswith("Warning:")]

    def emit(self, record: logging.LogRecord) -> None:
        self._say(f"Note: {record.getMessage()}")

    def _say(self, line: str) -> None:
        if line not in self._shown:
            self._shown.append(line)
            terminal.note(line)

    @contextmanager
    def listening(self) -> Iterator[Self]:
        log = logging.getLogger("bm_env")
        level = log.level
        log.addHandler(self)
        log.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", InputWarning)
                warnings.showwarning = lambda message, *_, **__: self._say(f"Warning: {message}")
                yield self
        finally:
            log.removeHandler(self)
            log.setLevel(level)
