"""Critics in the environment's own rewards, and the diagnosis that runs record."""

import csv

import gymnasium
import numpy as np
import pytest
import torch
from features import BASE
from helpers import DATA, SPAIN
from matplotlib.figure import Figure
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import bm_env
import solvers
from agents.critics import Critic
from agents.training import load_policy, policy_file, train
from bm_env import InputError, InputWarning, RewardScaling
from experiments import plots
from experiments.callbacks import RegretCallback

pytestmark = pytest.mark.usefixtures("fewer_probes")
SHORT = BASE.replace(horizon=3, periods=2, deductibles=10)
AGENTS = [
    ("q-learning", {}),
    ("q-learning", {"potential": True}),
    ("dqn", {}),
    ("dqn", {"potential": True}),
    ("dqn", {"shaped": False}),
    ("ppo", {}),
    ("a2c", {"track": "bare"}),
    ("dqn", {"track": "bare"}),
    ("barrier-dqn", {}),
    ("barrier-dqn", {"track": "bare"}),
    ("barrier-dqn", {"track": "offline"}),
]


def trained_agent(agent, options, scenario, steps):
    if options.get("track") == "offline":
        options = options | {
            "log": solvers.record(scenario, "rule", steps=steps, epsilon=0.3, seed=0)
        }
    return train(agent, scenario, steps=steps, **options)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [BASE, SHORT], ids=["for ever", "horizon"])
@pytest.mark.parametrize(("agent", "options"), [x for x in AGENTS if "shaped" not in x[1]], ids=str)
def test_a_trained_critic_is_near_the_truth(agent, options, scenario):
    steps = {"q-learning": 1_000_000, "barrier-dqn": 100_000}.get(agent, 50_000)
    trained = trained_agent(agent, options, scenario, steps)
    # A policy-gradient critic estimates the value of the policy as it samples.
    oracle = solvers.oracle(scenario, trained.policy, deterministic=agent not in ("ppo", "a2c"))
    values = oracle.values(oracle.sample_observations(5000, seed=0))
    assert oracle.critic_errors(trained.values).value_error < 0.3 * values.std()


@pytest.mark.parametrize(
    ("agent", "options"),
    [pytest.param(*x, marks=pytest.mark.slow) if "dqn" in x[0] else x for x in AGENTS],
    ids=str,
)
def test_estimates_survive_saving(agent, options, tmp_path):
    trained = trained_agent(agent, options, SHORT, 600)
    suffix, content = policy_file(trained.policy)
    (path := tmp_path / f"policy{suffix}").write_bytes(content)
    loaded = [load_policy(path, SHORT)]
    if suffix == ".zip":  # the library's own way
        trained.policy.save(path)
        loaded.append(type(trained.policy).load(path))
    rows = solvers.oracle(SHORT).sample_observations(50, seed=0)
    for policy in loaded:
        np.testing.assert_allclose(Critic(policy, SHORT).values(rows), trained.values(rows))
    if agent in ("ppo", "a2c"):
        with pytest.raises(InputError, match="only V"):
            trained.q_values(rows)
    else:
        actions = trained.policy.predict(rows, deterministic=True)[0]
        np.testing.assert_allclose(
            trained.q_values(rows)[np.arange(50), actions], trained.values(rows)
        )


