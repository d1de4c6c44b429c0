"""Exported sets, under Minari's own tools."""

import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, SPAIN

import bm_env
import solvers
from agents.training import train
from bm_env import InputError, InputWarning
from experiments.sweep import logging_policy

minari = pytest.importorskip("minari")


@pytest.fixture(autouse=True)
def sets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "sets"))
    return tmp_path / "sets"


@pytest.mark.parametrize("name", ["random:3", "random:8", "random:14"])
def test_minaris_score_is_the_gain_captured_from_entry(name):
    scenario = bm_env.load_scenario(name)
    log = solvers.record(scenario, "rule", steps=30)
    bm_env.to_minari(log, "mine/log-v0")
    dataset = minari.load_dataset("mine/log-v0")
    grade = solvers.grade(scenario, "rule")
    score = minari.get_normalized_score(dataset, -grade.values[scenario.scale.entry])
    assert score == pytest.approx(grade.gain_captured_from_entry)
    env = dataset.recover_environment()
    assert env.unwrapped.scenario.to_dict() == scenario.to_dict()
    assert dataset.observation_space == env.observation_space == bm_env.Observer(scenario).space
    assert scenario.driver.horizon or log.discount**env.spec.max_episode_steps <= 1e-6


def test_combined_sets_are_read_back_even_without_their_parts():
    logs = [solvers.record(SPAIN, "rule", steps=300, epsilon=0.2, seed=seed) for seed in (0, 1)]
    names = "mine/part-v0", "mine/part-v1"
    for log, name in zip(logs, names, strict=True):
        bm_env.to_minari(log, name)
    minari.combine_datasets([*map(minari.load_dataset, names)], "mine/both-v0")
    for name in names:
        minari.delete_dataset(name)
    both, pooled = bm_env.from_minari("mine/both-v0"), bm_env.concatenate_logs(logs)
    for name in "observations", "rewards", "probabilities", "losses", "fingerprint", "discount":
        assert np.array_equal(getattr(both, name), getattr(pooled, name))


def test_a_log_of_the_offline_track_tells_nothing_of_its_scenario(sets):
    log = logging_policy.log(SPAIN, 50, 0)
    assert not (log.source or log.fingerprint or log.definition)
    for name in "mine/part-v0", "mine/part-v1":
        with pytest.warns(InputWarning, match="no environment"):
            bm_env.to_minari(replace(log, probabilities=None), name)
    parts = [minari.load_dataset(f"mine/part-v{version}") for version in (0, 1)]
    assert parts[0].env_spec is None and "ref_max_score" not in parts[0].storage.metadata
    minari.combine_datasets(parts, "mine/both-v0")
    both = bm_env.from_minari("mine/both-v0")
    assert len(both) == 100 and both.probabilities is None
    bm_env.to_minari(log, "mine/told-v0", scenario=SPAIN)
    assert (
        minari.load_dataset("mine/told-v0").recover_environment().unwrapped.scenario.name == "spain"
    )

    def learn(log, seed):
        assert not log.definition
        return [0] * 5

    train(learn, SPAIN, track="offline", log=solvers.record(SPAIN, "rule", steps=5))


def test_a_python_utility_cannot_be_exported():
    log = solvers.record(SPAIN.replace(utility=lambda x: -np.exp(-x / 500)), "always", steps=5)
    with pytest.warns(InputWarning, match="Python function"):
        bm_env.to_minari(log, "mine/log-v0")


@pytest.mark.parametrize("name", ["mine/spain", "a/spain-v0", "new one-v0", "../up-v0", "", 3])
def test_a_refused_id_leaves_nothing(sets, name):
    log = solvers.record(SPAIN, "rule", steps=5)
    bm_env.to_minari(log, "mine/kept-v0")
    before = sorted(sets.parent.rglob("*"))
    for refused in name, "mine/kept-v0":
        with pytest.raises(InputError, match="new id"):
            bm_env.to_minari(log, refused)
    assert sorted(sets.parent.rglob("*")) == before
    assert list(minari.list_local_datasets()) == ["mine/kept-v0"]


def test_an_interrupted_export_leaves_nothing(sets, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("minari.data_collector.EpisodeBuffer", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bm_env.to_minari(solvers.record(SPAIN, "rule", steps=5), "mine/log-v0")
    assert not list(sets.iterdir())


@pytest.mark.slow
@pytest.mark.skipif("D3RLPY_PYTHON" not in os.environ, reason="make test-d3rlpy runs it")
def test_d3rlpy_learns_from_an_exported_set(tmp_path):
    import torch

    scenario = "BonusMalusSwitzerlandFrequent-v0"
    bm_env.to_minari(solvers.record(scenario, "logging", steps=50_000), "mine/swiss-v0")
    script, saved = ROOT / "examples/d3rlpy_learner.py", tmp_path / "policy.pt"
    python = os.path.abspath(os.environ["D3RLPY_PYTHON"])
    subprocess.run([python, script, "mine/swiss-v0", saved], check=True, cwd=tmp_path)
    network = torch.jit.load(saved)
    grade = solvers.grade(scenario, lambda x: network(torch.as_tensor(x)), observation="one-hot")
    assert grade.gain_captured > 0.5
