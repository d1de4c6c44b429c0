"""The built-in off-policy estimators, by name. docs/offline.md describes them."""

from agents.off_policy_evaluation.fitted_q import dr, fqe
from agents.off_policy_evaluation.importance_sampling import pdis, wis

ESTIMATORS = {"pdis": pdis, "wis": wis, "fqe": fqe, "dr": dr}
