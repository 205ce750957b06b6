"""The objective that an evaluator minimises, for tests that probe it directly."""

from sklearn_semrobust._value.given import comparison_set, read_reference, search_policy
from sklearn_semrobust._value.objective import Objective


def objective_of(bounds, policy, reference=None):
    other = read_reference(bounds, bounds._sem, reference)[0]
    own = search_policy(bounds, bounds._sem, policy)[0]
    return Objective.of(comparison_set(bounds._sem, other), own, other)
