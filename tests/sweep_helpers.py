"""Projects and clusters for the tests of sweeps."""

import contextlib

import pytest


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def agent(body):
    return f"import os\ndef learn(scenario, seed, steps):\n    {body}\n"


def experiment(name, seeds=1, scenario="spain"):
    return f'scenarios = ["{scenario}"]\nagents = ["{name}:learn"]\nseeds = {seeds}'


@contextlib.contextmanager
def cluster(folder, count):
    distributed = pytest.importorskip("distributed")
    with contextlib.chdir(folder):
        local = distributed.LocalCluster(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
    with local, distributed.Client(local, set_as_default=False) as client:
        yield client
