"""How a learner's rewards differ from the environment's, and the way back for its values."""

from dataclasses import dataclass, replace

import numpy as np

from bm_env.arrays import Flags, Floats
from bm_env.env.rewards import Stakes, reward_of
from bm_env.errors import number
from bm_env.model.states import Model
from bm_env.native import make_fields_native
from bm_env.policy.situations import Situations


@dataclass(frozen=True, kw_only=True)
class RewardScaling:
    """A learner was given (reward - `centre`) / `scale` in place of the environment's reward.

    Attributes:
        potential: Whether the potential of `ShapedReward` was added before that.
        floor: Rewards below this were raised to it.
        max_charge: Rewards were raised so that, with that potential, none fell below minus this.
        stake: The `stakes.largest` of the contract that the scaling was derived from, if any.
    """

    scale: float = 1.0
    centre: float = 0.0
    potential: bool = False
    floor: float | None = None
    max_charge: float | None = None
    stake: float | None = None

    def __post_init__(self) -> None:
        make_fields_native(self)
        number("scale", self.scale, above=True)
        number("centre", self.centre, -np.inf)


def normalised(scaling: RewardScaling, divisor: float, clip: float) -> RewardScaling:
    """The scaling after rewards are divided once more, and then clipped at minus `clip`."""
    scale = scaling.scale * divisor
    if scaling.potential:
        return replace(
            scaling, scale=scale, max_charge=min(scaling.max_charge or np.inf, clip * scale)
        )
    floor = scaling.centre - clip * scale
    return replace(scaling, scale=scale, floor=max(floor, scaling.floor or floor))


def offsets(scaling: RewardScaling, model: Model, discount: float) -> Floats:
    """By state, what to add to `scale` times a learned value. The learner used this `discount`."""
    constant = scaling.centre * model.annuity(discount) if scaling.centre else 0.0
    return constant + scaling.potential * Stakes(model).accident_free


def is_capped(scaling: RewardScaling, model: Model, at: Situations) -> Flags:
    """(situations, 2): whether the learner's reward for holding, and for reporting, was raised."""
    potential = Stakes(model).accident_free
    retained = np.minimum(at.loss, model.deductible[at.state])
    must_report = (at.loss > 0) & model.compulsory[at.kind]
    capped = []
    for reports in (must_report, at.loss > 0):
        paid = np.where(reports, retained, at.loss)
        reward = reward_of(model, model.premium[at.state] + model.weight * paid)
        after = np.where(reports, model.reported[at.kind, at.state], model.held[at.state])
        charge = potential[at.state] - reward - model.discount * potential[after]
        floor = -np.inf if scaling.floor is None else scaling.floor
        capped.append((reward < floor) | (charge > (scaling.max_charge or np.inf)))
    return np.column_stack(capped)
