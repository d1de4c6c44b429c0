"""The Bellman operator that suits a scenario's driver."""

from bm_env.model.states import Model
from solvers.optimum.bellman import Bellman
from solvers.optimum.continuous_time import ContinuousTimeBellman
from solvers.optimum.risk_averse import RiskAverseBellman
from solvers.optimum.risk_neutral import RiskNeutralBellman


def bellman_operator(model: Model) -> Bellman:
    model.scenario.need_one_driver()
    if model.scenario.continuous:
        return ContinuousTimeBellman(model)
    return RiskNeutralBellman(model) if model.scenario.driver.neutral else RiskAverseBellman(model)
