"""Each row's noise, from which it is computed again under another SEM."""

import numpy as np
from scipy.special import ndtri

from .._numerics.regression.cells import Cells
from .._numerics.rows.grouping import group_identical
from .._numerics.rows.merging import Merged
from .._numerics.rows.weights import weighted_quantiles
from .._state import Bools, Floats, Sample
from .estimates import CellEstimates

NOISE_FREE = 1e-9
STRATA = 32


def residuals_of(
    cells: Cells, fit: CellEstimates, sample: Sample, merged: Merged, index: int
) -> tuple[Floats, float]:
    """Each row's residual in its own environment, so that noise does not include the shifts.

    Also returns the largest share of the weight that rests on one stand-in.
    """
    noise = fit.noise.ravel()[cells.cell]
    errors = (cells.target - cells.predict(fit.coefficients))[:, 0]
    residuals = np.full(len(merged.sample.weights), np.nan)
    residuals[cells.rows] = (errors / np.where(noise > NOISE_FREE, noise, np.nan))[cells.group]
    residuals = residuals[merged.group]
    missing = np.isnan(residuals)
    heaviest = float(sample.weights[missing].max(initial=0) / sample.weights.sum())
    if missing.any():
        residuals[missing] = _stand_ins(sample, missing, residuals[~missing], index)
    for rows in (missing, ~missing):
        if rows.all():
            residuals -= np.average(residuals, weights=sample.weights)
        elif rows.any():
            residuals[rows] -= np.average(residuals[rows], weights=sample.weights[rows])
    return residuals, heaviest


def _stand_ins(sample: Sample, missing: Bools, known: Floats, index: int) -> Floats:
    """Residuals for rows that have none: quantiles of the others', or of a normal distribution.

    Rows are sorted by their values, so that their order does not matter. They are then dealt
    quantiles at random, one from each stratum in every run of `STRATA` like rows.
    """
    size, roles = int(missing.sum()), [sample.actions, sample.environments, sample.weights]
    columns = [*np.nan_to_num(sample.codes[missing].T), *(role[missing] for role in roles)]
    place = np.argsort(np.argsort(group_identical(columns, size)[1], kind="stable"))
    rng = np.random.default_rng(index)
    strata = rng.random((size // STRATA + 1, STRATA)).argsort(axis=1).ravel()[:size]
    levels = (np.argsort(np.argsort(strata + rng.random(size)))[place] + 0.5) / size
    if not len(known):
        return ndtri(levels)
    return weighted_quantiles(known, sample.weights[~missing], levels)
