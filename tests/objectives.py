"""The objective that an evaluator minimises, for tests that probe it directly."""

from sklearn_semrobust._bounds import fit_of
from sklearn_semrobust._sets import set_of
from sklearn_semrobust._value.given import read_comparison
from sklearn_semrobust._value.objective import Objective


def objective_of(bounds, policy, reference=None):
    fit = fit_of(bounds)
    own, other, _ = read_comparison(fit.seen, fit.sem, policy, reference)
    return Objective.of(set_of(fit.sem).compared_with(other), own, other)
