"""The immediate costs in a barrier network's Q-values, either learned or measured.

Losses are in the observation's unit, and costs in scaled rewards.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from agents.step_costs import StepCosts, severity_bins
from bm_env.arrays import Floats, Ints
from bm_env.terms.context import TRAITS

_KNOTS = 256  # of the cost of holding, evenly spaced in the observation's entry for the loss
_BINS = 64  # of the severity distribution
_MAX_COST = 1e6


class LearnedCost(nn.Module):
    """A cost of holding that is learned by gradient descent: one linear term, two exponential."""

    def __init__(self) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(torch.tensor([-2.5, -3.5, -3.5]))
        self.roots_of_rates = nn.Parameter(torch.tensor([0.2, 0.4]))
        self.by_class = nn.Parameter(torch.zeros(2))

    def forward(self, loss: Tensor, class_position: Tensor) -> Tensor:
        """`class_position` is the class index, scaled to 0..1."""
        rates = self.roots_of_rates**2 + 1e-4
        weights = self.log_weights.exp()
        curved = torch.expm1((rates * loss).clamp(max=30)) / rates
        total = weights[0] * loss + curved @ weights[1:, None]
        # A high premium makes a loss cost more only in proportion to the curvature of that cost.
        curvature = (rates @ weights[1:] / weights.sum()).detach()
        return total * torch.exp(
            curvature
            * (self.by_class[0] * class_position + self.by_class[1] * class_position**2)
            * 3
        )


def has_one_distribution(columns: Mapping[str, slice]) -> bool:
    """Whether accidents have the same distribution in every state and episode."""
    return not any(name in columns for name in ("accidents", *TRAITS))


class MeasuredCosts(nn.Module):
    """`StepCosts` and the distribution of accidents, as tables that are saved with the network.

    Attributes, besides those of `StepCosts`:
        bin_probabilities: (kinds, bins): the probability of an accident with a loss in each bin.
        if_held, if_reported: (classes, kinds, bins): the immediate cost of that loss.
    """

    premium_reward: Tensor
    later_reward: Tensor
    of_reporting: Tensor
    largest: Tensor
    may_hold: Tensor
    knot_spacing: Tensor
    log_unit_costs: Tensor
    bin_probabilities: Tensor
    if_held: Tensor
    if_reported: Tensor

    def __init__(self, classes: int, kinds: int) -> None:
        super().__init__()
        shapes: dict[str, tuple[int, ...]] = {
            "premium_reward": (classes,),
            "later_reward": (),
            "of_reporting": (classes,),
            "largest": (classes,),
            "may_hold": (kinds,),
            "log_unit_costs": (classes, _KNOTS),
            "bin_probabilities": (kinds, _BINS),
            "if_held": (classes, kinds, _BINS),
            "if_reported": (classes, kinds, _BINS),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("knot_spacing", torch.ones(()))

    def update(
        self, costs: StepCosts, centre: float, scale: float, kind: Ints, loss: Floats
    ) -> None:
        """Take these costs. `kind` and `loss` are a sample of steps, with -1 for no accident."""
        spacing = max(np.log1p(costs.largest.max()), 1e-6) / (_KNOTS - 1)
        knots = np.expm1(spacing * np.arange(_KNOTS))
        classes = np.arange(len(costs.largest))[:, None]
        probabilities = []
        if_held = []
        if_reported = []
        for index, may_hold in enumerate(costs.may_hold):
            edges, cdf = severity_bins(loss[kind == index], _BINS)
            probabilities.append(np.diff(cdf) * np.sum(kind == index) / max(len(kind), 1))
            middles = (edges[1:] + edges[:-1]) / 2
            holding = costs.of_holding(middles)
            if_held.append(
                np.where(may_hold & (middles <= costs.largest[:, None]), holding, np.inf)
            )
            if_reported.append(np.minimum(holding, costs.of_reporting[:, None]))
        tables = {
            "premium_reward": (costs.premium_reward - centre) / scale,
            "later_reward": (costs.later_reward - centre) / scale,
            "of_reporting": costs.of_reporting / scale,
            "largest": costs.largest,
            "may_hold": costs.may_hold,
            "knot_spacing": spacing,
            "log_unit_costs": costs.log_unit_costs(classes, knots) - np.log(scale),
            "bin_probabilities": np.array(probabilities),
            "if_held": np.minimum(np.stack(if_held, axis=1) / scale, _MAX_COST),
            "if_reported": np.stack(if_reported, axis=1) / scale,
        }
        for name, table in tables.items():
            self.get_buffer(name).copy_(torch.as_tensor(table))

    def of_holding(self, class_index: Tensor, loss: Tensor) -> Tensor:
        position = (torch.log1p(loss) / self.knot_spacing).clamp(max=_KNOTS - 1.001)
        knot = position.long()
        low = self.log_unit_costs[class_index, knot]
        high = self.log_unit_costs[class_index, knot + 1]
        return (loss * torch.lerp(low, high, position - knot).exp()).clamp(max=_MAX_COST)

    def expected_cost(self, class_index: Tensor, claim_costs: Tensor) -> Tensor:
        """The mean cost of a step's accident under the best action, as a column.

        `claim_costs` is what a claim of each kind costs later.
        """
        rows = class_index[:, 0]
        reported = self.if_reported.index_select(0, rows) + claim_costs[..., None]
        best = torch.minimum(self.if_held.index_select(0, rows), reported)
        return best.flatten(1) @ self.bin_probabilities.view(-1, 1)
