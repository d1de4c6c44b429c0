"""Jobs on a Dask cluster.

A Dask worker lives on between sweeps, with all that it has imported, and a crash in it takes other
tasks along. So it only passes each job to a Python process of this sweep's own. Dask's workers
import this module, and nothing here imports a user's code or unpacks a job.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Generator, Sequence
from dataclasses import fields
from queue import Queue
from typing import TYPE_CHECKING, Any

from bm_env import InputError

if TYPE_CHECKING:
    from experiments.runs import Job, Outcome

_PATIENCE = 60  # seconds between notes that there is no worker


def on_cluster(
    jobs: Sequence["Job"], scheduler: str
) -> Generator[tuple["Job", "Outcome"], None, None]:
    """The scheduler hands a lost worker's jobs to the others."""
    try:
        from distributed import Client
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
        sweep = _Sweep(client, jobs)
        try:
            yield from sweep.run()
        finally:
            sweep.end()


class _Sweep:
    """Keeps one job in flight for each thread of the cluster, and sends each case's data once."""

    def __init__(self, client: Any, jobs: Sequence["Job"]) -> None:
        self._client, self._name = client, uuid.uuid4().hex
        self._waiting = deque(jobs)
        self._suspects: deque[Job] = deque()  # their worker died, perhaps through another job
        self._running: dict[Any, Job] = {}
        self._cases: dict[str, Any] = {}
        self._jobs_left = Counter(job.case.key for job in jobs)
        self._noted_at = float("-inf")

    def run(self) -> Generator[tuple["Job", "Outcome"], None, None]:
        from distributed import KilledWorker, wait

        from experiments.runs import Outcome

        while self._waiting or self._running or self._suspects:
            threads = self._threads()
            while self._waiting and len(self._running) < threads:
                self._submit(self._waiting.popleft())
            if self._suspects and not (self._waiting or self._running):
                self._submit(self._suspects[0])  # alone, so that it answers for itself
            if not self._running:
                time.sleep(0.5)
                continue
            try:
                done = wait(list(self._running), 1, "FIRST_COMPLETED").done
            except TimeoutError:
                continue
            for future in done:
                job = self._running.pop(future)
                alone = job in self._suspects
                if alone:
                    self._suspects.remove(job)
                try:
                    answer = future.result()
                except Exception as error:
                    if isinstance(error, KilledWorker) and not alone:
                        self._suspects.append(job)
                        continue
                    answer = f"{type(error).__name__}: {error}"
                self._jobs_left[job.case.key] -= 1
                if not self._jobs_left[job.case.key]:
                    del self._cases[job.case.key]
                yield (
                    job,
                    Outcome(error=answer) if isinstance(answer, str) else pickle.loads(answer),
                )

    def _threads(self) -> int:
        from experiments import terminal

        threads = sum(self._client.nthreads().values())
        if not threads and time.monotonic() - self._noted_at > _PATIENCE:
            self._noted_at, address = time.monotonic(), self._client.scheduler.address
            terminal.note(
                f"The scheduler has no workers. Waiting for one: start it with `dask worker "
                f"{address}`, or stop with Ctrl-C."
            )
        return threads

    def _submit(self, job: "Job") -> None:
        if job.case.key not in self._cases:  # as a task, which a lost worker cannot take along
            self._cases[job.case.key] = self._client.submit(
                bytes, pickle.dumps(job.case), pure=False
            )
        rest = pickle.dumps(
            {field.name: getattr(job, field.name) for field in fields(job)} | {"case": None}
        )
        future = self._client.submit(
            _pass_on, self._name, self._cases[job.case.key], rest, pure=False
        )
        self._running[future] = job

    def end(self) -> None:
        try:
            self._client.cancel(list(self._running))
            self._client.run(_stop_processes, self._name, on_error="ignore")
        except OSError:  # the scheduler is gone
            return


# On a worker: the processes of each sweep, by the thread that feeds them.
_PROCESSES: dict[tuple[str, int], "subprocess.Popen[bytes]"] = {}


def _pass_on(sweep: str, case: bytes, job: bytes) -> bytes | str:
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


def _stop_processes(sweep: str) -> None:
    for key, process in _PROCESSES.copy().items():
        if key[0] == sweep:
            process.kill()  # the thread that feeds it, or the next sweep, clears it away


# The worker's own path comes last, and without a folder whose `agents` would hide ours.
_CHILD = """
import os, sys
sys.path += [at for at in sys.argv[1:] if not os.path.isfile(f"{at or '.'}/agents/__init__.py")]
from experiments.cluster import serve
serve()
"""


def serve() -> None:
    """In a sweep's own process: run the jobs that come on standard input."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what an agent prints must not get among the answers
    from experiments.runs import Job, execute

    jobs: Queue[tuple[bytes, bytes]] = Queue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(requests))
        finally:
            os._exit(1)  # the worker is gone, so nobody waits for the job in hand

    threading.Thread(target=listen, daemon=True).start()
    while True:
        case, rest = jobs.get()
        job = Job(**pickle.loads(rest) | {"case": pickle.loads(case)})
        pickle.dump(pickle.dumps(execute(job)), answers)
        answers.flush()
