"""Runs a user's own agent or estimator in a fresh process, and tracks the files that it loads.

The entry point is `OwnCode`: `find` locates a function, and `run_each` runs it. `Edits` later tells
whether a run's code has changed. Nothing else in a sweep needs to know how this is done.
"""

from experiments.own_code.code import OwnCode
from experiments.own_code.edits import Edits
from experiments.own_code.fresh_process import Result, RunFailed
from experiments.own_code.package_files import files_of_built_in, is_checkout
from experiments.own_code.sent_functions import functions_by_name

__all__ = [
    "Edits",
    "OwnCode",
    "Result",
    "RunFailed",
    "files_of_built_in",
    "functions_by_name",
    "is_checkout",
]
