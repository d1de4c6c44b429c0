"""A Q-network whose greedy policy is always a threshold on the loss.

    Q(s, no accident)  = H(s)
    Q(s, loss, hold)   = H(s) - m(s, loss)
    Q(s, loss, report) = H(s) - G(s)

m increases with the loss, so the barrier is the loss at which m = G. Saved models refer to
`BarrierDQNPolicy` by this module's name.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.dqn.policies import DQNPolicy
from torch import Tensor, nn

from bm_env import BarrierPolicy, InputError, Observer
from bm_env.arrays import Floats, Observations
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import LOSS_TOP

_RAMPS = 24  # the number of ramp features that encode each numeric entry of the state
# the scale of the class index as an input. It is large, to carry trends to unvisited classes
_TREND = 12
_NOISE = -1.5, 2.0  # the range of the log factor on G while exploring
# the least G while exploring, so that some losses are held even where G has fallen to 0
_MIN_EXPLORED_COST = 0.01


class _Cost(nn.Module):
    """The cost m of holding a loss, in units of the observation's loss.

    It has one linear term and two exponential ones.
    """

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


class BarrierQNetwork(BasePolicy):
    """The Q-values of holding and of reporting, from H, m and G of the module's docstring."""

    reports_all = False  # whether its exploration reports every loss for now
    _places: Tensor
    _steps: Tensor

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Discrete,
        columns: Mapping[str, slice],
        net_arch: Sequence[int],
    ) -> None:
        super().__init__(observation_space, action_space)
        self.columns = dict(columns)
        self._flag = columns["accident"].start
        self._classes = columns["class"].stop
        size = (observation_space.shape or (0,))[0]
        self._kinds = columns.get("kind", slice(self._flag, self._flag + 1))
        self._first_number = max(self._kinds.stop, self._flag + 2)
        numbers = size - self._first_number
        self.register_buffer(
            "_places", torch.linspace(0, 1, self._classes)[:, None], persistent=False
        )
        self.register_buffer("_steps", torch.arange(_RAMPS), persistent=False)
        widths = [self._classes + 1 + numbers * (_RAMPS + 2), *net_arch]
        layers = [x for pair in itertools.pairwise(widths) for x in (nn.Linear(*pair), nn.SiLU())]
        # The outputs are H, the cost of what an accident reveals, and log G for each kind.
        outputs = 2 + self._kinds.stop - self._kinds.start
        self.state_net = nn.Sequential(*layers, nn.Linear(widths[-1], outputs))
        # each output's linear trend in the class index
        self.slopes = nn.Parameter(torch.zeros(outputs))
        self.cost = _Cost()
        # A class or ramp that training never visits must add nothing.
        first = nn.init.zeros_(self.state_net.get_parameter("0.weight"))
        nn.init.uniform_(first[:, self._classes : self._classes + 1 + numbers], -0.25, 0.25)

    def parts(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, m and G, each as a column."""
        observations = observations.float()
        classes = observations[:, : self._classes]
        numbers = observations[:, self._first_number :]
        class_position = classes @ self._places
        has_accident = observations[:, self._flag, None]
        # Ramps let neighbouring states share what is learned. The signs set counts of 0 apart.
        ramps = (numbers[..., None] * _RAMPS - self._steps).clamp(0, 1).flatten(1) * 0.3
        outputs = self.state_net(
            torch.cat([classes, _TREND * class_position, numbers, ramps, numbers.sign()], dim=1)
        )
        outputs = outputs + _TREND * class_position * self.slopes
        value = outputs[:, :1]
        if "accidents" in self.columns:  # then even a held accident changes the state
            value = value - has_accident * outputs[:, 1:2]
        by_kind = torch.exp(outputs[:, 2:].clamp(max=20) - 1.5)
        claim_cost = (by_kind * observations[:, self._kinds]).sum(1, keepdim=True)
        loss = torch.expm1(observations[:, self._flag + 1, None].clamp(max=25))
        return value, self.cost(loss, class_position), claim_cost

    def forward(self, observations: Tensor) -> Tensor:
        value, cost, claim_cost = self.parts(observations)
        return value - torch.cat([cost, claim_cost], dim=1)

    def reporting(self, observations: Tensor, deterministic: bool) -> Tensor:
        """The probability of reporting. Exploration multiplies G by a random factor."""
        _, cost, claim_cost = self.parts(observations)
        if deterministic:
            return (cost > claim_cost).float()[:, 0]
        if self.reports_all:
            return torch.ones_like(cost)[:, 0]
        excess = torch.log(cost / claim_cost.clamp(min=_MIN_EXPLORED_COST))[:, 0]
        low, high = _NOISE
        return ((excess - low) / (high - low)).clamp(0, 1)

    def _predict(self, observation: Any, deterministic: bool = True) -> Tensor:
        probability = self.reporting(observation, deterministic)
        return (probability if deterministic else torch.bernoulli(probability)).long()


class BarrierDQNPolicy(DQNPolicy):
    """A policy class for Stable-Baselines3's DQN that is monotone in the loss.

    It needs the one-hot observation, and rewards that are scaled so that a claim costs about 1 or
    less. Give it `columns`, the environment's `observer.columns`, in `policy_kwargs`. It explores
    by itself, so set DQN's `exploration_initial_eps` and `exploration_final_eps` to 0. Other `args`
    and `kwargs` are those of `DQNPolicy`.
    """

    q_net: Any

    def __init__(self, *args: Any, columns: Mapping[str, slice], **kwargs: Any) -> None:
        self.columns = dict(columns)
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> Any:
        spaces_ = self.observation_space, self.action_space
        return BarrierQNetwork(*spaces_, self.columns, self.net_arch).to(self.device)  # type: ignore[arg-type]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"columns": self.columns}

    @torch.no_grad()
    def reporting_probabilities(self, observations: Observations) -> Floats:
        """The probability that `predict(deterministic=False)` reports."""
        return (
            self.q_net.reporting(self.obs_to_tensor(observations)[0], False).double().cpu().numpy()
        )

    def barrier_policy(self, scenario: ScenarioLike) -> BarrierPolicy:
        """The network's barriers in every state of the `scenario`, in money."""
        observer = Observer(scenario)
        if observer.columns != self.columns:
            raise InputError(
                "This network was trained on other observations. Give its own scenario."
            )
        model = observer.scenario.model
        barriers = []
        for states in np.array_split(np.arange(model.size), math.ceil(model.size / 10_000)):
            accident_rows = np.arange(len(states))
            ones = np.ones(len(states))
            rows = [
                observer.of_states(states, accident_rows, kind, ones)
                for kind in range(len(model.kinds))
            ]
            barriers.append(
                np.column_stack(
                    [self._crossing(torch.as_tensor(x, device=self.device)) for x in rows]
                )
            )
        return BarrierPolicy(observer.scenario, observer.unit * np.concatenate(barriers))

    @torch.no_grad()
    def _crossing(self, observations: Tensor) -> Floats:
        """The loss at which m = G, by bisection."""
        network = self.q_net
        claim_cost = network.parts(observations)[2]
        class_position = observations[:, self.columns["class"]] @ network._places
        low = torch.zeros_like(claim_cost)
        for width in LOSS_TOP / 2.0 ** np.arange(1, 32):
            low += width * (network.cost(torch.expm1(low + width), class_position) <= claim_cost)
        return torch.expm1(low)[:, 0].double().cpu().numpy()
