"""Where jobs run: in this process, in local ones, or on a Dask cluster. Workers write no file."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import wait
from typing import Any

from bm_env import InputError
from experiments.runs import Job, Outcome, execute

Finished = Generator[tuple[Job, Outcome], None, None]


def in_process(jobs: Sequence[Job], progress: Callable[[float], object]) -> Finished:
    for job in jobs:
        yield job, execute(job, progress)


def in_processes(jobs: Sequence[Job], workers: int) -> Finished:
    """A pool of the standard library would lose every job in hand when one worker dies."""
    waiting = list(reversed(jobs))
    busy: dict[Any, tuple[Any, Job]] = {}
    idle: list[tuple[Any, Any]] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pipe, process = idle.pop() if idle else _spawn()
                busy[pipe] = process, waiting.pop()
                try:
                    pipe.send(busy[pipe][1])
                except OSError:  # it died while idle, which reading its answer will show
                    continue
            answered: list[Any] = wait(list(busy))
            for pipe in answered:
                process, job = busy[pipe]
                try:
                    outcome = pipe.recv()
                    idle.append((pipe, process))
                except (EOFError, OSError):
                    process.join()
                    outcome = Outcome(error=f"its process ended with code {process.exitcode}")
                del busy[pipe]
                yield job, outcome
    finally:
        for process in [each[0] for each in busy.values()] + [each[1] for each in idle]:
            process.kill()
            process.join()


def _spawn() -> tuple[Any, Any]:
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


def _serve(pipe: Any) -> None:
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


def on_cluster(jobs: Sequence[Job], scheduler: str) -> Finished:
    """The scheduler hands a lost worker's jobs to the others."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In the bm-env folder run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler` "
            "and give the address that it prints."
        ) from None
    with client:
        futures = {client.submit(execute, job, pure=False): job for job in jobs}
        for future in as_completed(list(futures)):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that kills each worker it is given to
                outcome = Outcome(error=f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome
            future.release()
