"""What is true: optimal barriers, exact grades of any policy, induced chains and exact samples."""

from solvers.advice import Advice, AdviceCase, advise
from solvers.bellman import ConvergenceError
from solvers.chains import Books, Chain, chain
from solvers.drivers import Solutions, solve_drivers
from solvers.equilibrium import Balance, balance, equilibrium_losses
from solvers.grading import Grade, grade
from solvers.portfolios import Portfolio, portfolio
from solvers.regret import RegretMeter
from solvers.rollouts import RolloutGrade, grade_by_rollouts
from solvers.sampling import Samples, sample
from solvers.solution import Solution, solve
from solvers.studies import StudyRow, study
from solvers.unknown_risk import price_of_not_knowing

__all__ = [
    "Advice",
    "AdviceCase",
    "Balance",
    "Books",
    "Chain",
    "ConvergenceError",
    "Grade",
    "Portfolio",
    "RegretMeter",
    "RolloutGrade",
    "Samples",
    "Solution",
    "Solutions",
    "StudyRow",
    "advise",
    "balance",
    "chain",
    "equilibrium_losses",
    "grade",
    "grade_by_rollouts",
    "portfolio",
    "price_of_not_knowing",
    "sample",
    "solve",
    "solve_drivers",
    "study",
]
