"""The networks' first layer. Saved models refer to `Features` by this module's name."""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


class Features(BaseFeaturesExtractor):
    """The observation, with the loss in forms that a small network can use.

    It lives inside the policy, so a saved model takes the environment's own observations.

    Args:
        loss_column: The index of the loss in the observation.
        top: The loss entry past which all losses look alike. A network then cannot change its mind
            far out in the tail, where it has seen nothing and a held loss may cost without bound.
    """

    def __init__(self, observation_space: spaces.Box, loss_column: int, top: float) -> None:
        super().__init__(observation_space, observation_space.shape[0] + 2)
        self.loss_column, self.top = loss_column, top
        self._largest = float(torch.expm1(torch.tensor(top)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        at = self.loss_column
        accident = observations[:, at - 1 : at]
        logged = observations[:, at : at + 1].clamp(max=self.top)
        share = torch.expm1(logged) / self._largest
        # The cost of holding is linear in the loss, while barriers differ by ratios.
        ratio = accident * (torch.log(share + 1 / 80) + 2.2)
        parts = observations[:, :at], logged / self.top, observations[:, at + 1 :], 4 * share, ratio
        return torch.cat(parts, dim=1)
