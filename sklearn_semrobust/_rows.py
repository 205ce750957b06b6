"""Merging and thinning rows in ways that do not depend on their order."""

import numpy as np

from ._state import Floats, Ints


def group_identical(columns: list[Floats], n_rows: int) -> tuple[Ints, Ints]:
    """Return one representative row for each distinct row, and each row's group.

    Rows are keyed by a fixed generic projection, which sorts far faster than whole rows do and
    orders the groups by their values alone.
    """
    key = np.zeros(n_rows)
    directions = np.random.default_rng(0).uniform(1, 2, len(columns))
    for direction, column in zip(directions, columns, strict=True):
        key += direction * column
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return first, group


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
