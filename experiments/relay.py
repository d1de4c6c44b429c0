"""The part of a sweep that runs inside a Dask worker.

A worker lives on between sweeps, with all that it has imported, and a crash in it takes other tasks
along. So it only passes each job to a Python process of the sweep's own. This module stands alone
so that a worker imports nothing else of ours, and nothing of a user's.
"""

import contextlib
import pickle
import subprocess
import sys
import threading

# The processes of each sweep, by the thread that feeds them.
_PROCESSES: dict[tuple[str, int], "subprocess.Popen[bytes]"] = {}


def pass_on(sweep: str, case: bytes, job: bytes) -> bytes | str:
    """The job's pickled outcome, or why there is none."""
    key = sweep, threading.get_ident()
    for other in [each for each in _PROCESSES.copy() if each[1] == key[1] and each != key]:
        _stop(other)  # of a sweep that was killed before it could end
    if key not in _PROCESSES:
        command = [sys.executable, "-P", "-c", _CHILD, *sys.path]
        _PROCESSES[key] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process = _PROCESSES[key]
    assert process.stdin and process.stdout
    try:
        pickle.dump((case, job), process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        _stop(key)
        return f"its process ended with code {process.returncode}"


def _stop(key: tuple[str, int]) -> None:
    if process := _PROCESSES.pop(key, None):
        process.kill()
        with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
            pass


def stop_processes(sweep: str) -> None:
    for key, process in _PROCESSES.copy().items():
        if key[0] == sweep:
            process.kill()  # the thread that feeds it, or the next sweep, clears it away


# The worker's own path comes last, and without a folder whose `agents` would hide ours.
_CHILD = """
import os, sys
sys.path += [at for at in sys.argv[1:] if not os.path.isfile(f"{at or '.'}/agents/__init__.py")]
from experiments.sweep.cluster import serve
serve()
"""
