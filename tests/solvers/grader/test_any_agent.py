"""Other libraries' agents get their true grade, or a refusal that names the way."""

import sys

import gymnasium
import numpy as np
import pytest
import sb3_contrib
import torch
from gymnasium.wrappers import NormalizeObservation, RescaleObservation, TransformObservation
from helpers import SPAIN, assert_within_error, rollouts
from numpy.testing import assert_allclose
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import bm_env
import solvers
from agents.training import load_policy, policy_file, train
from agents.vec_env import BonusMalusVecEnv
from bm_env import InputError, InputWarning, Observer
from experiments.callbacks import RegretCallback

BUSY = SPAIN.replace(frequency=1.0, losses=bm_env.Exponential(60), discount=0.6)
FOUR = BUSY.replace(scale=bm_env.top_scale([60, 70, 85, 100]))
OBSERVER, BEST = Observer(BUSY), solvers.solve(BUSY)
QUICK = {"n_steps": 16, "batch_size": 256, "n_epochs": 2, "learning_rate": 0.01, "seed": 0}


def envs(scenario=BUSY, **options):
    training = {"shaped": True, "exploring_starts": True, "max_episode_steps": 8}
    return BonusMalusVecEnv(scenario, 16, **training | options)


def stored(policy, folder):
    suffix, content = policy_file(policy)
    (folder / f"policy{suffix}").write_bytes(content)
    return folder / f"policy{suffix}"


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_model_under_vec_normalize_is_graded_through_its_statistics(algorithm, tmp_path, cli):
    normalised, callback = VecNormalize(envs()), RegretCallback(BUSY)
    model = algorithm("MlpPolicy", normalised, **QUICK if algorithm is PPO else {"seed": 0})
    model.learn(2048, callback)

    def act(seen):
        return model.predict(normalised.normalize_obs(seen), deterministic=True)[0]

    true = solvers.grade(BUSY, act).regret
    assert true != solvers.grade(BUSY, lambda x: model.predict(x, deterministic=True)[0]).regret
    assert solvers.grade(BUSY, model).regret == callback.history[-1]["regret"] == true
    assert solvers.chain(BUSY, model).mean_premium == solvers.chain(BUSY, act).mean_premium
    assert solvers.grade(BUSY, load_policy(stored(model, tmp_path), BUSY)).regret == true

    model.save("m"), normalised.save("m.pkl")
    (tmp_path / "s.toml").write_text(BUSY.to_toml())
    assert cli("grade", "s.toml", "m.zip", "--vec-normalize", "m.pkl", "--json")["regret"] == true
    for command in ("chain", "sample", "portfolio"):
        assert "--vec-normalize" in cli(command, "s.toml", "--policy", "m.zip", code=2)[1]
        assert (
            "VecNormalize" in cli(command, "s.toml", "--policy", "m", "--vec-normalize", "m.pkl")[1]
        )
    assert "--vec-normalize" in cli("grade", "s.toml", "m.zip", code=2)[1]
    assert (
        "no saved VecNormalize"
        in cli("grade", "s.toml", "m", "--vec-normalize", "s.toml", code=2)[1]
    )
    for way in (solvers.grade, solvers.grade_by_rollouts):
        with pytest.raises(InputError, match="VecNormalize"):
            way(BUSY, algorithm.load("m"))


@pytest.mark.slow
def test_statistics_that_are_not_the_models_own_are_noticed(tmp_path):
    normalised = VecNormalize(VecNormalize(envs()), norm_obs=False)
    model = PPO("MlpPolicy", normalised, **QUICK).learn(6000, RegretCallback(BUSY, 500))
    true = solvers.grade(BUSY, model).regret
    assert solvers.grade(BUSY, load_policy(stored(model, tmp_path), BUSY)).regret == true
    model.save(tmp_path / "m"), normalised.venv.save(tmp_path / "m.pkl")
    with pytest.raises(InputError, match="has seen nothing"):
        solvers.grade(BUSY, PPO.load(tmp_path / "m", VecNormalize(envs())))
    other = VecNormalize(envs(exploring_starts=False))
    other.reset()
    for _ in range(1000):
        other.step(np.ones(16, int))
    other.save(tmp_path / "other.pkl")
    with pytest.warns(InputWarning, match="statistics do not lead"):
        solvers.grade(BUSY, load_policy(tmp_path / "m", BUSY, vec_normalize=tmp_path / "other.pkl"))
    for wrap in (
        lambda native: VecNormalize.load(tmp_path / "m.pkl", BonusMalusVecEnv(native)),
        gymnasium.wrappers.vector.NormalizeObservation,
    ):
        with pytest.warns(InputWarning, match="still updates"):
            solvers.grade_by_rollouts(BUSY, model, episodes=10, wrap=wrap)


