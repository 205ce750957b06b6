"""Dealing rows into folds by what they hold, and not by their order, labels or units."""

from collections.abc import Sequence

import numpy as np

from ..._state import Floats, Ints
from .grouping import group_identical

N_FOLDS = 5
DIGITS = 8


def by_content(columns: Sequence[Floats], group: Ints, weights: Floats) -> Ints:
    """Number the groups in the order of their means of `columns`, and then of their sizes."""
    group = np.unique(group, return_inverse=True)[1]
    sizes = np.bincount(group, weights)
    keys = [np.bincount(group, weights * column) / sizes for column in columns]
    order = np.lexsort(np.round([*keys, sizes / sizes.sum()], DIGITS)[::-1])
    return np.argsort(order)[group]


def signatures(target: Floats, features: Floats, weights: Floats) -> list[Floats]:
    """Figures that tell rows apart, whatever the order, signs and scales of their `features`."""
    table = np.column_stack([target, features])
    table = (table - table.min(axis=0)) / np.maximum(np.ptp(table, axis=0), 1e-300)
    table -= np.average(table, axis=0, weights=weights)
    echo = table @ (weights * table[:, 0] @ table) / weights.sum()
    return [table[:, 0], echo, (table**2).sum(axis=1), (table**4).sum(axis=1)]


def dealing_order(
    marks: list[Floats],
    units: Ints,
    strata: Sequence[Ints],
    weights: Floats,
    random: np.random.RandomState,
) -> Ints:
    """Each row's place in a shuffle of `units` within `strata`. `marks` are its `signatures`."""
    ranks = [by_content(marks, stratum, weights) for stratum in strata]
    unit = by_content([*ranks, *marks], units, weights)
    return by_content([*ranks, random.permutation(unit.max() + 1)[unit]], unit, weights)


def identical(*columns: Floats | Ints) -> Ints:
    return group_identical([it * 1.0 for it in columns], len(columns[0]))[1]
