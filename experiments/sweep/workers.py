"""Jobs in this process or in local ones. Workers write no file."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from experiments import relay
from experiments.sweep.runs import Job, Outcome, execute, failure

Finished = Generator[tuple[Job, Outcome], None, None]


def in_process(jobs: Sequence[Job], progress: Callable[[float], object]) -> Finished:
    for job in jobs:
        yield job, execute(job, progress)


def in_processes(jobs: Sequence[Job], workers: int) -> Finished:
    """Run jobs in local processes. A standard pool loses all running jobs if a worker dies."""
    waiting = list(reversed(jobs))
    busy: dict[Future[Outcome], tuple[relay.Process, Job]] = {}
    idle: list[relay.Process] = []
    threads = ThreadPoolExecutor(workers)
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                process, job = idle.pop() if idle else relay.Process(), waiting.pop()
                busy[threads.submit(process.call, execute, job)] = process, job
            for future in wait(busy, 1, FIRST_COMPLETED).done:  # Windows hears no Ctrl-C in a wait
                process, job = busy.pop(future)
                try:
                    outcome = future.result()
                    idle.append(process)
                except relay.Ended as error:
                    outcome = failure(job, str(error))
                yield job, outcome
    finally:
        for process, _ in busy.values():
            process.kill()
        threads.shutdown()
        for process in [*idle, *(process for process, _ in busy.values())]:
            process.stop()