def test_an_action_wrapper_gives_a_warning():
    flipped = gymnasium.wrappers.TransformAction(
        gymnasium.make("BonusMalus-v0"), lambda a: 1 - a, None
    )
    with pytest.warns(InputWarning, match="action wrapper"):
        solvers.grade("spain", PPO("MlpPolicy", flipped))


def test_a_model_that_its_user_saved_knows_its_scenario(tmp_path):
    PPO("MlpPolicy", envs(base_premium=1000)).save(tmp_path / "m")
    with pytest.warns(InputWarning, match="something else: loss"):
        solvers.grade(BUSY, PPO.load(tmp_path / "m"))


def test_normalised_rewards_alone_need_no_statistics(tmp_path):
    model = PPO("MlpPolicy", VecNormalize(envs(), norm_obs=False), **QUICK).learn(256)
    model.save(tmp_path / "m")
    assert solvers.grade(BUSY, PPO.load(tmp_path / "m")).regret == solvers.grade(BUSY, model).regret
    with pytest.warns(InputWarning, match="norm_obs"):  # this way of loading wipes the evidence
        solvers.grade(BUSY, PPO.load(tmp_path / "m", envs()))


def chance(seen, epsilon=0.05):
    return np.where(BEST.predict(seen)[0], 1 - epsilon / 2, epsilon / 2)


class Recurrent:
    def predict(self, seen, state=None, episode_start=None, deterministic=False):
        return BEST.predict(seen)[0] * (state is None), np.ones(len(seen))


class AfterAnAccident:
    """It keeps its memory to itself, and holds after a year without an accident."""

    struck = None

    def __call__(self, seen):
        before, self.struck = self.struck, seen[:, 5] > 0
        fits = before is not None and len(before) == len(seen)
        return BEST.predict(seen)[0] * (before if fits else 1)


def unsteady_policies():
    rng = np.random.default_rng(0)

    def steep(seen):  # it samples only within a thousandth of its barrier
        return OBSERVER.decode(seen).loss > 30 + 1e-3 * rng.random(len(seen))

    return {
        "epsilon-greedy": lambda x: rng.random(len(x)) < chance(x),
        "rarely": lambda x: rng.random(len(x)) < chance(x, 0.001),
        "steep": steep,
        "one key for every call": lambda x: np.random.default_rng(0).random(len(x)) < chance(x),
        "batch norm": lambda x: x[:, -1] > x[:, -1].mean(),
        "state": Recurrent(),
        "own memory": AfterAnAccident(),
    }


@pytest.mark.parametrize("name", unsteady_policies())
@pytest.mark.parametrize("way", [solvers.grade, solvers.chain, solvers.sample, solvers.portfolio])
def test_a_policy_that_samples_or_remembers_is_refused(name, way):
    with pytest.raises(InputError, match="grade_by_rollouts"):
        way(BUSY, unsteady_policies()[name])


def test_the_ways_that_the_refusal_names_work():
    rolled = solvers.grade_by_rollouts(BUSY, unsteady_policies()["epsilon-greedy"])
    assert (
        rolled.regret_interval[0] < solvers.grade(BUSY, chance).regret < rolled.regret_interval[1]
    )
    # Optimal for a year and never after it: the regret of never, a year later.
    law = solvers.chain(BUSY).matrix.mean(axis=0)
    true = 0.6 * law @ (solvers.grade(BUSY, "never").values - BEST.values)
    assert solvers.grade_by_rollouts(BUSY, Recurrent()).regret == pytest.approx(true, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, A2C, DQN])
