"""Bonus hunger as a Gymnasium environment. Importing this registers the environment ids."""

from bm_env.env import registration
from bm_env.env.reward_scaling import RewardScaling
from bm_env.env.shaping import ShapedReward, VectorShapedReward
from bm_env.errors import InputError, InputWarning
from bm_env.files.claims.reader import read_losses
from bm_env.files.loading import load_scenario
from bm_env.files.scales.reader import read_scale
from bm_env.logs.files import read_log, write_log
from bm_env.logs.log import Log
from bm_env.logs.minari_sets import from_minari, to_minari
from bm_env.logs.origin import concatenate_logs
from bm_env.logs.recorder import LogRecorder
from bm_env.losses.distribution import LossLaw
from bm_env.losses.empirical import Empirical
from bm_env.losses.named import Exponential, Gamma, Lognormal, Lomax, Weibull
from bm_env.policy.barrier_file import read_barriers
from bm_env.policy.barriers import BarrierPolicy
from bm_env.policy.observation import Observer
from bm_env.policy.types import Policy
from bm_env.scenario.generator import random_scenario
from bm_env.scenario.scenario import Scenario
from bm_env.terms.builders import moroccan_scale, rule_scale, step_scale, top_scale
from bm_env.terms.context import Context
from bm_env.terms.cover import Cover
from bm_env.terms.parts import Accidents, Driver, DriverType, Kind
from bm_env.terms.scale import Scale

__version__ = "1.3.0"
__all__ = [
    "Accidents",
    "BarrierPolicy",
    "Context",
    "Cover",
    "Driver",
    "DriverType",
    "Empirical",
    "Exponential",
    "Gamma",
    "InputError",
    "InputWarning",
    "Kind",
    "Log",
    "LogRecorder",
    "Lognormal",
    "Lomax",
    "LossLaw",
    "Observer",
    "Policy",
    "RewardScaling",
    "Scale",
    "Scenario",
    "ShapedReward",
    "VectorShapedReward",
    "Weibull",
    "concatenate_logs",
    "from_minari",
    "load_scenario",
    "moroccan_scale",
    "random_scenario",
    "read_barriers",
    "read_log",
    "read_losses",
    "read_scale",
    "rule_scale",
    "step_scale",
    "to_minari",
    "top_scale",
    "write_log",
]

registration.register()
