"""The model's terms and their priors.

Each figure is the median of a half-Cauchy prior on a standard deviation, in those of the variable.
It is twice as large for log-odds, and for the slope on an indicator. The first of a pair is for
the effect that the actions share, and the second for each action's own.
"""

from dataclasses import replace

import numpy as np

from .._families import family_of
from .._state import Floats, Ints, Prior, Schema, Term

# It bounds what no data determine.
WIDE = Prior(5.0, is_fixed=True)
MEAN_INTERCEPT = WIDE, Prior(1.0)
MEAN_SLOPE = Prior(0.5), Prior(0.1, is_tied=True)
ENVIRONMENT_INTERCEPT = Prior(0.5), Prior(0.2)
ENVIRONMENT_SLOPE = Prior(0.05), Prior(0.05)
# For each unit of the logarithm of an environment's rows.
SIZE = Prior(0.05), Prior(0.05, is_tied=True)
# For a predictor of unit spread: wide, but narrower than `WIDE`, with which it may coincide.
SHARES = Prior(1.0, is_fixed=True), None
# At -1, what the contexts do within environments does not show between them at all.
CONTEXT_EFFECT = Prior(0.5), None
# For each unit of a coded context.
CONTEXT_MEANS = Prior(0.2), None
# An indicator has about the inverse of this spread.
INDICATOR_UNIT = 2.0


def coefficient_units(schema: Schema, index: int, n_curves: int = 0) -> Floats:
    """About how far each coefficient must move to matter, as outputs by (intercept, slopes)."""
    variable = schema.variables[index]
    parents = [schema.variables[parent] for parent in variable.parents]
    slopes = [INDICATOR_UNIT if it.discrete else 1.0 for it in parents for _ in range(it.width)]
    slopes += [1.0] * n_curves
    return np.tile(family_of(variable).unit * np.array([1.0, *slopes]), (variable.width, 1))


def basic_terms(
    units: Floats, shape: tuple[int, int], *, varies: bool, shrinks: bool
) -> list[Term]:
    """mu and alpha and, if the mechanism `varies`, independent draws in each environment.

    The actions are drawn together only if it `shrinks`. Two actions' intercepts never are, since
    one difference says nothing of its own variance.
    """
    is_intercept = np.arange(units.size) % units.shape[1] == 0
    intercepts, slopes = np.flatnonzero(is_intercept), np.flatnonzero(~is_intercept)

    def term(name: str, places: Ints, priors: tuple[Prior, Prior], *, local: bool) -> Term:
        return Term(name, places, units.ravel()[places], *priors, is_local=local)

    mean_intercept = MEAN_INTERCEPT if shrinks and shape[1] > 2 else (WIDE, WIDE)
    mean_slope = MEAN_SLOPE if shrinks and shape != (1, 1) else (WIDE, WIDE)
    terms = [
        term("mean", intercepts, mean_intercept, local=False),
        term("mean", slopes, mean_slope, local=False),
    ]
    if varies:
        terms.append(term("environment", intercepts, ENVIRONMENT_INTERCEPT, local=True))
        terms.append(term("environment", slopes, ENVIRONMENT_SLOPE, local=True))
    return [it for it in terms if len(it.coefficients)]


def predictor_term(
    name: str, predictors: Floats, units: Floats, priors: tuple[Prior, Prior | None]
) -> Term:
    """Each of the `predictors`, as environments by columns, acts on each output's intercept."""
    n_outputs, count = len(units), predictors.shape[1]
    places = np.repeat(np.arange(n_outputs) * units.shape[1], count)
    return Term(name, places, units.ravel()[places], *priors, np.tile(predictors, n_outputs))


def context_terms(means: Floats, slopes: Floats, units: Floats) -> list[Term]:
    """What the contexts' `means` predict by their `slopes`, and each mean by itself.

    What a context does within environments need not hold between them (Mundlak, 1978). The means
    are environments by all contexts' features, and the slopes those features by outputs.
    """
    n_outputs, moving = len(units), np.eye(len(slopes))[:, means.any(axis=0)]
    by_mean = predictor_term("contexts", means @ moving, units, CONTEXT_MEANS)
    places, ones = np.arange(n_outputs) * units.shape[1], np.ones(n_outputs)
    return [
        Term("contexts", places, ones, *CONTEXT_EFFECT, means @ slopes, context_loadings=slopes),
        replace(by_mean, context_loadings=np.tile(moving, n_outputs)),
    ]
