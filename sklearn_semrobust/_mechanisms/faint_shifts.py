"""Shifts that are too faint for a sample of the rows, from sums over them all."""

import numpy as np
from scipy.special import chdtrc

from .._numerics.regression.cells import apply
from .._numerics.regression.fitting import fit_pooled
from .._shift.kernel import follows_polynomials
from .._shift.pilot import CLEAR, pilot_of, table_of
from .._state import Floats, Sample, Schema
from .fitting import regressions
from .whole import Whole

# This test's share of the significance level.
SHARE = 0.02


def with_faint_shifts(
    pvalues: Floats, schema: Schema, sample: Sample, whole: Whole | None
) -> Floats:
    """`pvalues` are the sample's. A nonlinear mechanism keeps its own, or would seem to shift."""
    if whole is None:
        return pvalues
    pvalues, few = np.minimum(pvalues / (1 - SHARE), 1), pilot_of(schema, sample) or sample
    for index in np.flatnonzero(pvalues > CLEAR).tolist():
        table, discrete = table_of(schema, few, index), schema.variables[index].discrete
        if table and follows_polynomials(table, discrete=discrete, degree=1):
            pvalues[index] = min(pvalues[index], _pvalue(schema, sample, whole, index) / SHARE)
    return pvalues


def _pvalue(schema: Schema, sample: Sample, whole: Whole, index: int) -> float:
    """A score test of an intercept for each environment and action."""
    cells_of = regressions(schema, sample, whole, index, False)[1]
    pooled, cells = cells_of(by_environment=False), cells_of(by_environment=True)
    coefficients = fit_pooled(pooled)[0]
    precision, information = (
        cells.normal_equations if cells.is_linear else cells.normal_equations_at(coefficients)
    )
    noise = (pooled.squares(coefficients) / pooled.counts)[0] if cells.is_linear else None
    intercepts = slice(None, None, cells.design.shape[1])
    scores, statistic, freedom = (
        (information - apply(precision, coefficients))[..., intercepts],
        0.0,
        0,
    )
    for action in range(cells.shape[1]):
        own = precision[:, action, intercepts]
        # The fit has made the scores sum to zero, so leaving that out only errs toward no shift.
        inverse = np.linalg.pinv(own[..., intercepts], hermitian=True)
        squares = (apply(inverse, scores[:, action]) * scores[:, action]).sum()
        statistic += squares / (1 if noise is None else max(noise[action], 1e-12))
        freedom += (np.count_nonzero(cells.counts[:, action]) - 1) * own.shape[1]
    return float(chdtrc(freedom, statistic)) if freedom else 1.0
