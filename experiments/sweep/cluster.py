"""Jobs on a Dask cluster. Each worker passes them on to a child process of its own."""

import pickle
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

from bm_env import InputError
from experiments import child_process
from experiments.output import terminal
from experiments.own_code import OwnCode
from experiments.sweep.jobs import Case, Job, Outcome, execute, failure
from experiments.sweep.workers import Outcomes

_NOTE_INTERVAL = 60  # seconds between notes that there is no worker


def on_cluster(jobs: Sequence[Job], scheduler: str) -> Outcomes:
    """Run jobs on a Dask cluster. The scheduler hands a lost worker's jobs to the others."""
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
        sweep = _ClusterSweep(client, jobs)
        try:
            yield from sweep.run()
        finally:
            sweep.end()


class _ClusterSweep:
    """Keeps one job in flight for each thread of the cluster, and sends data and code once."""

    def __init__(self, client: Any, jobs: Sequence[Job]) -> None:
        self._client = client
        self._name = uuid.uuid4().hex
        self._waiting = deque(jobs)
        self._suspects: deque[Job] = deque()  # their worker died, perhaps through another job
        self._running: dict[Any, Job] = {}
        self._cases: dict[str, Any] = {}
        self._codes: dict[str, Any] = {}
        self._jobs_left = Counter(job.case.key for job in jobs)
        self._noted_at = float("-inf")

    def run(self) -> Outcomes:
        from distributed import KilledWorker, wait

        while self._waiting or self._running or self._suspects:
            threads = self._threads()
            while self._waiting and len(self._running) < threads:
                self._submit(self._waiting.popleft())
            if self._suspects and not (self._waiting or self._running):
                self._submit(self._suspects[0])  # alone, so a crash is known to be its own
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
                    failure(job, answer) if isinstance(answer, str) else pickle.loads(answer),
                )

    def _threads(self) -> int:
        threads = sum(self._client.nthreads().values())
        if not threads and time.monotonic() - self._noted_at > _NOTE_INTERVAL:
            self._noted_at = time.monotonic()
            address = self._client.scheduler.address
            terminal.note(
                f"The scheduler has no workers. Waiting for one: start it with `dask worker "
                f"{address}`, or stop with Ctrl-C."
            )
        return threads

    def _submit(self, job: Job) -> None:
        if job.case.key not in self._cases:
            self._cases[job.case.key] = self._send(job.case)
        if job.agent not in self._codes:
            self._codes[job.agent] = self._send(job.code and job.code.with_source())
        own = {field.name: getattr(job, field.name) for field in fields(job)}
        del own["case"], own["code"]  # the case and the code are sent once for many jobs
        rest = partial(type(job), **own)
        future = self._client.submit(
            child_process.pass_on,
            self._name,
            pickle.dumps(_execute),
            self._cases[job.case.key],
            self._codes[job.agent],
            pickle.dumps(rest),
            pure=False,
        )
        self._running[future] = job

    def _send(self, content: object) -> Any:
        """Send `content` as a task, which Dask can recompute if a worker is lost."""
        return self._client.submit(bytes, pickle.dumps(content), pure=False)

    def end(self) -> None:
        try:
            self._client.cancel(list(self._running))
            self._client.run(child_process.stop_processes, self._name, on_error="ignore")
        except OSError:  # the scheduler is gone
            return


def _execute(case: Case, code: OwnCode | None, rest: Callable[..., Job]) -> Outcome:
    return execute(rest(case=case, code=code))