@pytest.mark.parametrize("potential", [None, False, True])
@pytest.mark.parametrize("normalise", [False, True])
def test_a_learners_own_return_converts_to_the_environments(potential, normalise):
    """A critic that outputs an episode's return, as the learner saw it, must give the true one."""
    scenario = SHORT.replace(frequency=3, losses=[20, 60])
    wrapper = None if potential is None else lambda env: bm_env.ShapedReward(env, potential)
    envs = make_vec_env("BonusMalus-v0", env_kwargs={"scenario": scenario}, wrapper_class=wrapper)
    envs = VecNormalize(envs, norm_obs=normalise, norm_reward=normalise, clip_reward=1e3)
    discount = scenario.model.discount
    model = PPO("MlpPolicy", envs, gamma=discount, n_steps=32, batch_size=32, n_epochs=1, seed=0)
    model.learn(32)
    envs.training = not normalise  # which freezes any statistics in use
    envs.reset()
    first = envs.get_original_obs()[0]
    learners = true = 0
    for step in range(6):
        learners += discount**step * envs.step([step % 2])[1][0]
        true += discount**step * envs.get_attr("last_move")[0].reward
    with torch.no_grad():
        model.policy.value_net.weight.zero_()
        model.policy.value_net.bias.fill_(float(learners))
    assert Critic(model, scenario).values(first) == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("potential", [False, True])
def test_is_capped_marks_the_steps_whose_reward_was_raised(potential):
    scenario = BASE.replace(losses=bm_env.Lognormal(6, 1.5))
    critic = train("q-learning", scenario, steps=256, potential=potential).critic
    envs = bm_env.VectorShapedReward(gymnasium.make_vec("BonusMalus-v0", 2000, scenario=scenario))
    rows, _ = envs.reset(seed=0)
    actions = np.arange(2000) % 2
    at_cap = envs.step(actions)[1] == -2
    assert at_cap.any() and np.array_equal(critic.is_capped(rows)[np.arange(2000), actions], at_cap)


@pytest.mark.slow
def test_a_scaling_that_is_not_known_is_refused_until_it_is_given(tmp_path):
    discount = SPAIN.model.discount
    env = gymnasium.wrappers.TransformReward(gymnasium.make("BonusMalus-v0"), lambda x: x / 100)
    callback = RegretCallback(SPAIN)
    model = DQN("MlpPolicy", env, gamma=discount, buffer_size=9).learn(5, callback)
    assert callback.history[-1]["value_bias"] is None
    retrained = train("dqn", SPAIN, steps=300, copies=1).policy
    retrained.set_env(env)
    stored = load_policy(next((DATA / "release_1.2.0").glob("**/*dqn*.zip")), SPAIN)
    retrained.learn(5).save(tmp_path / "model.zip")
    envs = VecNormalize(make_vec_env("BonusMalus-v0"))
    evaluated = DQN("MlpPolicy", envs, gamma=discount, buffer_size=9).learn(5)
    envs.training = envs.norm_reward = False
    for policy in (model, retrained, DQN.load(tmp_path / "model.zip"), stored, evaluated):
        with pytest.raises(InputError, match="not known how"):
            Critic(policy, SPAIN)
    row = bm_env.Observer(SPAIN).encode(1, 30)
    raw = model.q_net(torch.as_tensor(row[None]))[0].detach().numpy()
    found = Critic(model, SPAIN, scaling=RewardScaling(scale=100)).q_values(row)
    np.testing.assert_allclose(found, 100 * raw, rtol=1e-6)


@pytest.mark.slow
def test_what_has_no_comparable_critic_is_refused():
    with pytest.raises(InputError, match="has no critic"):
        train("model-based", SPAIN, steps=500).values(np.zeros(7))
    with pytest.raises(InputError, match="Give the scenario that it was trained on"):
        Critic(train("dqn", SPAIN, steps=300).policy, SPAIN.replace(periods=2))
    with pytest.raises(InputError, match="other rewards"):
        Critic(train("q-learning", SPAIN, steps=300).policy, SPAIN.replace(risk_aversion=0.003))
    with pytest.warns(InputWarning, match="gamma is 0.5"):
        Critic(train("dqn", SPAIN, steps=300, gamma=0.5).policy, SPAIN)
    with pytest.raises(InputError, match="cannot be converted"):
        Critic(train("dqn", SPAIN, steps=300, gamma=0.5, potential=True).policy, SPAIN)


