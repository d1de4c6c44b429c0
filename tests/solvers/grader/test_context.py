"""A context: its environments, and one policy's grade over its drivers."""

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import NEEDS_SB3, ROOT, SPAIN, assert_within_error, rollouts, scenarios
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import bm_env
import solvers
from agents.training import load_policy, policy_file, train
from bm_env import InputError, InputWarning, Kind, Observer, load_scenario

RANGES = {"frequency": [0.1, 1.0], "loss_factor": [0.25, 4]}
BASE = SPAIN.replace(losses=bm_env.Exponential(80), discount=0.8)
DRIVERS = BASE.replace(context=RANGES)


def by_driver(scenario):
    """A policy that uses both entries, and the barrier that it takes."""
    observer = Observer(scenario)

    def barrier(frequency, loss_factor):
        return 40 * loss_factor**0.2 / (1 + frequency)

    def policy(observations):
        seen = observer.decode(observations)
        return seen.loss > barrier(seen.frequency, seen.loss_factor)

    return policy, barrier


@settings(max_examples=12)
@given(scenarios(averse=False, periods=(1, 3)), st.floats(0.3, 3))
def test_one_point_gives_the_grades_of_the_plain_scenario(scenario, factor):
    plain = scenario.replace(frequency=0.4).with_losses_scaled(factor)
    point = scenario.replace(context={"frequency": [0.4, 0.4], "loss_factor": [factor, factor]})
    at = Observer(plain).columns["loss"].start
    for policy in ("rule", "never", "optimal", lambda x: x[:, at] > 0.7):
        one, pooled = (solvers.grade(x, policy, observation="one-hot") for x in (plain, point))
        for key in ("regret", "gain", "values", "barriers", "gain_captured", "gain_beyond_rule"):
            ours, expected = (np.array(getattr(each, key), dtype=float) for each in (pooled, one))
            assert_allclose(ours, expected, rtol=1e-6, atol=1e-7)
    assert solvers.grade(point, "blind").regret < 1e-8 * one.values.mean()


@pytest.mark.slow
def test_the_pooled_grade_is_the_integral_over_drivers():
    policy, barrier = by_driver(DRIVERS)
    frequencies, factors = np.geomspace(0.1, 1, 13), np.geomspace(0.25, 4, 13)
    regrets = [
        [
            solvers.grade(
                BASE.replace(frequency=f).with_losses_scaled(c), [barrier(f, c)] * 5
            ).regret
            for c in factors
        ]
        for f in frequencies
    ]
    grade = solvers.grade(DRIVERS, policy)
    mean = integrate.simpson(integrate.simpson(regrets, dx=1 / 12), dx=1 / 12)
    assert grade.regret == pytest.approx(mean, rel=1e-3)
    drivers = grade.drivers
    assert_allclose(drivers.barriers[:, 0], barrier(drivers.frequency, drivers.loss_factor), 1e-5)
    crowd = np.sort(np.repeat(drivers.gain_captured, np.rint(1e6 * drivers.weight).astype(int)))
    assert grade.worst_tenth == pytest.approx(crowd[: len(crowd) // 10].mean(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"periods": 2, "deductibles": 10, "horizon": 4},
        {"kinds": [Kind("dent", share=0.7), Kind("injury", share=0.3, compulsory=True)]},
    ],
)
@pytest.mark.usefixtures("fewer_probes")
def test_rollouts_match_the_exact_pooled_value(changes):
    scenario = DRIVERS.replace(**changes)
    policy, _ = by_driver(scenario)
    exact = solvers.grade(scenario, policy)
    assert_within_error(*rollouts(scenario, lambda seen, _: policy(seen)), exact.values)
    low, high = solvers.grade_by_rollouts(scenario, policy, episodes=10_000).regret_interval
    assert abs(exact.regret - (low + high) / 2) < high - low < 0.15 * exact.regret


