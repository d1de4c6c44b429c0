"""What is true: optimal barriers, exact grades of any policy, induced chains and exact samples."""

from solvers.core.errors import ConvergenceError
from solvers.grader.grades import DriverGrades, Grade
from solvers.grader.grading import grade
from solvers.grader.recording import record
from solvers.grader.regret import RegretMeter
from solvers.grader.rollouts import RolloutGrade, grade_by_rollouts
from solvers.insurer.cover.choosing import CoverChoice, choose_cover
from solvers.insurer.cover.market import PriceCurve
from solvers.insurer.design.designing import Design, design
from solvers.insurer.equilibrium import Balance, balance, equilibrium_losses
from solvers.insurer.fit.fitting import fit
from solvers.insurer.fit.results import Fit
from solvers.insurer.portfolios import Portfolio, portfolio
from solvers.insurer.studies import StudyRow, study
from solvers.markov.chains import Books, Chain, chain
from solvers.markov.sampling import Samples, sample
from solvers.optimum.advice import Advice, AdviceCase, advise
from solvers.optimum.batches import Solutions, solve_drivers
from solvers.optimum.solution import Solution, solve
from solvers.optimum.unknown_risk import price_of_not_knowing

__all__ = [
    "Advice",
    "AdviceCase",
    "Balance",
    "Books",
    "Chain",
    "ConvergenceError",
    "CoverChoice",
    "Design",
    "DriverGrades",
    "Fit",
    "Grade",
    "Portfolio",
    "PriceCurve",
    "RegretMeter",
    "RolloutGrade",
    "Samples",
    "Solution",
    "Solutions",
    "StudyRow",
    "advise",
    "balance",
    "chain",
    "choose_cover",
    "design",
    "equilibrium_losses",
    "fit",
    "grade",
    "grade_by_rollouts",
    "portfolio",
    "price_of_not_knowing",
    "record",
    "sample",
    "solve",
    "solve_drivers",
    "study",
]
