"""Jobs in this process or in local ones. Workers write no file."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from agents import own_agent
from experiments.sweep.runs import Job, Outcome, execute, failure

Finished = Generator[tuple[Job, Outcome], None, None]

_MOST_HANDLES = 60


def in_process(jobs: Sequence[Job], progress: Callable[[float], object]) -> Finished:
    for job in jobs:
        yield job, execute(job, progress)


def in_processes(jobs: Sequence[Job], workers: int) -> Finished:
    """A pool of the standard library would lose every job in hand when one worker dies."""
    waiting = list(reversed(jobs))
    busy: dict[Connection, tuple[BaseProcess, Job]] = {}
    idle: list[tuple[Connection, BaseProcess]] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pipe, process = idle.pop() if idle else _spawn()
                busy[pipe] = process, waiting.pop()
                try:
                    pipe.send(busy[pipe][1])
                except OSError:  # it died while idle, which reading its answer will show
                    continue
            for pipe in _answered(list(busy)):
                process, job = busy[pipe]
                try:
                    outcome = pipe.recv()
                    idle.append((pipe, process))
                except (EOFError, OSError):
                    process.join()
                    outcome = failure(job, f"its process ended with code {process.exitcode}")
                del busy[pipe]
                yield job, outcome
    finally:
        for process in [each[0] for each in busy.values()] + [each[1] for each in idle]:
            process.kill()
            process.join()


def _answered(pipes: list[Connection]) -> list[Connection]:
    """Windows waits for 63 handles at most, so more are watched in turns."""
    groups = [pipes[first : first + _MOST_HANDLES] for first in range(0, len(pipes), _MOST_HANDLES)]
    timeout = None if len(groups) == 1 else 0.05
    while not (ready := [pipe for group in groups for pipe in wait(group, timeout)]):
        continue
    return [pipe for pipe in pipes if pipe in ready]


def _spawn() -> tuple[Connection, BaseProcess]:
    own_agent.forget_current_folder()
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,))
    # The worker inherits this, so a Ctrl-C during its imports prints no traceback.
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main else None
    try:
        process.start()
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
    theirs.close()
    return ours, process


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    os.dup2(2, 1)

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        while True:
            pipe.send(execute(pipe.recv()))
    except (EOFError, OSError):
        return
