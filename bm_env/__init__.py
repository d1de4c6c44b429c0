"""Bonus hunger as a Gymnasium environment. Importing this registers the environment ids."""

from bm_env import registration
from bm_env.barriers import BarrierPolicy
from bm_env.builders import moroccan_scale, rule_scale, step_scale, top_scale
from bm_env.errors import InputError, InputWarning
from bm_env.files.barrier_file import read_barriers
from bm_env.files.claim_list import read_losses
from bm_env.files.scale_table import read_scale
from bm_env.laws import Exponential, Gamma, Lognormal, Lomax, Weibull
from bm_env.loading import load_scenario
from bm_env.losses import Empirical, LossLaw
from bm_env.observation import Observer
from bm_env.scale import Scale
from bm_env.scenario import Accidents, Driver, DriverType, Kind, Scenario
from bm_env.wrappers import ShapedReward, VectorShapedReward

__version__ = "1.0.0"
__all__ = [
    "Accidents",
    "BarrierPolicy",
    "Driver",
    "DriverType",
    "Empirical",
    "Exponential",
    "Gamma",
    "InputError",
    "InputWarning",
    "Kind",
    "Lognormal",
    "Lomax",
    "LossLaw",
    "Observer",
    "Scale",
    "Scenario",
    "ShapedReward",
    "VectorShapedReward",
    "Weibull",
    "load_scenario",
    "moroccan_scale",
    "read_barriers",
    "read_losses",
    "read_scale",
    "rule_scale",
    "step_scale",
    "top_scale",
]

registration.register()