@pytest.mark.parametrize(
    ("agent", "track"),
    [("dqn", "aided"), pytest.param("barrier-dqn", "bare", marks=pytest.mark.slow)],
)
def test_a_callback_logs_the_critics_errors_and_leaves_training_alone(agent, track):
    callback = RegretCallback(SPAIN, every=500)
    trained = train(agent, SPAIN, steps=1200, track=track, callback=callback)
    alone = train(agent, SPAIN, steps=1200, track=track)
    oracle = solvers.oracle(SPAIN, alone.policy)
    last = callback.history[-1]
    assert len(callback.history) > 1
    assert (last["value_bias"], last["value_error"]) == pytest.approx(
        oracle.critic_errors(alone.values)
    )
    rows = oracle.sample_observations(50_000, seed=0)
    errors = trained.values(rows) - oracle.values(rows)
    assert last["value_bias"] == pytest.approx(errors.mean(), abs=0.03 * errors.std())


def test_callback_takes_the_librarys_forms_and_stays_a_setting_of_ones_own_function():
    assert train("ppo", SPAIN, steps=5000, callback=[lambda *_: False]).steps < 100
    own = train(lambda scenario, seed, steps, callback: callback, SPAIN, callback="always")
    assert own.policy == "always"
    for agent, given, message in [
        ("q-learning", print, "needs a neural agent"),
        ("ppo", RegretCallback, "Give an instance"),
        ("pop", print, "no agent"),
    ]:
        with pytest.raises(InputError, match=message):
            train(agent, SPAIN, steps=300, callback=given)


@pytest.mark.usefixtures("blank_pictures")
def test_runs_record_a_diagnosis_and_the_report_draws_it(cli, tmp_path):
    agents = ("--agent", "q-learning", "--agent", "model-based")
    results = cli(
        "compare",
        "spain",
        *agents,
        "--steps",
        2000,
        "--seeds",
        1,
        "--workers",
        1,
        "--out",
        "out",
        "--json",
    )
    table, model_based = sorted(results["runs"], key=lambda run: run["agent"] != "q-learning")
    policy = load_policy(tmp_path / "out" / table["policy"], SPAIN)
    oracle = solvers.oracle(SPAIN, policy)
    errors = oracle.critic_errors(Critic(policy, SPAIN).values)
    assert (table["value_bias"], table["value_error"]) == pytest.approx(errors)
    assert table["regret_by_class"] == pytest.approx(oracle.regret_by_class)
    assert "value_bias" not in model_based and len(model_based["regret_by_class"]) == 5
    with open(tmp_path / "out" / "results.csv", encoding="utf-8-sig") as stream:
        row = next(x for x in csv.DictReader(stream) if x["agent"] == "q-learning")
    assert float(row["value_error"]) == pytest.approx(errors.value_error)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "scenario-1-values.pdf" in page and "scenario-1-classes.pdf" in page


def test_the_plots_show_the_oracles_and_the_critics_numbers():
    trained = train("q-learning", BASE, steps=2000)
    oracle = solvers.oracle(BASE, trained.policy)
    axes = plots.q_values(oracle, trained, class_index=3, ax=Figure().subplots())
    lines = {line.get_label(): line.get_data() for line in axes.lines}
    rows = oracle.observer.encode(3, lines["true Q, hold"][0])
    np.testing.assert_allclose(lines["true Q, hold"][1], oracle.q_values(rows)[:, 0])
    np.testing.assert_allclose(lines["learned Q, report"][1], trained.q_values(rows)[:, 1])
    axes = plots.regret_by_class({"table": oracle}, ax=Figure().subplots())
    np.testing.assert_allclose([bar.get_height() for bar in axes.patches], oracle.regret_by_class)
    for call in (
        lambda: plots.q_values(trained),
        lambda: plots.q_values(solvers.oracle(BASE.replace(base_premium=9)), trained),
        lambda: plots.q_values(oracle, trained.policy),
        lambda: plots.q_values(oracle, class_index=5),
        lambda: plots.regret_by_class({"a": oracle, "b": solvers.oracle("belgium")}),
    ):
        with pytest.raises(InputError):
            call()
