from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DATA, SPAIN
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecNormalize

import solvers
from agents.barrier_network import BarrierDQNPolicy, BarrierQNetwork
from agents.buffers import DecisionReplay
from agents.training import load_policy, train
from agents.vec_env import BonusMalusVecEnv
from bm_env import InputError, InputWarning, Observer, load_scenario

pytestmark = pytest.mark.usefixtures("fewer_probes")


@pytest.mark.slow
def test_it_learns_from_ordinary_driving_and_is_an_ordinary_model(tmp_path):
    scenario = SPAIN.replace(frequency=0.5)
    model = train("barrier-dqn", scenario, track="bare", steps=80_000, seed=7).policy
    grade = solvers.grade(scenario, model)
    assert isinstance(model, DQN) and grade.gain_captured > 0.9
    # The grader finds the barriers by probing, and knows nothing of the network.
    assert model.policy.barrier_policy(scenario).barriers == pytest.approx(grade.barriers, rel=1e-4)
    model.save(tmp_path / "model")
    for loaded in (DQN.load(tmp_path / "model"), load_policy(tmp_path / "model.zip", scenario)):
        assert solvers.grade(scenario, loaded).regret == grade.regret
    with pytest.raises(InputError, match="own scenario"):
        model.policy.barrier_policy("brazil")

    seen = Observer(scenario).encode(np.zeros(20_000, int), grade.barriers[0])
    sampled = model.predict(seen)[0].mean()
    assert sampled == pytest.approx(model.policy.reporting_probabilities(seen)[0], abs=0.015)
    assert solvers.grade(scenario, model, deterministic=False).regret > 2 * grade.regret


@pytest.mark.slow
@pytest.mark.parametrize("track", ["aided", "bare"])
@pytest.mark.parametrize("name", ["morocco", "ladder_6", "spain_unknown_risk", "drivers"])
def test_its_policy_is_always_a_threshold(name, track):
    scenario = load_scenario("BonusMalusDrivers-v0" if name == "drivers" else name)
    trained = train("barrier-dqn", scenario, track=track, steps=400)
    observer, losses = Observer(scenario), np.geomspace(1e-6, 1e12, 200)
    states = np.random.default_rng(0).integers(scenario.model.size, size=20).repeat(200)
    seen = observer.of_states(states, np.arange(4000), 0, np.tile(losses, 20))
    actions = trained.policy.predict(seen, deterministic=True)[0].reshape(20, 200)
    assert (np.diff(actions) >= 0).all() and actions[:, -1].all() and trained.steps <= 400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "track"),
    [
        (SPAIN.replace(frequency=0.3, deductibles=1000), "bare"),
        ("ladder_6", "aided"),  # the warm-up misses the classes whose premiums cost most
        ("random:0", "bare"),  # risk aversion, a deductible, and claims that do not count
        ("random:23", "bare"),  # compulsory claims
        ("random:6", "bare"),  # two periods, deductibles by class, and a small gain
    ],
    ids=str,
)
def test_it_learns_from_few_steps_and_holds_losses_below_the_deductible(scenario, track):
    model = train("barrier-dqn", scenario, track=track, steps=10_000, seed=100).policy
    grade = solvers.grade(scenario, model.policy.barrier_policy(scenario))
    assert grade.gain_captured_from_entry > 0.9
    scale = load_scenario(scenario).scale
    assert grade.barriers[scale.entry] >= 0.999 * scale.deductibles[scale.entry]


def test_its_target_is_the_mean_of_the_best_q_over_the_accidents():
    scenario = load_scenario("random:23")
    model = train("barrier-dqn", scenario, track="bare", steps=4000, gradient_steps=0).policy
    env = BonusMalusVecEnv(scenario, 100_000)
    env.seed(0)
    seen = torch.as_tensor(env.reset())
    with torch.no_grad():
        target = model.q_net_target(seen[:1])[0, 0].item()
        best = model.q_net(seen).max(dim=1).values
    assert best.mean().item() == pytest.approx(target, abs=4 * best.std().item() / 4000**0.5)


