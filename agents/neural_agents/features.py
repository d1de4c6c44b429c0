"""The networks' first layer. Saved models refer to `Features` by this module's name."""

from collections.abc import Sequence

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


class Features(BaseFeaturesExtractor):
    """The observation, with the loss in forms that a small network can use.

    This layer is part of the policy, so a saved model takes the environment's own observations.

    Args:
        loss_column: The index of the loss in the observation.
        top: The value at which the loss entry is clipped. The network then cannot change its action
            far out in the tail, where it has no data and a held loss may cost without bound.
        count_columns: The indices of the period and of the claims so far. Each gets an extra flag
            for being nonzero, because the premium is due only in period 0, and a first claim
            differs from a second. A network can hardly tell 0 from a twelfth on one input.
        driver_columns: How many entries at the end describe a context's driver. They are centred
            and scaled up, because the decision depends on them as much as on the loss.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        loss_column: int,
        top: float,
        count_columns: Sequence[int] = (),
        driver_columns: int = 0,
    ) -> None:
        super().__init__(observation_space, observation_space.shape[0] + 2 + len(count_columns))
        self.loss_column = loss_column
        self.top = top
        self.count_columns = list(count_columns)
        self._first_of_driver = observation_space.shape[0] - driver_columns
        self._largest = float(torch.expm1(torch.tensor(top)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        at = self.loss_column
        accident = observations[:, at - 1 : at]
        logged = observations[:, at : at + 1].clamp(max=self.top)
        share = torch.expm1(logged) / self._largest
        # The cost of holding is linear in the loss, while barriers differ by ratios.
        ratio = accident * (torch.log(share + 1 / 80) + 2.2)
        rest, driver = observations.tensor_split([self._first_of_driver], dim=1)
        parts = rest[:, :at], logged / self.top, rest[:, at + 1 :], 4 * driver - 2, 4 * share, ratio
        return torch.cat([*parts, observations[:, self.count_columns].sign()], dim=1)
