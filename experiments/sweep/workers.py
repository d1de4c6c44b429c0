"""Jobs in this process or in local ones. Workers write no file."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from experiments import child_process
from experiments.sweep.jobs import Job, Outcome, execute, failure

Outcomes = Generator[tuple[Job, Outcome], None, None]


def in_process(jobs: Sequence[Job], progress: Callable[[float], object]) -> Outcomes:
    for job in jobs:
        yield job, execute(job, progress)


def in_processes(jobs: Sequence[Job], workers: int) -> Outcomes:
    """Run jobs in local processes. A standard pool loses all running jobs if a worker dies."""
    waiting = list(reversed(jobs))
    busy: dict[Future[Outcome], tuple[child_process.Process, Job]] = {}
    idle: list[child_process.Process] = []
    threads = ThreadPoolExecutor(workers)
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                process = idle.pop() if idle else child_process.Process()
                job = waiting.pop()
                busy[threads.submit(process.call, execute, job)] = process, job
            for future in wait(busy, 1, FIRST_COMPLETED).done:  # Windows ignores Ctrl-C in a wait
                process, job = busy.pop(future)
                try:
                    outcome = future.result()
                    idle.append(process)
                except child_process.Ended as error:
                    outcome = failure(job, str(error))
                yield job, outcome
    finally:
        for process, _ in busy.values():
            process.kill()
        threads.shutdown()
        for process in [*idle, *(process for process, _ in busy.values())]:
            process.stop()
