"""The population-averaged model: what a row's contexts say where its environment is not known.

A slope within environments need not hold across them. A high price marks a rise only against its
month's usual price, which a policy does not see. The best line for all environments at once is::

    beta[a] = (sum over e of P[e, a])^-1 sum over e of P[e, a] beta[e, a]

where P is a cell's X'WX for each of its environment's rows, and beta[e, a] its posterior mean.
"""

import numpy as np

from .._families.terms import recentring
from .._numerics.regression.cells import apply
from .._numerics.regression.fitting import RANK_TOLERANCE
from .._state import Floats, UncertainSEM


def population_averaged(sem: UncertainSEM, nominal: list[Floats]) -> list[Floats]:
    """The `nominal` coefficients, with those of what follows the action averaged in that way."""
    parts = [part.copy() for part in nominal]
    sizes = np.bincount(sem.sample.environments, sem.sample.weights).clip(1e-300)
    for index, (variable, fit) in enumerate(zip(sem.schema.variables, sem.fits, strict=True)):
        if variable.context or index in sem.known or len(fit.estimates) == 1 or not fit.posteriors:
            continue
        back = np.linalg.inv(recentring(sem.schema, index, fit.center))
        precision = back.T @ fit.posteriors[0].likelihood.precision @ back
        precision[: len(sizes)] /= sizes[:, None, None, None]
        apart = np.nan_to_num(fit.estimates - fit.typical)[..., :-1].reshape(precision.shape[:3])
        inverse = np.linalg.pinv(precision.sum(axis=0), rcond=RANK_TOLERANCE, hermitian=True)
        moves = apply(inverse, apply(precision, apart).sum(axis=0))
        parts[index][..., :-1] += moves.reshape(parts[index][..., :-1].shape)
    return parts
