"""The environments do what Gymnasium's own do."""

import copy

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from helpers import DATA, SPAIN
from scipy import stats

import bm_env
from bm_env import InputError, InputWarning

ID = "BonusMalus-v0"
BUSY = SPAIN.replace(frequency=1.0)


@pytest.mark.parametrize("vector", [False, True])
def test_a_new_generator_is_a_new_future(vector):
    def future(env, seed=None):
        env = copy.deepcopy(env)
        if seed is not None:
            env.np_random = np.random.default_rng(seed)
        return tuple(np.ravel([env.step([1, 1] if vector else 1)[4]["loss"] for _ in range(100)]))

    real, other = (gymnasium.make_vec(ID, 2) if vector else gymnasium.make(ID) for _ in range(2))
    for seed, env in enumerate((real, other)):
        env.reset(seed=seed)
        env.step([1, 1] if vector else 1)
    futures = {future(real, seed) for seed in range(20)}
    assert len(futures) == 20 and future(real) not in futures
    assert future(real, 5) == future(other, 5)


def test_shaping_is_the_same_inside_and_outside_autoreset():
    made = [gymnasium.make(ID, scenario=BUSY, max_episode_steps=2) for _ in range(2)]
    rewards = []
    for env in (
        bm_env.ShapedReward(wrappers.Autoreset(made[0])),
        wrappers.Autoreset(bm_env.ShapedReward(made[1])),
    ):
        env.reset(seed=0)
        rewards.append([env.step(step % 2)[1] for step in range(30)])
    assert rewards[0] == rewards[1] and any(rewards[0])


def test_shaping_refuses_rewards_that_were_changed():
    for wrap in (
        wrappers.NormalizeReward,
        bm_env.ShapedReward,
        lambda e: wrappers.ClipReward(e, -1, 1),
    ):
        with pytest.raises(InputError, match="outside"):
            bm_env.ShapedReward(wrappers.RecordEpisodeStatistics(wrap(gymnasium.make(ID))))
    for wrap in (wrappers.vector.NormalizeReward, bm_env.VectorShapedReward):
        with pytest.raises(InputError, match="outside"):
            bm_env.VectorShapedReward(wrap(gymnasium.make_vec(ID, 2)))

    class Halved(gymnasium.vector.VectorWrapper):
        def step(self, actions):
            outcome = self.env.step(actions)
            outcome[1][:] /= 2
            return outcome

    envs = bm_env.VectorShapedReward(Halved(gymnasium.make_vec(ID, 2)))
    envs.reset()
    with pytest.raises(InputError, match="outside"):
        envs.step([0, 0])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_partial_reset_acts_as_in_gymnasiums_vector(mode):
    options = {
        "scenario": SPAIN.replace(probability=1, losses=[50], horizon=5),
        "max_episode_steps": 4,
    }
    native = gymnasium.make_vec(ID, 3, autoreset_mode=mode, **options)
    looped = gymnasium.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, **options)
    assert native.autoreset_mode is mode
    rng, ended = np.random.default_rng(0), np.zeros(3, bool)
    native.reset(seed=0), looped.reset(seed=0)
    for _ in range(80):
        mask = (rng.random(3) < 0.15) | (ended & (mode is AutoresetMode.DISABLED))
        if mask.any():
            ours, theirs = (
                e.reset(options={"reset_mask": mask, "class": 2}) for e in (native, looped)
            )
            assert (ours[0] == theirs[0]).all() and (ours[1]["_class"] == theirs[1]["_class"]).all()
        actions = rng.integers(2, size=3)
        ours, theirs = native.step(actions), looped.step(actions)
        assert data_equivalence(ours[:4], theirs[:4], exact=True)
        ended = ours[2] | ours[3]


def test_bad_partial_resets():
    envs = gymnasium.make_vec(ID, 2, autoreset_mode="Disabled", max_episode_steps=1)
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.reset(options={"reset_mask": np.array([True, False])})
    envs.reset(), envs.step([0, 0])
    with pytest.raises(gymnasium.error.ResetNeeded, match="reset_mask"):
        envs.step([0, 0])
    for mask in ([True], [1, 0], [False, False]):
        with pytest.raises(InputError, match="reset_mask"):
            envs.reset(options={"reset_mask": np.array(mask)})


def test_no_time_limit_given_is_the_registered_one():
    for mode in (None, "sync"):
        envs = gymnasium.make_vec(ID, 1, mode, max_episode_steps=None)
        envs.reset(seed=0)
        assert [step for step in range(1001) if envs.step([0])[3][0]] == [999]


@pytest.mark.parametrize(
    "options",
    [
        {"scenario": bm_env.load_scenario("morocco").replace(frequency=5.0)},
        {"scenario": DATA / "forms" / "scenario-clean.toml", "frequency": 2},
        {"losses": bm_env.Gamma(2, 50), "deductibles": np.arange(5), "frequency": np.float32(2)},
        {"scenario": "brazil", "frequency": 2, "periods": 3, "entry": "2", "losses": [5, 900]},
    ],
)
def test_a_spec_goes_through_json(options):
    single = bm_env.ShapedReward(gymnasium.make(ID, **options))
    vector = gymnasium.make_vec(ID, 2, autoreset_mode=AutoresetMode.SAME_STEP, **options)
    for env, make, action in ((single, gymnasium.make, 1), (vector, gymnasium.make_vec, [0, 1])):
        runs = []
        for each in (env, make(env.spec), make(EnvSpec.from_json(env.spec.to_json()))):
            runs.append([each.reset(seed=0), *(each.step(action) for _ in range(20))])
        assert data_equivalence(runs[0], runs[1], exact=True)
        assert data_equivalence(runs[0], runs[2], exact=True)


def test_a_spec_names_what_only_python_can_state():
    text = gymnasium.make(ID, losses=stats.fisk(2, scale=300)).spec.to_json()
    with pytest.raises(InputError, match=r"fisk.*Build the Scenario in Python"):
        gymnasium.make(EnvSpec.from_json(text))


def test_make_takes_the_keys_of_replace():
    changes = {"frequency": 0.2, "discount": 0.9, "base_premium": 300, "horizon": 7}
    expected = SPAIN.replace(**changes).to_dict()
    assert gymnasium.make(ID, **changes).unwrapped.scenario.to_dict() == expected
    assert gymnasium.make_vec(ID, 2, **changes).scenario.to_dict() == expected
    for changes, words in (
        ({"frequncy": 1}, "'frequency'"),
        ({"observations": "compact"}, "'observation'"),
        ({"kinds": [{"name": "a"}]}, "bm_env.Kind"),
    ):
        with pytest.raises(InputError, match=words):
            gymnasium.make(ID, **changes)
    with pytest.warns(InputWarning, match="no effect"):
        gymnasium.make(ID, gamma_shape=2)
