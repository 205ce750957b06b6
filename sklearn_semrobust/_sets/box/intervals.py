"""From the environments' estimates to an interval for each coefficient."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..._state import Box, Ellipsoid, Floats, MechanismFit

BISECTIONS = 50


def fitted_box(fit: MechanismFit, percentile: float, *, after_action: bool) -> Box:
    """Span the central `percentile` of the environments' values, and the nominal value.

    Only the intercepts of the outcome and the mediators are widened for doubt. They set the level
    of the reward, and a box, which adds up all its widths, would count the doubt many times over.
    """
    tail = (1 - percentile / 100) / 2
    estimates, errors = fit.estimates, fit.errors[..., 0]
    if not estimates.size:
        return Box(fit.typical, fit.typical, fit.typical)
    quantile = np.nanquantile if np.isnan(estimates).any() else np.quantile
    lower, upper = quantile(estimates, [tail, 1 - tail], axis=0)
    if after_action and errors.any():
        lower[..., 0] = _quantile(estimates[..., 0], errors, tail)
        upper[..., 0] = -_quantile(-estimates[..., 0], errors, tail)
    lower = np.minimum(lower, fit.typical) - fit.margin
    upper = np.maximum(upper, fit.typical) + fit.margin
    lower[..., -1] = np.maximum(lower[..., -1], 0)
    return Box(lower, fit.typical, upper)


def ellipsoid_boxes(ellipsoid: Ellipsoid, fits: Sequence[MechanismFit], radius: float) -> list[Box]:
    """Each coefficient's range over the ellipsoid."""
    stops = np.cumsum([fit.typical.size for fit in fits])[:-1]
    both = np.array([ellipsoid.centre, radius * np.linalg.norm(ellipsoid.axes, axis=1)])
    boxes = []
    for fit, part in zip(fits, np.split(both, stops, axis=1), strict=True):
        centre, reach = part.reshape(2, *fit.typical.shape)
        ends = np.array([centre - reach, centre, centre + reach])
        ends[..., -1] = np.maximum(ends[..., -1], 0)
        boxes.append(Box(*ends))
    return boxes


def with_known(box: Box, lower: Floats, upper: Floats) -> Box:
    """Replace the intervals for which ends are given, and keep the nominal model inside."""
    lower = np.where(np.isnan(lower), box.lower, lower)
    upper = np.where(np.isnan(upper), box.upper, upper)
    return Box(lower, np.clip(box.nominal, lower, upper), upper)


def _quantile(estimates: Floats, errors: Floats, level: float) -> Floats:
    """A quantile of the environments' true values, interpolated as `numpy.quantile` does.

    Shrunken estimates lie closer together than the values that they estimate, so their own range
    would be too narrow. The k-th lowest of n values is taken instead where the posteriors expect
    k - 1/2 values to lie below. A precise estimate thus stays put, and doubt moves an end outward.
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
        too_low = np.nansum(ndtr((middle[:, None] - estimates) / errors), axis=1) < targets
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    ends = (low + high) / 2
    return (ends[0] + (position - rank) * (ends[1] - ends[0])).round(13)