def test_a_model_is_graded_as_it_samples(algorithm, cli, tmp_path):
    torch.manual_seed(0)
    options = {"exploration_final_eps": 0.3} if algorithm is DQN else {"n_steps": 8}
    model = algorithm("MlpPolicy", envs(), seed=0, **options).learn(1024)
    greedy, sampled = (solvers.grade(BUSY, model, deterministic=flag) for flag in (True, False))
    assert (greedy.deterministic, sampled.deterministic) == (True, False)
    assert abs(greedy.regret - sampled.regret) > 1

    def act(seen, _):  # DQN tosses one coin for a whole batch, so ask in many
        return np.concatenate([model.predict(part)[0] for part in np.array_split(seen, 60)])

    means, errors = rollouts(BUSY, act, 3000)
    assert_within_error(means, errors * (3 if algorithm is DQN else 1), sampled.values)
    model.save("m")
    (tmp_path / "s.toml").write_text(BUSY.to_toml())
    printed = cli("grade", "s.toml", "m.zip", "--no-deterministic", "--json")
    assert (printed["regret"], printed["deterministic"]) == (sampled.regret, False)
    assert "The deterministic model" in cli("grade", "s.toml", "m.zip")[0]
    chain = cli("chain", "s.toml", "--policy", "m.zip", "--no-deterministic", "--json")
    assert_allclose(chain["stationary"], solvers.chain(BUSY, sampled.behaviour).stationary)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_on_four_classes_our_models_know_their_layout(cli, tmp_path):
    (tmp_path / "four.toml").write_text(FOUR.to_toml())
    options = "--agent", "ppo", "--steps", 4000, "--set", "observation=compact", "--out", "out"
    run = cli("compare", "four.toml", *options, "--json")["runs"][0]
    model = load_policy(tmp_path / "out" / run["policy"], FOUR)
    true = solvers.grade(FOUR, model, observation="compact").regret
    assert run["regret"] == solvers.grade(FOUR, model).regret == true
    model.save("again")
    assert solvers.grade(FOUR, PPO.load("again")).regret == true
    with pytest.warns(InputWarning, match="trained on compact"):
        assert solvers.grade(FOUR, model, observation="one-hot").regret != true


@pytest.mark.parametrize("layout", ["one-hot", "compact"])
def test_on_four_classes_other_policies_get_a_warning(layout, tmp_path):
    model = PPO("MlpPolicy", envs(FOUR, observation=layout), **QUICK).learn(512)
    model.save(tmp_path / "m")
    true = solvers.grade(FOUR, model, observation=layout).regret
    for policy in (model, PPO.load(tmp_path / "m")):
        with pytest.warns(InputWarning, match=f"taken as {layout}. Pass observation="):
            assert solvers.grade(FOUR, policy).regret == true
    with pytest.warns(InputWarning, match="taken as one-hot"):
        solvers.grade(FOUR, lambda x: x[:, -1] > 1)


def test_barriers_predict_in_the_layout_that_is_named():
    solution = solvers.solve(FOUR)
    losses = solution.barriers[:, None] * [0.99, 1.01]
    for layout in ("one-hot", "compact"):
        for index in range(4):
            seen = Observer(FOUR, layout).encode(index, losses[index])
            assert solution.predict(seen, layout=layout)[0].tolist() == [0, 1]
    with pytest.warns(InputWarning, match="layout="):
        solution.predict(Observer(FOUR, "compact").encode(0, losses[0]))


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ppo", "q-learning"])
def test_another_scenario_gives_a_warning_if_its_columns_mean_something_else(agent, tmp_path):
    trained_on = BUSY.replace(horizon=4)
    policy = train(agent, trained_on, steps=1000).policy
    relabelled = bm_env.Scale.from_table(
        BUSY.scale.levels, np.array(list("abcde"))[BUSY.scale.moves].tolist(), classes="abcde"
    )
    path, other = stored(policy, tmp_path), trained_on.replace(scale=relabelled)
    solvers.grade(trained_on.replace(frequency=0.3, discount=0.9), policy)  # no warning
    with pytest.warns(InputWarning, match="something else: class"):
        solvers.grade(other, load_policy(path, other))
    with pytest.warns(InputWarning, match="something else: loss"):
        solvers.grade(trained_on.replace(base_premium=300), policy)


def test_a_compact_model_may_be_graded_on_a_scale_of_other_length(tmp_path):
    PPO("MlpPolicy", envs(observation="compact"), **QUICK).learn(256).save(tmp_path / "m")
    with pytest.warns(InputWarning, match="something else: class, loss"):
        assert solvers.grade("brazil", PPO.load(tmp_path / "m")).regret > 0


@pytest.mark.parametrize(
    "wrap",
    [
        NormalizeObservation,
        lambda env: RescaleObservation(env, np.float32(-1), np.float32(1)),
        lambda env: TransformObservation(env, np.sqrt, None),
    ],
)
def test_transformed_observations_give_a_warning(wrap):
    model = PPO("MlpPolicy", wrap(gymnasium.make("BonusMalus-v0")), seed=0)
    with pytest.warns(InputWarning, match="transformed observations"):
        solvers.grade("spain", model)


