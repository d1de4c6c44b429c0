"""The exact solution of one scenario in a sweep, against which its runs are compared."""

import solvers
from bm_env import Scenario
from experiments.records import indicators
from experiments.records.as_json import as_stored
from experiments.records.assumed import Assumed
from experiments.records.results import CaseDrivers, SolvedCase
from experiments.sweep import logging_policy
from experiments.sweep.jobs import Case
from solvers.grader.baselines import baselines


def solve_case(case: Case, offline: bool = False) -> SolvedCase:
    with case.scenario.compiled() as scenario:
        driver = scenario.middle_driver()
        solution = solvers.solve(driver)
        scale = scenario.scale
        price = None
        if scenario.driver.prior_strength:
            price = solvers.price_of_not_knowing(scenario).tolist()
        logged = logging_policy.grade(scenario) if offline else None
        solved = SolvedCase(
            label=case.label,
            parameters=case.parameters,
            definition=scenario.to_dict(),
            assumed=Assumed.of(scenario),
            classes=list(scale.classes),
            levels=scale.levels,
            premiums=scale.premiums,
            more_barriers=solution.state_barriers.size > len(scale),
            barriers=solution.barriers,
            values=solution.values,
            gain=solvers.grade(scenario, "always").gain,
            rule_regret=baselines(scenario).rule_regret,
            always=indicators.induced(driver, "always", 1_000_001),
            optimal=indicators.induced(driver, solution, 1_000_002),
            price_of_not_knowing=price,
            logging_gain_captured=logged.gain_captured if logged else None,
            logging_from_entry=logged.gain_captured_from_entry if logged else None,
            rule_from_entry=solvers.grade(scenario, "rule").gain_captured_from_entry,
            drivers=_case_drivers(scenario) if scenario.context else None,
        )
    return as_stored(solved)


def _case_drivers(scenario: Scenario) -> CaseDrivers:
    blind = solvers.grade(scenario, "blind")
    assert blind.drivers is not None
    return CaseDrivers(
        frequency=blind.drivers.frequency,
        loss_factor=blind.drivers.loss_factor,
        weight=blind.drivers.weight,
        gain=blind.drivers.gain,
        barriers=blind.drivers.optimal_barriers,
        blind_regret=blind.drivers.regret,
        blind_barriers=blind.barriers,
    )
