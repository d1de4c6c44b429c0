"""Child processes that run the calls they are sent, so that a crash affects nothing else.

A Dask worker lives on between sweeps, with all that it has imported. So it only passes each job to
such a process. This module stands alone so that a worker imports nothing else of ours.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from queue import Queue
from typing import Self, TypeVar

Answer = TypeVar("Answer")

# The parent handles Ctrl-C. Its path is used, but without a folder whose `agents` would hide ours.
_CHILD = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:0] = [at for at in sys.argv[1:] if at not in sys.path]
hiding = ("agents/__init__.py", "agents.py")
sys.path[:] = [at for at in sys.path if not any(os.path.isfile(f"{at}/{x}") for x in hiding)]
del sys.argv[1:]
from experiments.child_process import serve
serve()
"""
_TIME_TO_EXIT = 60  # seconds, in which an agent's loggers write what they still hold


class Ended(Exception):
    """The process ended without an answer."""


class Process:
    def __init__(self, environment: Mapping[str, str] | None = None) -> None:
        command = [sys.executable, "-P", "-c", _CHILD, *map(os.path.abspath, sys.path)]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)

    def call(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        return pickle.loads(self.send(pickle.dumps((function, arguments))))

    def send(self, request: bytes | None) -> bytes:
        """The pickled result of a pickled call. None tells the process to exit."""
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            return b"" if request is None else pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(5)  # it may be on its way out, with a code of its own
            self.stop()
            raise Ended(f"its process ended with code {self._process.returncode}") from None

    def kill(self) -> None:
        self._process.kill()

    def stop(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:  # closes its pipes, and waits for it
            pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                with contextlib.suppress(Ended, subprocess.TimeoutExpired):
                    self.send(None)
                    self._process.wait(_TIME_TO_EXIT)
        finally:
            self.stop()


def serve() -> None:
    """The child process's main loop: answer the calls that arrive on standard input."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what an agent prints must not get among the answers
    calls: Queue[bytes | None] = Queue()

    def listen() -> None:
        try:
            while (request := pickle.load(requests)) is not None:
                calls.put(request)
        except (EOFError, OSError, pickle.UnpicklingError):
            os._exit(1)  # the parent is gone, so nobody waits for the current call
        calls.put(None)

    threading.Thread(target=listen, daemon=True).start()
    # The first request imports our packages. Searching them for garbage would take a quarter of
    # the time of a short run.
    gc.disable()
    while (request := calls.get()) is not None:
        function, arguments = pickle.loads(request)
        if not gc.isenabled():
            gc.freeze()
            gc.enable()
        pickle.dump(pickle.dumps(function(*arguments)), answers)
        answers.flush()


# The processes of each sweep, by the thread that feeds them.
_PROCESSES: dict[tuple[str, int], Process] = {}


def pass_on(sweep: str, function: bytes, *arguments: bytes) -> bytes | str:
    """Call a function in this thread's process. Return its pickled result, or an error message."""
    key = sweep, threading.get_ident()
    for other in [each for each in _PROCESSES.copy() if each[1] == key[1] and each != key]:
        _PROCESSES.pop(other).stop()  # of a sweep that is over
    if key not in _PROCESSES:
        _PROCESSES[key] = Process()
    try:
        return _PROCESSES[key].send(pickle.dumps((_call_pickled, (function, *arguments))))
    except Ended as error:
        del _PROCESSES[key]
        return str(error)


def _call_pickled(function: bytes, *arguments: bytes) -> object:
    return pickle.loads(function)(*map(pickle.loads, arguments))


def stop_processes(sweep: str) -> None:
    for key, process in _PROCESSES.copy().items():
        if key[0] == sweep:
            process.kill()  # the thread that feeds it, or the next sweep, clears it away
