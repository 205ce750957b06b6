"""Drawing rows in proportion to their weights, their quantiles, and their groups' means."""

import numpy as np

from ..._state import Floats, Ints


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


def moderated_means(sizes: Floats, totals: Floats, *heavy: Floats) -> Floats:
    """Each group's weighted mean of some x, drawn toward all groups' as far as chance explains it.

    The groups lie along the first axis. They have the sums of w and of w x, and then those of w²,
    w² x and w² x². A mean keeps the share ``between / (between + error)`` of its deviation, with
    both variances by the method of moments.
    """
    present, sizes = sizes > 0, np.maximum(sizes, 1e-100)
    means, overall = totals / sizes, totals.sum(axis=0) / sizes.sum(axis=0)
    squares = (heavy[2] - 2 * means * heavy[1] + means**2 * heavy[0]).sum(axis=0)
    spare = (heavy[0] * (1 - heavy[0] / sizes**2)).sum(axis=0)
    error = np.maximum(squares, 0) / np.maximum(spare, 1e-100) * heavy[0] / sizes**2
    excess = (sizes * present * ((means - overall) ** 2 - error)).sum(axis=0) / sizes.sum(axis=0)
    between = np.maximum(excess, 0) + 1e-100
    return overall + (means - overall) * present * between / (between + error)
