"""What a run records of why its policy scores as it does."""

from dataclasses import dataclass, field

import numpy as np

import solvers
from agents.critics import Critic, NoCritic
from bm_env import Policy, Scenario
from bm_env.arrays import Floats
from bm_env.errors import collected_warnings, note
from bm_env.policy.observation import Layout
from experiments.records.as_json import OMIT_DEFAULT
from solvers.grader.baselines import reference_values

_LOSSES = 40


@dataclass(frozen=True, kw_only=True, eq=False)
class QCurves:
    """Values against the loss in one class, for the first year, period, claim and free kind."""

    class_index: int
    losses: Floats
    optimal_barrier: float
    true_q: Floats  # (losses, 2): of the policy itself, for holding and for reporting
    learned_q: Floats | None = field(default=None, metadata=OMIT_DEFAULT)
    learned_v: Floats | None = field(default=None, metadata=OMIT_DEFAULT)  # if it has no Q
    # The smallest of these losses whose reward training capped if it was held.
    capped_from: float | None = field(default=None, metadata=OMIT_DEFAULT)


def q_curves(oracle: solvers.Oracle, critic: Critic | None, class_index: int) -> QCurves:
    """Under a context, the curves are those of the middle driver."""
    driver = oracle.scenario.middle_driver()
    kind = int(driver.model.compulsory.argmin())
    barriers = reference_values(driver).optimum.backup.barriers[: len(driver.scale), kind]
    barrier = float(barriers[class_index])
    top = 2.5 * (barrier if 0 < barrier < np.inf else oracle.observer.unit)
    losses = top * np.linspace(0, 1, _LOSSES + 1)[1:]
    learned_q = learned_v = capped_from = None
    if critic is not None:
        rows = critic.observer.encode(class_index, losses, kind=kind)
        if critic.has_q_values:
            learned_q = critic.q_values(rows)
        else:
            learned_v = critic.values(rows)
        capped_from = next(iter(losses[critic.is_capped(rows)[:, 0]].tolist()), None)
    return QCurves(
        class_index=class_index,
        losses=losses,
        optimal_barrier=barrier,
        true_q=oracle.q_values(oracle.observer.encode(class_index, losses, kind=kind)),
        learned_q=learned_q,
        learned_v=learned_v,
        capped_from=capped_from,
    )


def critic_of(policy: object, scenario: Scenario) -> Critic | None:
    """The policy's critic, or None if it has none that can be used. Doubts become notes."""
    try:
        with collected_warnings() as doubts:
            critic = Critic(policy, scenario)
    except NoCritic:
        return None
    for doubt in doubts:
        note(doubt)
    return critic


def greedy_oracle(
    scenario: Scenario, policy: Policy, grade: solvers.Grade, layout: Layout | None
) -> solvers.Oracle:
    """The oracle of a graded policy that acts greedily. The grade spares probing it again."""
    is_reusable = scenario.context is None and grade.deterministic is not False
    return solvers.oracle(scenario, grade.behaviour if is_reusable else policy, observation=layout)


@dataclass(frozen=True)
class Diagnosis:
    regret_by_class: Floats
    # The rest needs a critic.
    value_bias: float = np.nan
    value_error: float = np.nan
    q_curves: list[QCurves] | None = None


def diagnose(
    scenario: Scenario, policy: Policy, grade: solvers.Grade, layout: Layout | None
) -> Diagnosis:
    critic = critic_of(policy, scenario)
    oracle = greedy_oracle(scenario, policy, grade, critic.observer.layout if critic else layout)
    if critic is None:
        return Diagnosis(oracle.regret_by_class)
    scale = scenario.scale
    curves = [q_curves(oracle, critic, index) for index in shown_classes(scale.levels, scale.entry)]
    return Diagnosis(oracle.regret_by_class, *oracle.critic_errors(critic.values), curves)


def shown_classes(levels: Floats, entry: int) -> list[int]:
    """The class with the lowest premium, the entry class, and the class with the highest."""
    return list(dict.fromkeys([int(levels.argmin()), entry, int(levels.argmax())]))
