"""From the environments' estimates to an interval for each coefficient."""

import numpy as np
from scipy.special import ndtr

from ..._state import Box, Floats, MechanismFit

BISECTIONS = 50


def fitted_box(fit: MechanismFit, percentile: float, *, after_action: bool) -> Box:
    """Span the central `percentile` of the environments' values, and the nominal value.

    Only the intercepts of the outcome and the mediators are widened for error. They set the level
    of the reward, and a box, which adds up all its widths, would count the error many times over.
    """
    tail = (1 - percentile / 100) / 2
    estimates, errors = fit.estimates, fit.errors[..., 0]
    if not estimates.size:
        return Box(fit.typical, fit.typical, fit.typical)
    quantile = np.nanquantile if np.isnan(estimates).any() else np.quantile
    lower, upper = quantile(estimates, [tail, 1 - tail], axis=0)
    if after_action and errors.any():
        lower[..., 0] = _quantile(estimates[..., 0], errors, tail, bool(fit.posteriors))
        upper[..., 0] = -_quantile(-estimates[..., 0], errors, tail, bool(fit.posteriors))
    lower = np.minimum(lower, fit.typical) - fit.margin
    upper = np.maximum(upper, fit.typical) + fit.margin
    lower[..., -1] = np.maximum(lower[..., -1], 0)
    return Box(lower, fit.typical, upper)


def _quantile(estimates: Floats, errors: Floats, level: float, is_skewed: bool) -> Floats:
    """A quantile of the environments' true values, interpolated as `numpy.quantile` does.

    Shrunken estimates lie closer together than the values that they estimate, so their own range
    would be too narrow. The k-th lowest of n values is taken instead at its posterior median. With
    each one's chance F of lying below a point, their number has the median

        sum(F) - sum(F (1 - F) (1 - 2 F)) / (6 sum(F (1 - F))),

    which is there k - 1/2. So a precise estimate stays put. Fits of releases up to 0.2.0, and those
    for the two-stage method, take that number as not `is_skewed`.
    """
    known = ~np.isnan(estimates)
    position = level * (known.sum(axis=0) - 1)
    rank = np.floor(position)
    targets = np.stack([rank, np.ceil(position)]) + 0.5
    errors = np.maximum(errors, 1e-14)
    low = np.broadcast_to(np.nanmin(estimates - 8 * errors, axis=0), targets.shape)
    high = np.broadcast_to(np.nanmax(estimates + 8 * errors, axis=0), targets.shape)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        chances = np.nan_to_num(ndtr((middle[:, None] - estimates) / errors))
        variances = chances * (1 - chances)
        skew = (variances * (1 - 2 * chances)).sum(axis=1) / (variances.sum(axis=1) + 1e-3)
        too_low = chances.sum(axis=1) - is_skewed * skew / 6 < targets
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    ends = (low + high) / 2
    return (ends[0] + (position - rank) * (ends[1] - ends[0])).round(13)
