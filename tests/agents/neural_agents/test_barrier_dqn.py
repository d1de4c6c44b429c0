import numpy as np
import pytest
from helpers import SPAIN
from stable_baselines3 import DQN

import solvers
from agents.training import load_policy, train
from bm_env import InputError, Observer, load_scenario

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