@pytest.mark.slow
def test_a_saved_model_keeps_its_skill_when_it_is_trained_further(tmp_path):
    scenario = SPAIN.replace(frequency=0.5, deductibles=100)
    train("barrier-dqn", scenario, steps=10_000).policy.save(tmp_path / "model")

    def trained_in(env):
        return DQN.load(tmp_path / "model", env=env).learn(10_000, reset_num_timesteps=False)

    assert solvers.grade(scenario, trained_in(BonusMalusVecEnv(scenario))).gain_captured > 0.95
    for other in (
        BonusMalusVecEnv(scenario, shaped=True),
        BonusMalusVecEnv(scenario.replace(base_premium=500)),
        BonusMalusVecEnv(scenario.replace(deductibles=0)),
    ):
        with pytest.raises(InputError, match="trained on other rewards"):
            trained_in(other)
    with pytest.raises(InputError, match="scales its own rewards"):
        trained_in(VecNormalize(BonusMalusVecEnv(scenario), norm_obs=False))


def test_a_model_that_cannot_be_trained_further_says_so():
    model = DQN.load(DATA / "release_1.2.0/barrier-dqn.zip", env=BonusMalusVecEnv(SPAIN, 4))
    with pytest.raises(InputWarning, match="train a new one"):
        model.learn(8)


def own_model(env, **policy_kwargs):
    columns = Observer(SPAIN).columns
    return DQN(BarrierDQNPolicy, env, policy_kwargs={"columns": columns} | policy_kwargs, seed=0)


@pytest.mark.parametrize("measured_costs", [False, True])
def test_the_activation_is_used_and_saved_parts_load(tmp_path, measured_costs):
    env = BonusMalusVecEnv(SPAIN, 4, shaped=True)
    model = own_model(env, activation_fn=torch.nn.Tanh, measured_costs=measured_costs).learn(400)
    seen = torch.as_tensor(Observer(SPAIN).encode(np.arange(5), 50.0))
    model.q_net.save(tmp_path / "q_net")
    model.policy.save(tmp_path / "policy")
    for loaded in (
        BarrierQNetwork.load(tmp_path / "q_net"),
        BarrierDQNPolicy.load(tmp_path / "policy").q_net,
    ):
        assert isinstance(loaded.state_net[1], torch.nn.Tanh)
        assert torch.equal(loaded(seen), model.q_net(seen))


def test_weights_from_release_1_2_0_keep_the_activation_that_they_were_trained_with():
    old = DQN.load(DATA / "release_1.2.0/barrier-dqn.zip")
    weights = {key: x for key, x in old.policy.state_dict().items() if "uses_silu" not in key}
    model = own_model(BonusMalusVecEnv(SPAIN, 4), activation_fn=torch.nn.ReLU, net_arch=[8])
    model.policy.load_state_dict(weights)
    seen = torch.as_tensor(Observer(SPAIN).encode(np.arange(5), 50.0))
    assert torch.equal(model.q_net(seen), old.q_net(seen))


def test_normalised_observations_are_refused():
    with pytest.raises(InputError, match="norm_obs=False"):
        own_model(VecNormalize(BonusMalusVecEnv(SPAIN, 4))).learn(400)


def test_a_network_without_measured_costs_warns_of_a_deductible():
    with pytest.warns(InputWarning, match="no deductible"):
        own_model(BonusMalusVecEnv(SPAIN, 4)).policy.barrier_policy(SPAIN.replace(deductibles=50))


def test_the_replay_buffer_honours_vec_normalize():
    env = VecNormalize(BonusMalusVecEnv(SPAIN, 4))
    options = {"flag": 5, "floor": -1e9, "longest": 1, "gamma": 0.9}
    model = DQN("MlpPolicy", env, replay_buffer_class=DecisionReplay, replay_buffer_kwargs=options)
    buffer = model.learn(200).replay_buffer
    batch = buffer.sample(64, env)
    rewards = env.unnormalize_reward(batch.rewards.numpy())
    assert batch.rewards.abs().max() < 10 and np.median(rewards) < -50
    assert Observer(SPAIN).could_show(env.unnormalize_obs(batch.observations.numpy()).round()).all()
    assert not Observer(SPAIN).could_show(batch.observations.numpy()).any()


@pytest.mark.filterwarnings("ignore::bm_env.InputWarning")
def test_noisy_rewards_are_learned_from_and_another_buffer_is_refused():
    log = solvers.record(SPAIN, "rule", steps=200, epsilon=0.5)
    noisy = replace(log, rewards=log.rewards + np.random.default_rng(0).normal(size=200))
    assert train("barrier-dqn", SPAIN, track="offline", log=noisy, gradient_steps=1).steps == 200
    with pytest.raises(InputError, match="DecisionReplay"):
        train("barrier-dqn", SPAIN, steps=200, replay_buffer_class=None)
