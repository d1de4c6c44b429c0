"""Which files of a finished run have changed since."""

from functools import cache

from agents.benchmark_tracks.own_function import HOME
from experiments.own_code.code import OwnCode
from experiments.own_code.loaded_files import ABSENT, hash_now, hash_of
from experiments.own_code.package_files import is_checkout
from experiments.records.results import FinishedRun


class Edits:
    """Detects edits to a run's files. It reads each file once, so make a new one to check again."""

    def __init__(self) -> None:
        self._hash_of = cache(hash_of)
        self._hash_now = cache(hash_now)

    def since(self, run: FinishedRun, code: OwnCode | None) -> dict[str, str]:
        """What has happened to each changed file. An installed bm-env is left out, as a library."""
        hashes = []  # each file's name, with its hash then and now
        if run.package_files and is_checkout():
            hashes += [(x, then, self._hash_of(HOME / x)) for x, then in run.package_files.items()]
        if run.code and code:
            for name, then in run.code.files.items():
                hashes.append((name, then, self._hash_now(name, code.roots, code.current)))
        return {
            name: "is not there" if now == ABSENT else "has changed"
            for name, then, now in hashes
            if now != then
        }
