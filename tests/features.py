"""A scenario for each feature of the model."""

import numpy as np
from helpers import SPAIN
from scipy import stats

import bm_env
from bm_env import Kind, load_scenario

# Frequent, small losses, so that a wrong decision or move shows above the noise.
BASE = SPAIN.replace(
    scale=bm_env.step_scale([50, 70, 100, 140, 200], up=2),
    frequency=0.6,
    losses=bm_env.Gamma(2, 60),
    discount=0.7,
)
KINDS = [
    Kind("glass", share=0.2, claims=0),
    Kind("minor", share=0.7, up_to=100),
    Kind("major", share=0.7, above=100, claims=2),
    Kind("bodily", share=0.1, losses=bm_env.Lognormal(4, 1), compulsory=True),
]
MOROCCO = load_scenario("morocco").replace(
    frequency=1.0, discount=0.5, periods=4, base_premium=5000
)
FEATURES = {
    "plain": BASE,
    "risk aversion": BASE.replace(risk_aversion=0.004),
    "risk aversion above the rate": BASE.replace(risk_aversion=0.02),
    "any utility": BASE.replace(utility=lambda money: np.log(600 + money)),
    "losses at the start": BASE.replace(loss_timing="start"),
    "losses in the middle": BASE.replace(loss_timing="middle"),
    "deductibles": BASE.replace(deductibles=[0, 10, 40, 80, 160]),
    "horizon": BASE.replace(horizon=4, discount=1),
    "averse with a horizon": BASE.replace(horizon=3, risk_aversion=0.004),
    "lomax, infinite mean": BASE.replace(losses=bm_env.Lomax(0.8, 60)),
    "weibull": BASE.replace(losses=bm_env.Weibull(0.7, 100)),
    "scipy": BASE.replace(losses=stats.fisk(2, scale=90)),
    "scipy, discrete": BASE.replace(losses=stats.nbinom(1, 0.02)),
    "amounts": BASE.replace(losses=[20, 20, 75, 130, 600]),
    "not monotone": BASE.replace(
        scale=bm_env.Scale.from_table([90, 50, 120], [[3, 2], [2, 3], [1, 2]]), deductibles=30
    ),
    "memory": BASE.replace(scale=load_scenario("belgium").scale, base_premium=100),
    "periods": BASE.replace(periods=4, deductibles=15),
    "periods and a horizon": BASE.replace(periods=3, horizon=3),
    "kinds": BASE.replace(kinds=KINDS, deductibles=15),
    "averse with kinds": BASE.replace(kinds=KINDS, deductibles=15, risk_aversion=0.004),
    "kinds and periods": BASE.replace(kinds=KINDS, periods=3),
    "kinds counted apart": MOROCCO,
    "unknown risk": BASE.replace(horizon=6, prior_strength=1.5),
    "averse with unknown risk": BASE.replace(horizon=4, prior_strength=1.5, risk_aversion=0.004),
}