def test_the_meter_holds_each_copy_to_its_own_optimum():
    scenario = DRIVERS.replace(deductibles=5)
    envs = solvers.RegretMeter(
        gymnasium.make_vec("BonusMalus-v0", 6, scenario=scenario, max_episode_steps=3)
    )
    _, info = envs.reset(seed=0)
    ended, total = np.zeros(6, dtype=bool), 0
    for _ in range(12):
        expected = np.zeros(6)
        for copy in np.flatnonzero((info["loss"] > 0) & ~ended):
            own = scenario.replace(**{name: info[name][copy] for name in RANGES})
            barrier = solvers.solve(own).barriers[info["class"][copy]]
            expected[copy] = 0.8 * max(info["loss"][copy] - barrier, 0)
        *_, ended, info = envs.step(np.zeros(6, dtype=int))
        assert_allclose(info["regret"], expected, atol=1e-8)
        total += expected.sum()
    assert total > 0
    assert solvers.grade_by_rollouts(scenario, "optimal", episodes=200).regret < 1e-4


@pytest.mark.parametrize("changes", [{}, {"losses": [10, 25, 40, 70, 300], "deductibles": 5}])
def test_no_search_finds_better_blind_barriers(changes):
    scenario = load_scenario("three_class").replace(
        **{"losses": bm_env.Exponential(10), "context": {"frequency": [0.05, 3]}} | changes
    )
    blind = solvers.grade(scenario, "blind")
    mean = blind.drivers.weight @ blind.drivers.optimal_barriers
    found = optimize.minimize(
        lambda barriers: solvers.grade(scenario, np.abs(barriers)).regret,
        mean,
        method="Nelder-Mead",
        options={"maxfev": 60},
    )
    assert 0 < blind.regret <= found.fun * (1 + 1e-4)
    assert changes or blind.regret < solvers.grade(scenario, mean).regret
    assert blind.gain_beyond_blind == pytest.approx(0, abs=1e-9)


def test_each_episode_draws_a_driver_and_shows_them():
    envs = gymnasium.make_vec("BonusMalusDrivers-v0", 20_000, max_episode_steps=2)
    observations, info = envs.reset(seed=0)
    shares = np.log([info["frequency"] / 0.05, info["loss_factor"] / 0.25]).T / np.log([24, 16])
    assert_allclose(observations[:, -2:], shares, atol=1e-6)
    assert all(stats.kstest(each, "uniform").pvalue > 1e-3 for each in shares.T)
    assert abs(np.corrcoef(shares.T)[0, 1]) < 0.03
    later = [envs.step(np.ones(20_000, dtype=int))[4] for _ in range(3)]
    assert_array_equal(later[1]["frequency"], info["frequency"])
    assert (later[2]["frequency"] != info["frequency"]).all()
    for each in (info, *later):
        hit, chance = each["loss"] > 0, -np.expm1(-each["frequency"])
        assert stats.linregress(chance, hit).slope == pytest.approx(1, abs=0.06)
        own = np.log(each["loss"][hit] / each["loss_factor"][hit])
        assert stats.kstest(own, stats.norm(7, 1.2).cdf).pvalue > 1e-3


def test_options_fix_the_driver_and_one_copy_is_the_single_environment():
    single = gymnasium.make("BonusMalusDrivers-v0")
    vector = gymnasium.make_vec("BonusMalusDrivers-v0", 1)
    one, many = (env.reset(seed=1, options={"frequency": 0.9}) for env in (single, vector))
    for step in range(30):
        assert_array_equal(one[0], many[0][0])
        assert one[-1] == {key: many[-1][key][0] for key in one[-1]}
        assert one[-1]["frequency"] == 0.9
        one, many = single.step(step % 2), vector.step([step % 2])
    assert single.reset()[1]["frequency"] != 0.9
    envs = gymnasium.make_vec("BonusMalusDrivers-v0", 2)
    assert envs.reset(options={"loss_factor": [1, 2]})[1]["loss_factor"].tolist() == [1, 2]
    with pytest.raises(InputError, match=r"from 0\.05 to 1\.2"):
        single.reset(options={"frequency": 2})
    with pytest.raises(InputError, match="no option"):
        gymnasium.make("BonusMalus-v0").reset(options={"frequency": 0.1})


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"context": {"frequency": [1, 3], "loss_factor": [5, 9]}},
        {"context": {"frequency": [1, 3]}, "losses": bm_env.Exponential(800)},
        {"frequency": 2, "loss_factor": 0.1},
    ],
)
def test_other_drivers_are_shown_in_the_trained_encoding(changes):
    (policy, barrier), other = by_driver(DRIVERS), DRIVERS.replace(**changes)
    grade, size = solvers.grade(other, policy, trained_on=DRIVERS), other.mean_loss / 80
    expected = barrier(other.traits["frequency"], other.traits["loss_factor"] * size)
    assert_allclose(grade.barriers, expected, rtol=1e-5)


