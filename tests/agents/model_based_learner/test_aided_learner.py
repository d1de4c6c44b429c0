"""The model-based learner on the aided track."""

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