def test_tensors_and_other_libraries_predict_are_graded():
    class PlainPredict:
        def predict(self, seen):
            return OBSERVER.decode(seen).loss > 40

    def in_place(seen):
        seen *= 2
        return PlainPredict().predict(seen / 2)

    true = solvers.grade(BUSY, [40] * 5).regret
    for policy in (PlainPredict(), in_place, torch.full((5,), 40.0, requires_grad=True)):
        assert solvers.grade(BUSY, policy).regret == pytest.approx(true, rel=1e-5)
    net = torch.nn.Linear(7, 2)

    def with_gradient(seen):
        return net(torch.as_tensor(seen)).softmax(1)[:, 1]

    plain = solvers.grade(BUSY, lambda x: with_gradient(x).detach().numpy()).regret
    assert solvers.grade(BUSY, with_gradient).regret == plain


@pytest.mark.parametrize("way", [solvers.grade, solvers.grade_by_rollouts])
def test_what_cannot_be_graded_is_refused_with_the_adapter(way):
    net = torch.nn.Linear(7, 2)
    for policy in (net, lambda x: net(torch.as_tensor(x)), lambda x: int(x[-1] > 1), object()):
        with pytest.raises(InputError, match=r"lambda x: net\(torch.as_tensor\(x\)\).argmax\(1\)"):
            way(BUSY, policy)


@pytest.mark.parametrize("name", ["TRPO", "QRDQN", "MaskablePPO", "ARS"])
def test_files_of_sb3_contrib_load(name, tmp_path):
    env = gymnasium.make("BonusMalus-v0", scenario=BUSY)
    model = getattr(sb3_contrib, name)("MlpPolicy", env, seed=0)
    model.save(tmp_path / "m")
    loaded = load_policy(tmp_path / "m.zip", BUSY)
    assert type(loaded) is type(model)
    for flag in (True, False):
        grades = [solvers.grade(BUSY, each, deterministic=flag) for each in (model, loaded)]
        assert grades[0].regret == grades[1].regret


def test_a_recurrent_model_is_graded_by_rollouts(cli, tmp_path, monkeypatch):
    small = {"policy_kwargs": {"lstm_hidden_size": 8}}
    model = sb3_contrib.RecurrentPPO("MlpLstmPolicy", envs(), **QUICK, **small)
    callback = RegretCallback(BUSY, every=256, episodes=500, deterministic=False)
    model.learn(512, callback).save("m")
    assert callback.history[-1]["regret"] > callback.history[-1]["regret_margin"] > 0
    (tmp_path / "s.toml").write_text(BUSY.to_toml())
    assert "--rollouts" in cli("grade", "s.toml", "m.zip", code=2)[1]
    arguments = "grade", "s.toml", "m.zip", "--rollouts", "--episodes", 500, "--no-deterministic"
    assert cli(*arguments, "--json")["regret"] == callback.history[-1]["regret"]
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    assert "pip install sb3-contrib" in cli(*arguments, code=2)[1]


@pytest.mark.slow
def test_the_callback_follows_a_frame_stack_and_keeps_the_best_model(tmp_path):
    def fit(callback):
        stacked = VecFrameStack(VecNormalize(envs()), 2)
        return PPO("MlpPolicy", stacked, **QUICK).learn(1536, callback)

    callback = RegretCallback(BUSY, 256, episodes=400, save_best=tmp_path / "best")
    watched, alone = fit(callback), fit(None)
    assert_allclose(*(model.policy.parameters_to_vector() for model in (watched, alone)))
    regrets = [row["regret"] for row in callback.history]
    assert callback.best_regret == min(regrets) < max(regrets)

    best = load_policy(tmp_path / "best.zip", BUSY)
    with pytest.raises(InputError, match="wrap="):
        solvers.grade(BUSY, best)

    def stack(native):
        return VecFrameStack(BonusMalusVecEnv(native), 2)

    def wrap(native):
        normalised = load_policy(tmp_path / "best.zip", BUSY).get_vec_normalize_env()
        normalised.set_venv(BonusMalusVecEnv(native))
        return VecFrameStack(normalised, 2)

    assert solvers.grade_by_rollouts(BUSY, best, episodes=400, wrap=wrap).regret == min(regrets)
    with pytest.warns(InputWarning, match="normalised"):
        solvers.grade_by_rollouts(BUSY, best, episodes=10, wrap=stack)
    with pytest.raises(InputError, match=r"BonusMalusVecEnv\(envs\)"):
        solvers.grade_by_rollouts(BUSY, best, wrap=lambda native: VecFrameStack(native, 2))
