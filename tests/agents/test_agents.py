import importlib.util
import subprocess
import sys

import pytest
from helpers import SPAIN

import bm_env
import solvers
from agents.training import train

# Here accidents matter so much that the accident-free premiums are a poor guide.
BUSY = SPAIN.replace(frequency=1.5, losses=bm_env.Exponential(60), discount=0.8)


@pytest.mark.parametrize(
    "scenario",
    [
        SPAIN,
        BUSY.replace(deductibles=[0, 5, 10, 20, 40], periods=3),
        BUSY.replace(horizon=4, prior_strength=2, discount=1),
        BUSY.replace(risk_aversion=0.02),
        BUSY.replace(
            kinds=[bm_env.Kind("a", share=0.7), bm_env.Kind("b", share=0.3, compulsory=True)]
        ),
        BUSY.replace(scale=bm_env.Scale.from_table([90, 50, 120], [[3, 2], [2, 3], [1, 2]])),
    ],
)
def test_lspi_finds_the_barriers(scenario):
    policy = train("lspi", scenario, steps=600_000).policy
    assert solvers.grade(scenario, policy).gain_captured > 0.999


def test_training_never_loads_the_solvers_and_lspi_needs_no_torch():
    code = """
import sys
from agents.training import train
train("lspi", "spain", steps=999), train("q-learning", "spain", steps=999)
assert not {"solvers", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_asking_for_ppo_without_the_extra_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install ".[sb3]"' in cli("compare", "spain", "--agent", "ppo", code=2)[1]
