"""A log's files, Minari's data sets, and the checks on a log."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from helpers import ROOT, SPAIN

import bm_env
import solvers
from agents.training import train
from bm_env import InputError

NAMES = "observations actions rewards next_observations terminated truncated probabilities losses"


def assert_same(one, other):
    for name in NAMES.split():
        assert getattr(one, name).dtype == getattr(other, name).dtype
        assert np.array_equal(getattr(one, name), getattr(other, name)), name
    for name in "discount", "columns", "source", "fingerprint", "definition", "loss_unit":
        assert getattr(one, name) == getattr(other, name)


@pytest.mark.parametrize("name", ["morocco", "france", "spain_unknown_risk"])
def test_a_log_goes_to_files_and_to_minari_and_back(name, tmp_path, monkeypatch):
    monkeypatch.setattr("bm_env.logs.log._CHUNK", 20_000)
    log = solvers.record(name, "rule", steps=700, epsilon=0.5)
    bm_env.write_log(log, tmp_path / "log.npz")
    assert_same(log, bm_env.read_log(tmp_path / "log.npz"))
    with np.load(tmp_path / "log.npz", allow_pickle=False) as file:
        assert all(np.array_equal(file[key], getattr(log, key)) for key in NAMES.split())
        assert (file["format"], file["discount"]) == (1, log.discount)
    pytest.importorskip("pyarrow")
    bm_env.write_log(log, tmp_path / "log.parquet")
    assert_same(log, bm_env.read_log(tmp_path / "log.parquet"))
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    bm_env.to_minari(log, "mine/log-v0")
    assert minari.load_dataset("mine/log-v0").total_steps == 700
    assert_same(log, bm_env.from_minari("mine/log-v0"))
    with pytest.raises(InputError, match="new id"):
        bm_env.to_minari(log, "mine/log-v0")


def test_a_stored_log_of_format_1_opens():
    log = bm_env.read_log(ROOT / "tests/data/format_1/log.npz")
    assert len(log) == 50 and log.terminated.sum() == 2 and log.rewards[0] <= -100


def test_refusals(tmp_path):
    log, path = solvers.record(SPAIN, "always", steps=10), tmp_path / "log.npz"
    bm_env.write_log(log, path)
    arrays = dict(np.load(path))
    for change, message in [
        ({"format": 2}, "Upgrade"),
        ({"actions": np.array([print] * 10)}, "damaged"),
        ({"rewards": np.zeros(9)}, "shape"),
        ({"probabilities": np.zeros(10)}, "probability"),
        ({"observations": np.zeros((10, 7))}, "one-hot"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=message):
            bm_env.read_log(path)
    with pytest.raises(InputError, match="memory"):
        solvers.record("france", "always", steps=10**11)
    with pytest.raises(InputError, match="probability of each action"):
        solvers.record(SPAIN, lambda x: np.random.default_rng().integers(2, size=len(x)), steps=10)
    with pytest.raises(InputError, match="needs a log"):
        train("lspi", SPAIN, track="offline")
    with pytest.raises(InputError, match=r"'class': 5.* in the log, and .*'class': 7"):
        train("lspi", "brazil", track="offline", log=log)
    with pytest.raises(InputError, match="last step"):
        dataclasses.replace(log, truncated=np.zeros(10, bool))


def test_a_log_edited_in_pandas_is_read_only_if_its_episodes_are_whole(tmp_path):
    pandas, path = pytest.importorskip("pandas"), tmp_path / "log.parquet"
    log = solvers.record(SPAIN, "rule", steps=2000, epsilon=0.3)
    bm_env.write_log(log, path)
    frame = pandas.read_parquet(path)

    def through_file(edited):
        edited.to_parquet(path)
        return bm_env.read_log(path)

    assert_same(log, through_file(frame))
    later = through_file(frame.iloc[log.starts[2] :])
    assert np.array_equal(later.rewards, log.rewards[log.starts[2] :])
    for edited, message in [
        (frame[(frame.losses > 0) | frame.truncated], "does not follow"),
        (frame.sort_values("truncated", kind="stable"), "does not follow"),
        (frame.sample(frac=1, random_state=0), "does not follow"),
        (frame.iloc[100:], "same class"),
        (frame.head(1000), "Set truncated"),
        (frame.head(0), "no steps"),
        (frame.drop(columns="probabilities"), "lacks probabilities"),
        (pandas.DataFrame(frame.drop(columns="origin").to_dict("list")), "attrs"),
    ]:
        with pytest.raises(InputError, match=message):
            through_file(edited)
    with pytest.raises(InputError, match="Give a Log"):
        bm_env.write_log(frame, path)


def test_parquet_logs_concatenated_in_pandas_are_read_back(tmp_path):
    pandas, path = pytest.importorskip("pandas"), tmp_path / "log.parquet"

    def frame(log):
        bm_env.write_log(log, path)
        return pandas.read_parquet(path)

    def concatenated(frames):
        pandas.concat(frames).to_parquet(path)
        return bm_env.read_log(path)

    logs = [solvers.record(SPAIN, "rule", steps=600, epsilon=0.3, seed=seed) for seed in (0, 1)]
    assert_same(concatenated([*map(frame, logs)]), bm_env.concatenate_logs(logs))
    assert len(concatenated([frame(log).iloc[284:] for log in logs])) == 632
    other = solvers.record(SPAIN.replace(frequency=0.3), "rule", steps=600)
    with pytest.raises(InputError, match="not of one scenario"):
        concatenated([frame(logs[0]), frame(other).iloc[284:]])


def test_a_file_that_numpy_saved_again_is_read(tmp_path):
    log, path = solvers.record(SPAIN, "rule", steps=50, epsilon=0.3), tmp_path / "log.npz"
    bm_env.write_log(log, path)
    changes = {"observations": np.asfortranarray(log.observations), "actions": log.actions * 1.0}
    np.savez(
        path,
        **dict(np.load(path))
        | changes
        | {"next_observations": log.next_observations.astype(">f8")},
    )
    assert_same(log, bm_env.read_log(path))


def test_reading_takes_memory_in_proportion_to_the_packed_log(tmp_path, monkeypatch):
    monkeypatch.setattr("bm_env.logs.log._CHUNK", 50_000)
    log = solvers.record("france", "rule", steps=20_000)
    bm_env.write_log(log, tmp_path / "log.npz")
    # This is the least memory with which the log could be recorded.
    monkeypatch.setattr("bm_env.logs.packing._total_memory", lambda: 4 * 58 * len(log))
    tracemalloc.start()
    read = bm_env.read_log(tmp_path / "log.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(read.packed, log.packed) and peak < 4 * len(log) * log.size / 5
    with pytest.raises(InputError, match="memory"):
        solvers.record("france", "rule", steps=20_001)
