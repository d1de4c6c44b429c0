"""What a release promises: seeded episodes stay the same, and stored files still open."""

import json
import re
import shutil
from collections import defaultdict

import gymnasium
import numpy as np
import pytest
from helpers import DATA, NEEDS_SB3, ROOT

import bm_env
import solvers
from agents.benchmark_tracks.own_function import PACKAGES
from agents.training import load_policy
from bm_env.scenario.ids import IDS
from experiments.folder import load_results

STORED = DATA / "format_1"


def fingerprint(name):
    """Sums over seeded episodes, weighted so that their order counts."""
    sums = []
    for options in ({}, {"observation": "compact", "exploring_starts": True}):
        env, envs = gymnasium.make(name, **options), gymnasium.make_vec(name, 16, **options)
        env.reset(seed=1)
        envs.reset(seed=1)
        single = vector = np.zeros(2)
        for step in range(1, 1200):
            seen, reward, terminated, truncated, _ = env.step(step % 2)
            single = single + step * np.array([seen @ np.arange(seen.size), reward])
            if terminated or truncated:
                env.reset()
            seen, rewards, *_ = envs.step((np.arange(16) + step) % 2)
            columns = np.column_stack([seen @ np.arange(seen.shape[1]), rewards])
            vector = vector + step * np.arange(1, 17) @ columns
        sums += [*single, *vector]
    return sums


@pytest.mark.parametrize("name", IDS)
def test_seeded_episodes_never_change(name):
    pinned = json.loads((DATA / "seeded_episodes.json").read_text())
    np.testing.assert_allclose(fingerprint(name), pinned[name], rtol=1e-8)


@NEEDS_SB3
def test_a_scenario_and_policies_of_format_1_get_their_stored_grades():
    results = load_results(STORED / "results")
    scenario = bm_env.load_scenario(STORED / "scenario.toml")
    for source in (scenario, results["scenarios"][0]["definition"]):
        np.testing.assert_allclose(
            solvers.solve(source).barriers, results["scenarios"][0]["barriers"]
        )
    assert [run["policy"].split(".")[1] for run in results["runs"]] == ["json", "npz", "zip"]
    for run in results["runs"]:
        policy = load_policy(STORED / "results" / run["policy"], scenario)
        assert solvers.grade(scenario, policy).regret == pytest.approx(run["regret"], rel=1e-3)


@pytest.mark.slow
@NEEDS_SB3
@pytest.mark.usefixtures("blank_pictures")
def test_a_result_folder_of_format_1_resumes(cli, tmp_path):
    shutil.copytree(STORED, tmp_path / "copy")
    assert "Resuming" in cli("run", "copy/experiment.toml", "--out", "copy/results")[1]
    # If a recipe has changed since, its run is made anew and the stored results are set aside.
    earlier = tmp_path / "copy/results/earlier/1"
    kept = load_results(earlier if earlier.exists() else tmp_path / "copy/results")
    assert kept["runs"] == load_results(STORED / "results")["runs"]


@NEEDS_SB3
@pytest.mark.parametrize("name", ["dqn", "ppo", "a2c", "barrier-dqn"])
def test_a_model_of_release_1_2_gets_its_stored_grade(name):
    regrets = json.loads((DATA / "release_1.2.0/regrets.json").read_text())
    model = load_policy(DATA / f"release_1.2.0/{name}.zip", "spain")
    assert solvers.grade("spain", model).regret == pytest.approx(regrets[name], rel=1e-3)


@pytest.mark.parametrize("name", ["lspi", "model-based"])
@pytest.mark.usefixtures("blank_pictures")
def test_a_folder_of_lspi_resumes_under_either_name(name, cli):
    shutil.copytree(DATA / "release_1.2.0/folder", "out")
    (stored,) = load_results("out")["runs"]
    (run,) = cli("compare", "spain", "--agent", name, "--steps", 2000, "--out", "out", "--json")[
        "runs"
    ]
    assert run == stored | {"agent": name, "label": name}


def test_no_two_types_share_a_name():
    homes = defaultdict(list)
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        for name in re.findall(r"^class _?(\w+)|^_?([A-Z][a-z]\w*) = ", source, re.MULTILINE):
            homes["".join(name)].append(path.name)
    assert len(homes) > 200 and not {name: x for name, x in homes.items() if len(x) > 1}


def test_we_overwrite_no_file_of_openai_agents():
    theirs = "__init__ agent run result models memory util testing tool items usage version py"
    assert not {path.name.split(".")[0] for path in ROOT.glob("agents/*")} & set(theirs.split())
