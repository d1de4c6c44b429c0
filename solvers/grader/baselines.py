"""The baselines that a policy is measured against, cached since training grades many times."""

import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import InputError
from bm_env.policy.barriers import BarrierPolicy
from bm_env.scenario.scenario import Scenario
from solvers.core.behaviour import Behaviour, of_barriers
from solvers.core.drivers import Drivers
from solvers.grader.black_box import BlackBox
from solvers.grader.policies import Gradable, adapted, behaviour_of
from solvers.optimum.bellman import Bellman, Iterate
from solvers.optimum.operators import bellman_operator
from solvers.optimum.policy_iteration import optimum_of
from solvers.optimum.rule import rule


@dataclass(frozen=True)
class ReferenceValues:
    """The optimum and the baselines of one driver."""

    optimum: Iterate
    always: Floats  # the values of reporting every loss
    rule: Floats  # the values of the myopic baseline
    better: Floats  # the better of those two

    def share_gained(
        self, bellman: Bellman, values: Floats, baseline: Floats, classes: slice = slice(None)
    ) -> float | None:
        """The normalised score: how much of the gap from baseline to optimum is closed.

        It is None if that gap is only rounding error.
        """
        values = values[classes]
        baseline = baseline[classes]
        costs = values, baseline, self.optimum.backup.values[classes]
        own, start, optimal = (bellman.mean(each, baseline) for each in costs)
        if start - optimal > 1e3 * bellman.rounding * start:
            return min((start - own) / (start - optimal), 1.0)
        return None


_REFERENCE_VALUES: "weakref.WeakKeyDictionary[Scenario, ReferenceValues]" = (
    weakref.WeakKeyDictionary()
)


def reference_values(scenario: Scenario) -> ReferenceValues:
    if scenario not in _REFERENCE_VALUES:
        bellman = bellman_operator(scenario.model)
        always = bellman.value_of(behaviour_of(scenario, "always"))
        myopic = bellman.value_of(behaviour_of(scenario, "rule"))
        better = myopic if bellman.mean(myopic, always) < bellman.mean(always, always) else always
        _REFERENCE_VALUES[scenario] = ReferenceValues(optimum_of(bellman), always, myopic, better)
    return _REFERENCE_VALUES[scenario]


@dataclass(frozen=True)
class Baselines:
    """The baselines over all of a scenario's drivers. A regret within rounding error is 0."""

    drivers: Drivers

    @cached_property
    def rule_regret(self) -> float:
        return float(self.drivers.weight @ [*map(_rule_regret, self.drivers.scenarios)])

    @cached_property
    def from_entry(self) -> tuple[float, float]:
        """From the entry class: the optimal cost, and its gain over always reporting."""
        figures = []
        for each in self.drivers.scenarios:
            bellman = bellman_operator(each.model)
            reference = reference_values(each)
            entry = entry_class(each)
            best = reference.optimum.backup.values[entry]
            always = reference.always[entry]
            has_gain = (
                reference.share_gained(bellman, reference.always, reference.always, entry)
                is not None
            )
            gain = bellman.excess(always, best) if has_gain else 0.0
            figures.append((bellman.money(best)[0], gain))
        cost, gain = self.drivers.weight @ figures
        return float(cost), float(gain)

    @cached_property
    def blind(self) -> Floats:
        """(states, kinds): the context-free baseline, the best barriers that ignore the driver."""
        from solvers.optimum.blind import blind_barriers  # SciPy's solvers are slow to import

        scenarios = self.drivers.scenarios
        middle = scenarios[len(scenarios) // 2]
        own = np.array([reference_values(each).optimum.backup.barriers for each in scenarios])
        always = np.zeros_like(own[0]) + middle.model.deductible[: middle.model.size, None]
        starts = [np.tensordot(self.drivers.weight, own, 1), rule(middle).state_barriers, always]
        return blind_barriers(self.drivers, starts)

    @cached_property
    def blind_regret(self) -> float:
        figures = []
        for each in self.drivers.scenarios:
            bellman = bellman_operator(each.model)
            values = bellman.value_of(of_barriers(each.model, self.blind))
            figures.append(
                (
                    bellman.excess(values, reference_values(each).optimum.backup.values),
                    values.mean(),
                )
            )
        regret, cost = self.drivers.weight @ figures
        return float(regret) if regret > 1e-12 * cost else 0.0


def entry_class(scenario: Scenario) -> slice:
    return slice(scenario.scale.entry, scenario.scale.entry + 1)


def _rule_regret(scenario: Scenario) -> float:
    bellman = bellman_operator(scenario.model)
    reference = reference_values(scenario)
    if (
        reference.better is reference.rule
        and reference.share_gained(bellman, reference.rule, reference.rule) is None
    ):
        return 0.0
    return bellman.excess(reference.rule, reference.optimum.backup.values)


_BASELINES: "weakref.WeakKeyDictionary[Scenario, Baselines]" = weakref.WeakKeyDictionary()


def baselines(scenario: Scenario) -> Baselines:
    if scenario.context is None:  # not cached, since the entry would keep its own weak key alive
        return Baselines(Drivers.like(scenario))
    if scenario not in _BASELINES:
        _BASELINES[scenario] = Baselines(Drivers.of_context(scenario))
    return _BASELINES[scenario]


def for_all_drivers(
    scenario: Scenario, policy: Gradable, deterministic: bool
) -> Gradable | BlackBox:
    """The policy in a form that `examine` takes for each of the scenario's drivers in turn."""
    if scenario.context and isinstance(policy, Behaviour):
        raise InputError("A grade's behaviour is that of one driver. Give the policy itself.")
    if scenario.context and isinstance(policy, str) and policy == "blind":
        return BarrierPolicy(scenario, baselines(scenario).blind)
    return adapted(policy, deterministic)