def test_rollouts_show_other_drivers_in_the_trained_encoding_too():
    policy, other = by_driver(DRIVERS)[0], DRIVERS.replace(frequency=2, loss_factor=6)
    low, high = solvers.grade_by_rollouts(
        other, policy, episodes=2000, trained_on=DRIVERS
    ).regret_interval
    assert low < solvers.grade(other, policy, trained_on=DRIVERS).regret < high < 1.5 * low


def test_losses_of_another_shape_give_a_warning():
    other = BASE.replace(losses=bm_env.Gamma(3, 20))
    with pytest.warns(InputWarning, match="not a rescaling"):
        solvers.grade(other, by_driver(DRIVERS)[0], trained_on=DRIVERS)


@pytest.mark.slow
@NEEDS_SB3
@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.usefixtures("fewer_probes")
def test_a_saved_network_keeps_its_encoding(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.sweep.training_job._CHECKPOINTS_OF_CONTEXT", 1)
    (tmp_path / "drivers.toml").write_text(DRIVERS.to_toml())
    command = "compare", "drivers.toml", "--agent", "ppo", "--steps", 30_000, "--out", "out"
    (run,) = cli(*command, "--json")["runs"]
    assert run["gain_captured"] > 0.8 and run["worst_tenth"] < run["gain_captured"]
    assert (tmp_path / "out/figures/scenario-1-plane.pdf").exists()
    out, err = cli(*command)
    assert "Resuming" in err and "earlier" not in err and "context-free baseline" in out
    file = tmp_path / "out" / run["policy"]
    pooled = cli("grade", "drivers.toml", file, "--json")
    assert pooled["regret"] == pytest.approx(run["regret"])
    last = {name: pooled["drivers"][name][-1] for name in (*RANGES, "regret")}
    one = "--frequency", last["frequency"], "--loss-factor", last["loss_factor"]
    alone = cli("grade", "drivers.toml", file, *one, "--json")["regret"]
    assert alone == pytest.approx(last["regret"], rel=1e-3)
    for beyond in (DRIVERS.replace(frequency=2, loss_factor=6), DRIVERS.replace(frequency=3)):
        model = load_policy(file, beyond)
        low, high = solvers.grade_by_rollouts(beyond, model, episodes=2000).regret_interval
        assert abs(solvers.grade(beyond, model).regret - (low + high) / 2) < high - low


@pytest.mark.slow
@NEEDS_SB3
@pytest.mark.parametrize(("agent", "track"), [("dqn", "aided"), ("a2c", "aided"), ("dqn", "bare")])
@pytest.mark.usefixtures("fewer_probes")
def test_the_other_networks_learn_there(agent, track):
    scenario = BASE.replace(context={"frequency": [0.3, 1]})
    policy = train(agent, scenario, track=track, steps=100_000 if agent == "a2c" else 30_000).policy
    assert solvers.grade(scenario, policy).gain_captured > 0.8


@pytest.mark.slow
@NEEDS_SB3
def test_a_network_of_one_driver_is_graded_as_ignoring_the_driver():
    policy = train("dqn", BASE, steps=2000).policy
    drivers = solvers.grade(BASE.replace(context={"frequency": [0.1, 1]}), policy).drivers
    alone = solvers.grade(BASE.replace(frequency=drivers.frequency[0]), policy)
    assert drivers.regret[0] == pytest.approx(alone.regret, rel=1e-3)


def test_the_file_the_id_and_a_written_scenario_agree():
    read = load_scenario(ROOT / "examples/drivers.toml").replace(name="switzerland")
    made = gymnasium.make("BonusMalusDrivers-v0").unwrapped.scenario
    assert read.to_dict() == made.to_dict() == load_scenario(made.to_dict()).to_dict()
    assert read.context == bm_env.Context(frequency=(0.05, 1.2), loss_factor=(0.25, 4))


@pytest.mark.parametrize(
    "command",
    ["solve", "chain", "sample", "portfolio", "study", "compare", "advise --class 9 --loss 5"],
)
def test_other_commands_say_which_driver_to_give(cli, command):
    arguments = *command.split(), ROOT / "examples/drivers.toml"
    assert "--frequency 0.245 --loss-factor 1" in cli(*arguments, code=2)[1]
    if command == "solve":
        plain = cli("solve", "switzerland", "--frequency", 0.3, "--json")["barriers"]
        assert (
            cli(*arguments, "--frequency", 0.3, "--loss-factor", 1, "--json")["barriers"] == plain
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk_aversion": 0.01}, "risk_aversion is not supported"),
        ({"horizon": 3, "prior_strength": 2}, "prior_strength is not supported"),
        ({"periods": "continuous"}, "continuous"),
        ({"gamma_shape": 2}, "gamma_shape"),
        ({"kinds": [Kind("a", up_to=50), Kind("b", above=50)]}, "bands"),
        ({"context": {"frequency": [1, 0.1]}}, "lower end first"),
        ({"context": {"frequency": [0, 1]}}, "frequency"),
        ({"context": {"frequency": 0.1}}, r"\[low, high\]"),
        ({"context": {"frequency": [0.1, [1]]}}, "frequency"),
        ({"context": {"loss_factr": [1, 2]}}, "loss_factor"),
        ({"context": {}}, "empty"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        DRIVERS.replace(**changes)


@pytest.mark.parametrize("changes", [{"context": {"frequency": [1, 3]}}, {"frequency": 0.02}])
def test_an_environment_shows_held_out_drivers_as_they_were_trained(changes):
    other = DRIVERS.replace(**changes).replace(loss_factor=6)
    options = {"scenario": other, "trained_on": DRIVERS}
    envs = gymnasium.make_vec("BonusMalus-v0", 50, **options)
    observations, info = envs.reset(seed=0)
    seen = Observer(DRIVERS).decode(observations)
    assert_allclose(seen.frequency, info.get("frequency", 0.02), rtol=1e-5)
    assert_allclose(seen.loss_factor, 6, rtol=1e-5)
    assert observations in envs.observation_space
    single = gymnasium.make("BonusMalus-v0", **options)
    restored = gymnasium.make(EnvSpec.from_json(single.spec.to_json()))
    assert_array_equal(restored.reset(seed=3)[0], single.reset(seed=3)[0])
    with pytest.warns(InputWarning, match="no effect"):
        gymnasium.make("BonusMalus-v0", trained_on="spain")


@pytest.mark.slow
@NEEDS_SB3
@pytest.mark.usefixtures("fewer_probes")
def test_a_model_is_graded_as_it_was_last_trained(tmp_path):
    from agents.vec_env import BonusMalusVecEnv

    first, last = (BASE.replace(context={"frequency": [0.3, top]}) for top in (0.4, 3))
    model = train("dqn", first, steps=20_000).policy

    def regret(policy, **options):
        return solvers.grade(last, policy, **options).regret

    def as_function(observations):
        return model.predict(observations, deterministic=True)[0]

    model.set_env(BonusMalusVecEnv(last, model.n_envs, shaped=True))  # and no training yet
    assert regret(model) == pytest.approx(regret(as_function, trained_on=first))
    model.learn(512)
    true = regret(as_function)
    assert regret(model) == pytest.approx(true) != regret(as_function, trained_on=first)
    (tmp_path / "ours.zip").write_bytes(policy_file(model)[1])
    assert regret(load_policy(tmp_path / "ours.zip", last)) == pytest.approx(true)
    model.save(tmp_path / "theirs.zip")  # which keeps no trace of the second environment
    loaded = load_policy(tmp_path / "theirs.zip", last)
    with pytest.warns(InputWarning, match="trained further"):
        regret(loaded)
    assert regret(loaded, trained_on=last) == pytest.approx(true)
