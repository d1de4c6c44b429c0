"""A Q-network whose greedy policy is always a threshold on the loss.

    Q(s, no accident)  = H(s)
    Q(s, loss, hold)   = H(s) - m(s, loss)
    Q(s, loss, report) = H(s) - m(s, min(loss, deductible)) - G(s)

m increases with the loss and G is positive, so the barrier lies above the deductible. Saved models
refer to `BarrierDQNPolicy` by this module's name.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy
from torch import Tensor, nn

from agents.neural_agents.network_costs import LearnedCost, MeasuredCosts, has_one_distribution
from bm_env import BarrierPolicy, InputError, Observer
from bm_env.arrays import Floats, Observations
from bm_env.errors import warn
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import LOSS_TOP

Exploration = Literal["noisy", "report", "hold"]

_RAMPS = 24  # the number of ramp features that encode each numeric entry of the state
# the scale of the class index as an input. It is large, to carry trends to unvisited classes
_TREND = 12
_NOISE = -1.5, 2.0  # the range of the log factor on G while exploring
# the least G while exploring, so that some losses are held even where G has fallen to 0
_MIN_EXPLORED_COST = 0.01
_BOLD_COST = 1.0  # the least G while exploring the bonus classes


class _Costs(NamedTuple):
    """The parts of the Q-values, each as a column."""

    value: Tensor  # H
    holding: Tensor  # m of the loss
    retained: Tensor  # m of the part of the loss that a report leaves to the driver
    claim: Tensor  # G


class BarrierQNetwork(BasePolicy):
    """The Q-values of holding and of reporting, from H, m and G of the module's docstring."""

    exploration: Exploration = "noisy"
    averages_accidents = False  # whether it gives the mean of the best Q over a step's accidents
    uses_silu: Tensor
    _places: Tensor
    _steps: Tensor

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Discrete,
        columns: Mapping[str, slice],
        net_arch: Sequence[int],
        activation_fn: type[nn.Module] = nn.SiLU,
        measured_costs: bool = False,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.columns = dict(columns)
        self.net_arch = list(net_arch)
        self.activation_fn = activation_fn
        self._flag = columns["accident"].start
        self._classes = columns["class"].stop
        size = (observation_space.shape or (0,))[0]
        self._kinds = columns.get("kind", slice(self._flag, self._flag + 1))
        kinds = self._kinds.stop - self._kinds.start
        self._first_number = max(self._kinds.stop, self._flag + 2)
        numbers = size - self._first_number
        self.register_buffer("uses_silu", torch.tensor(activation_fn is nn.SiLU))
        self.register_buffer(
            "_places", torch.linspace(0, 1, self._classes)[:, None], persistent=False
        )
        self.register_buffer("_steps", torch.arange(_RAMPS), persistent=False)
        widths = [self._classes + 1 + numbers * (_RAMPS + 2), *net_arch]
        pairs = itertools.pairwise(widths)
        layers = [x for pair in pairs for x in (nn.Linear(*pair), activation_fn())]
        # The outputs are H, the cost of what an accident reveals, and G for each kind.
        self.state_net = nn.Sequential(*layers, nn.Linear(widths[-1], 2 + kinds))
        # each output's linear trend in the class index
        self.slopes = nn.Parameter(torch.zeros(2 + kinds))
        self.cost = MeasuredCosts(self._classes, kinds) if measured_costs else LearnedCost()
        # A class or ramp that training never visits must add nothing.
        first = nn.init.zeros_(self.state_net.get_parameter("0.weight"))
        nn.init.uniform_(first[:, self._classes : self._classes + 1 + numbers], -0.25, 0.25)
        if measured_costs:  # start from reporting every loss above the deductible
            for parameter in self.state_net[-1].parameters():
                nn.init.zeros_(parameter)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = "observation_space", "action_space", "columns", "net_arch", "activation_fn"
        is_measured = isinstance(self.cost, MeasuredCosts)
        return {name: getattr(self, name) for name in names} | {"measured_costs": is_measured}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Releases up to 1.2.0 used SiLU whatever `activation_fn` was, and saved no such entry.
        if state.setdefault(f"{prefix}uses_silu", torch.tensor(True)):
            for index in range(1, len(self.state_net), 2):
                self.state_net[index] = nn.SiLU()
        super()._load_from_state_dict(state, prefix, *rest)

    def _of_state(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The class index, H, the cost of what an accident reveals, and G by kind."""
        classes = observations[:, : self._classes]
        largest, class_index = classes.max(dim=1, keepdim=True)
        if not (largest == 1).all():
            raise InputError(
                "BarrierDQNPolicy needs the environment's one-hot observations, and these are "
                "normalised or compact. Give VecNormalize norm_obs=False, and the environment "
                'observation="one-hot".'
            )
        numbers = observations[:, self._first_number :]
        position = _TREND * self._places[class_index[:, 0]]
        # Ramps let neighbouring states share what is learned. The signs set counts of 0 apart.
        ramps = (numbers[..., None] * _RAMPS - self._steps).clamp(0, 1).flatten(1) * 0.3
        outputs = self.state_net(
            torch.cat([classes, position, numbers, ramps, numbers.sign()], dim=1)
        )
        outputs = outputs + position * self.slopes
        value, revealed, claim = outputs.split([1, 1, len(self.slopes) - 2], dim=1)
        if isinstance(self.cost, LearnedCost):
            return class_index, value, revealed, torch.exp(claim.clamp(max=20) - 1.5)
        reward = self.cost.premium_reward[class_index]
        if "period" in self.columns:
            is_later = observations[:, self.columns["period"]] > 0
            reward = torch.where(is_later, self.cost.later_reward, reward)
        # G starts near 0. An exponential would leave it there, for want of a gradient.
        return class_index, value + reward, revealed, nn.functional.softplus(0.2 * claim, beta=50)

    def _costs(self, observations: Tensor) -> _Costs:
        observations = observations.float()
        class_index, value, revealed, by_kind = self._of_state(observations)
        if "accidents" in self.columns:  # then even a held accident changes the state
            value = value - observations[:, self._flag, None] * revealed
        kind = observations[:, self._kinds]
        claim = (by_kind * kind).sum(1, keepdim=True)
        loss = torch.expm1(observations[:, self._flag + 1, None].clamp(max=25))
        if isinstance(self.cost, LearnedCost):
            holding = self.cost(loss, self._places[class_index[:, 0]])
            return _Costs(value, holding, torch.zeros_like(holding), claim)
        claim = claim * (loss > 0)  # a loss of 0 makes no claim
        holding = self.cost.of_holding(class_index, loss)
        deductible = self.cost.of_reporting[class_index]
        retained = torch.minimum(holding, deductible)
        # Where holding is impossible, or of unknown cost, it is valued just below reporting.
        is_ruled_out = (loss > self.cost.largest[class_index]) | (
            (kind @ self.cost.may_hold[:, None] == 0) & (holding > 1.001 * deductible)
        )
        as_reported = (retained + claim) * 1.001 + 1e-5
        return _Costs(value, torch.where(is_ruled_out, as_reported, holding), retained, claim)

    def parts(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, the cost of holding, and that of reporting, each as a column."""
        value, holding, retained, claim = self._costs(observations)
        return value, holding, retained + claim

    def forward(self, observations: Tensor) -> Tensor:
        if self.averages_accidents and isinstance(self.cost, MeasuredCosts):
            class_index, value, _, by_kind = self._of_state(observations.float())
            return (value - self.cost.expected_cost(class_index, by_kind)).expand(-1, 2)
        value, holding, reporting = self.parts(observations)
        return value - torch.cat([holding, reporting], dim=1)

    def reporting(self, observations: Tensor, deterministic: bool) -> Tensor:
        """The probability of reporting. Exploration multiplies G by a random factor."""
        _, holding, retained, claim = (each[:, 0] for each in self._costs(observations))
        saving = holding - retained
        if deterministic:
            return (saving > claim).float()
        if self.exploration == "report":
            return torch.ones_like(saving)
        least = _BOLD_COST if self.exploration == "hold" else _MIN_EXPLORED_COST
        low, high = _NOISE
        return ((torch.log(saving / claim.clamp(min=least)) - low) / (high - low)).clamp(0, 1)

    def _predict(self, observation: Any, deterministic: bool = True) -> Tensor:
        probability = self.reporting(observation, deterministic)
        return (probability if deterministic else torch.bernoulli(probability)).long()


class BarrierDQNPolicy(DQNPolicy):
    """A policy class for Stable-Baselines3's DQN that is monotone in the loss.

    It needs the one-hot observation, and rewards that are scaled so that a claim costs about 1 or
    less. Give it `columns`, the environment's `observer.columns`, in `policy_kwargs`. It explores
    by itself, so set DQN's `exploration_initial_eps` and `exploration_final_eps` to 0. Other `args`
    and `kwargs` are those of `DQNPolicy`, but `activation_fn` is SiLU by default.

    It learns the cost of a loss by gradient descent, and knows of no deductible. The agent
    `barrier-dqn` sets `measured_costs`, and gives it both from the rewards that it has seen.
    """

    q_net: Any
    q_net_target: Any

    def __init__(
        self, *args: Any, columns: Mapping[str, slice], measured_costs: bool = False, **kwargs: Any
    ) -> None:
        self.columns = dict(columns)
        self.measured_costs = measured_costs
        if len(args) < 5:  # the fifth argument is `activation_fn`
            kwargs.setdefault("activation_fn", nn.SiLU)
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> Any:
        assert isinstance(self.action_space, spaces.Discrete)
        arguments = self.columns, self.net_arch, self.activation_fn, self.measured_costs
        network = BarrierQNetwork(self.observation_space, self.action_space, *arguments)
        return network.to(self.device)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        if self.measured_costs:
            self.q_net_target.cost = self.q_net.cost
            self.q_net_target.averages_accidents = has_one_distribution(self.columns)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"columns": self.columns, "measured_costs": self.measured_costs}
        return super()._get_constructor_parameters() | own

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
        if observer.scenario.scale.deductibles.any() and not self.measured_costs:
            warn(
                "This network knows of no deductible, so its barriers may lie below it. Train the "
                'agent "barrier-dqn", which measures the deductibles.'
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
        """The largest loss that the network holds in each state, by bisection."""
        column = self.columns["loss"].start
        low = torch.zeros_like(observations[:, column])
        for width in LOSS_TOP / 2.0 ** np.arange(1, 32):
            observations[:, column] = low + width
            low += width * (1 - self.q_net.reporting(observations, deterministic=True))
        return torch.expm1(low).double().cpu().numpy()
