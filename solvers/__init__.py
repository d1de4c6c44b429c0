"""What is true: optimal barriers, exact grades of any policy, induced chains and exact samples."""

from solvers.core.errors import ConvergenceError
from solvers.diagnosis.finite_mdp import FiniteMDP, to_mdp
from solvers.diagnosis.oracles import Oracle, oracle
from solvers.grader.grading import grade
from solvers.grader.recording import record
from solvers.grader.regret import RegretMeter
from solvers.grader.results import DriverGrades, Grade
from solvers.grader.rollouts import RolloutGrade, grade_by_rollouts
from solvers.insurer.cover.choosing import CoverChoice, choose_cover
from solvers.insurer.cover.market import PriceCurve
from solvers.insurer.design.designing import Design, design
from solvers.insurer.design.rules import Candidate, RuleDesigns, design_rules
from solvers.insurer.equilibrium import Balance, balance, equilibrium_losses
from solvers.insurer.fit.fitting import fit
from solvers.insurer.fit.results import Fit
from solvers.insurer.portfolios import Portfolio, portfolio
from solvers.insurer.project.projecting import project
from solvers.insurer.project.results import Projection
from solvers.insurer.project.switching import Switch
from solvers.insurer.studies import StudyRow, study
from solvers.markov.cftp import cftp
from solvers.markov.chains import Books, Chain, chain
from solvers.markov.draws import Samples
from solvers.markov.dual_cftp import dual_cftp
from solvers.markov.sampling import sample
from solvers.optimum.advice import Advice, AdviceCase, advise
from solvers.optimum.batches import Solutions, solve_drivers
from solvers.optimum.methods import solve
from solvers.optimum.policy_iteration import policy_iteration
from solvers.optimum.solution import Solution
from solvers.optimum.unknown_risk import price_of_not_knowing
from solvers.optimum.value_iteration import value_iteration

__all__ = [
    "Advice",
    "AdviceCase",
    "Balance",
    "Books",
    "Candidate",
    "Chain",
    "ConvergenceError",
    "CoverChoice",
    "Design",
    "DriverGrades",
    "FiniteMDP",
    "Fit",
    "Grade",
    "Oracle",
    "Portfolio",
    "PriceCurve",
    "Projection",
    "RegretMeter",
    "RolloutGrade",
    "RuleDesigns",
    "Samples",
    "Solution",
    "Solutions",
    "StudyRow",
    "Switch",
    "advise",
    "balance",
    "cftp",
    "chain",
    "choose_cover",
    "design",
    "design_rules",
    "dual_cftp",
    "equilibrium_losses",
    "fit",
    "grade",
    "grade_by_rollouts",
    "oracle",
    "policy_iteration",
    "portfolio",
    "price_of_not_knowing",
    "project",
    "record",
    "sample",
    "solve",
    "solve_drivers",
    "study",
    "to_mdp",
    "value_iteration",
]
