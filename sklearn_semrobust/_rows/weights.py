"""Drawing rows in proportion to their weights, and their quantiles."""

import numpy as np

from .._state import Floats, Ints


def systematic_sample(mass: Floats, size: int) -> tuple[Ints, Floats]:
    """Pick about `size` rows in proportion to `mass`, with factors that undo the selection."""
    cumulative = np.cumsum(mass)
    step = cumulative[-1] / size
    picked = np.searchsorted(cumulative, (np.arange(size) + 0.5) * step)
    rows, counts = np.unique(picked, return_counts=True)
    return rows, counts * step / mass[rows]


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Quantiles that treat a weight as a count of rows."""
    distinct, group = np.unique(values, return_inverse=True)
    mass = np.bincount(group, weights)
    return np.interp(levels, (np.cumsum(mass) - mass / 2) / mass.sum(), distinct)
