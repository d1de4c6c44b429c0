import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from helpers import SPAIN, assert_chi_square
from numpy.testing import assert_allclose
from scipy import stats

import bm_env
import solvers
from bm_env import InputError, Observer, load_scenario
from bm_env.scenario.ids import IDS
from bm_env.scenario.presets import PRESETS

ID = "bm_env:BonusMalus-v0"
BUSY = SPAIN.replace(frequency=1.0)
VARIED = [
    BUSY,
    BUSY.replace(losses=stats.lognorm(1, scale=500), horizon=4),
    BUSY.replace(horizon=5, prior_strength=2),
    load_scenario("morocco").replace(frequency=3.0, periods=3),
]


def play(env, steps=40):
    return [env.step(step % 2) for step in range(steps)]


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("layout", ["one-hot", "compact"])
def test_the_checker_passes_with_warnings_as_errors(name, layout):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(name, observation=layout).unwrapped)


def test_a_fresh_interpreter_builds_it_and_loads_nothing_heavy():
    code = f"""
import sys, gymnasium
gymnasium.make({ID!r}).reset()
import solvers
solvers.solve("spain")
assert not {{"torch", "matplotlib", "pandas", "numba", "agents", "experiments"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


@pytest.mark.slow
def test_a_users_own_agents_folder_does_no_harm(tmp_path):
    for name in ("agents", "experiments"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit(1)")
    code = "import bm_env, solvers; solvers.sample('spain', n=5)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)


def test_actions():
    outcomes = []
    for action in (1, np.int64(1), np.int8(1), np.array(1), True):
        env = gymnasium.make(ID, scenario=BUSY)
        env.reset(seed=3)
        outcomes.append([env.step(action) for _ in range(10)])
    assert all(data_equivalence(outcomes[0], other) for other in outcomes)
    envs = gymnasium.make_vec(ID, 2)
    envs.reset()
    for action in (2, -1, 0.5, "1", None, [1, 1]):
        with pytest.raises(InputError, match="action"):
            env.step(action)
        with pytest.raises(InputError, match="action"):
            envs.step([0, 1, 0] if action == [1, 1] else [0, action])


def test_a_step_by_hand():
    env = gymnasium.make(ID, scenario=SPAIN.replace(probability=1, losses=[210], deductibles=21))
    observation, info = env.reset(options={"class": 2})
    assert info == {"class": 2, "loss": 210} and observation[:6].tolist() == [0, 0, 1, 0, 0, 1]
    assert env.step(0)[1:] == (pytest.approx(-90 - 200), False, False, {"class": 1, "loss": 210})
    assert env.step(1)[1:] == (pytest.approx(-80 - 20), False, False, {"class": 4, "loss": 210})
    env = gymnasium.make(ID, scenario=SPAIN.replace(frequency=0))
    assert env.reset()[1]["class"] == 4
    assert env.step(1)[4]["class"] == 3  # reporting no loss is holding
    for options in ({"class": 5}, {"class": "1"}, {"clas": 1}):
        with pytest.raises(InputError, match="class"):
            env.reset(options=options)


@pytest.mark.parametrize("scenario", VARIED[:2])
def test_the_global_generator_is_neither_used_nor_disturbed(scenario):
    runs = []
    for disturbance in (1, 2):
        np.random.seed(disturbance)  # noqa: NPY002
        env = gymnasium.make(ID, scenario=scenario)
        runs.append([env.reset(seed=0), *play(env, 4)])
        assert np.random.random() == np.random.RandomState(disturbance).random()  # noqa: NPY002
    assert data_equivalence(*runs, exact=True)


def test_what_a_caller_keeps_or_changes_is_their_own():
    envs, twin = (gymnasium.make_vec(ID, 8, scenario=BUSY, max_episode_steps=3) for _ in range(2))
    env = gymnasium.make(ID, scenario=BUSY)
    kept = [envs.reset(seed=0), env.reset(seed=0)]
    copies, spoiled = copy.deepcopy(kept), twin.reset(seed=0)
    for _ in range(12):
        for array in (*spoiled[:-1], *spoiled[-1].values()):
            array[...] = 0
        kept += [envs.step(np.ones(8, int)), env.step(1)]
        copies += copy.deepcopy(kept[-2:])
        spoiled = twin.step(np.ones(8, int))
        assert data_equivalence(spoiled, kept[-2], exact=True)
    assert data_equivalence(kept, copies, exact=True)


@pytest.mark.parametrize("losses", [bm_env.Gamma(0.001, 1), bm_env.Lomax(0.002, 1e50), [1e99]])
@pytest.mark.parametrize("aversion", [0, 0.5])
def test_tiny_and_huge_losses_stay_inside_the_space(losses, aversion):
    scenario = BUSY.replace(losses=losses, risk_aversion=aversion)
    envs = gymnasium.make_vec(ID, 2000, scenario=scenario)
    envs.reset(seed=0)
    observations, rewards, *_ = envs.step(np.zeros(2000, int))
    assert observations in envs.observation_space
    assert np.isfinite(rewards.astype(np.float32 if aversion else float)).all()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_taken_mid_episode_goes_on_identically(clone):
    env = gymnasium.make(ID, scenario=VARIED[3])
    env.reset(seed=0)
    play(env, 7)
    twin = clone(env)
    assert data_equivalence(play(env), play(twin), exact=True)
    envs = gymnasium.make_vec(ID, 3, scenario=VARIED[2])
    envs.reset(seed=0)
    envs.step([0, 1, 1])
    runs = [[each.step([1, 0, 1]) for _ in range(9)] for each in (clone(envs), envs)]
    assert data_equivalence(*runs, exact=True)


@pytest.mark.parametrize("scenario", VARIED)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("exploring", [False, True])
def test_one_vector_copy_is_the_single_environment(scenario, mode, exploring):
    options = {"scenario": scenario, "max_episode_steps": 7, "exploring_starts": exploring}
    native = bm_env.VectorShapedReward(gymnasium.make_vec(ID, 1, autoreset_mode=mode, **options))
    looped = gymnasium.vector.SyncVectorEnv(
        [lambda: bm_env.ShapedReward(gymnasium.make(ID, **options))], autoreset_mode=mode
    )
    assert native.metadata["autoreset_mode"] is mode
    assert data_equivalence(native.reset(seed=5)[0], looped.reset(seed=5)[0], exact=True)
    for action in np.random.default_rng(0).integers(2, size=(150, 1)):
        ours, theirs = native.step(action), looped.step(action)
        for first, second in zip(ours[:4], theirs[:4], strict=True):
            assert (first == second).all()
        for key in ("class", "loss"):
            assert ours[4][key] == theirs[4][key]
        if "final_obs" in theirs[4]:
            assert (ours[4]["final_obs"][0] == theirs[4]["final_obs"][0]).all()


def test_endless_contracts_are_truncated_and_finite_ones_terminate():
    envs = gymnasium.make_vec(ID, 2)
    envs.reset(seed=0)
    flags = np.array([envs.step([0, 1])[2:4] for _ in range(1001)])
    assert not flags[:, 0].any() and flags[:, 1, 0].nonzero()[0].tolist() == [999]
    env = gymnasium.make(ID, scenario=SPAIN.replace(horizon=2, periods=3))
    env.reset(seed=0)
    assert [step[2:4] for step in play(env, 6)] == [(False, False)] * 5 + [(True, False)]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


def test_a_contract_longer_than_the_time_limit_is_not_cut_in_silence():
    scenario = SPAIN.replace(horizon=100, periods=12)
    with pytest.warns(bm_env.InputWarning, match="max_episode_steps=1200"):
        gymnasium.make_vec(ID, 2, scenario=scenario)
    env = gymnasium.make(ID, scenario=scenario)
    env.reset()
    play(env, 1000)
    with pytest.warns(bm_env.InputWarning, match="max_episode_steps=1200"):
        env.reset()


@pytest.mark.parametrize("scenario", [*VARIED, BUSY.replace(periods=5, horizon=2)])
@pytest.mark.parametrize("layout", ["one-hot", "compact"])
def test_observations_decode_and_encode(scenario, layout):
    envs = gymnasium.make_vec(ID, 500, scenario=scenario, observation=layout, exploring_starts=True)
    observations, info = envs.reset(seed=0)
    observer = Observer(scenario, layout)
    seen = observer.decode(observations)
    assert (seen.class_index == info["class"]).all()
    assert_allclose(seen.loss, info["loss"], rtol=1e-6)
    parts = {key: value for key, value in vars(seen).items() if value is not None}
    assert_allclose(observer.encode(**parts | {"kind": seen.kind.clip(0)}), observations, rtol=1e-6)
    with pytest.raises(InputError, match="cannot arise"):
        observer.encode(99, 1.0)


def test_continuous_time_has_no_environment():
    with pytest.raises(InputError, match="whole periods"):
        gymnasium.make(ID, scenario=SPAIN.replace(periods="continuous"))


def test_labels_are_only_shown():
    scale = bm_env.Scale.from_table([50, 100], [["M", "1A"], ["M", "1A"]], classes=["M", "1A"])
    env = gymnasium.make(ID, scenario=SPAIN.replace(scale=scale, frequency=0), render_mode="ansi")
    assert env.reset()[1]["class"] == 1
    assert env.render() == "class 1A, premium 100.00: no accident\n"


def test_exploring_starts_leave_later_losses_alone():
    envs = gymnasium.make_vec(ID, 100_000, exploring_starts=True)
    first, second = envs.reset(seed=0)[1], envs.step(np.zeros(100_000, int))[4]
    assert stats.chisquare(np.bincount(first["class"])).pvalue > 1e-3
    assert np.mean((first["loss"] > 0) & (first["loss"] < 200)) > 0.75
    assert stats.kstest(second["loss"][second["loss"] > 0], "expon", (0, 993)).pvalue > 1e-3
    assert np.mean(second["loss"] > 0) == pytest.approx(SPAIN.accidents.per_year, abs=0.003)


def test_without_the_potential_rewards_are_only_centred_and_scaled():
    scenario = BUSY.replace(losses=bm_env.Exponential(20))
    bare = gymnasium.make(ID, scenario=scenario)
    scaled = bm_env.ShapedReward(gymnasium.make(ID, scenario=scenario), potential=False)
    bare.reset(seed=0), scaled.reset(seed=0)
    raw, wrapped = (np.array([step[1] for step in play(env)]) for env in (bare, scaled))
    stake = (30 + 30 / 1.05 + 20 / 1.05**2 + 10 / 1.05**3) / 1.05
    assert_allclose(wrapped, (raw + 88) / (2 * stake), atol=1e-12)


@pytest.mark.parametrize("name", PRESETS)
def test_shaping_caps_rewards_only_far_above_the_barriers(name):
    """So shaping, which otherwise shifts every policy's value alike, leaves the optimum alone."""
    solution = solvers.solve(name)
    options = {"scenario": name, "exploring_starts": True, "observation": "compact"}
    envs = bm_env.VectorShapedReward(gymnasium.make_vec(ID, 20_000, **options))
    observations, info = envs.reset(seed=0)
    actions = solution.predict(observations)[0]
    rewards = envs.step(actions)[1]
    assert_allclose(rewards[info["loss"] == 0], 0, atol=1e-9)
    assert -1 < rewards.min() < -0.2  # the cap is at -2


@pytest.mark.parametrize("horizon", [None, 3])
def test_weighted_starts_are_half_where_claim_free_drivers_are(horizon):
    scenario = SPAIN.replace(horizon=horizon)
    envs = gymnasium.make_vec(
        "BonusMalus-v0", 500_000, scenario=scenario, exploring_starts="weighted"
    )
    time = np.zeros(5)
    for start in range(5):
        for year in range(horizon or 500):
            time[max(start - year, 0)] += 1.05**-year
    counts = np.bincount(envs.reset(seed=0)[1]["class"])
    assert_chi_square(counts, (time / time.sum() + 1 / 5) / 2)
