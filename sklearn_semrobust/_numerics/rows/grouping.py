"""Selecting rows, and grouping identical ones."""

import numpy as np
import pandas as pd

from ..._state import Floats, Ints, Sample, Schema

PROBED_ROWS = 2000
ALWAYS_MERGED = 10_000


def observed_rows(schema: Schema, sample: Sample, index: int) -> Ints:
    """The rows in which a variable and all that it depends on are known."""
    variable = schema.variables[index]
    unknown = (sample.actions < 0) & variable.intervened
    for column in (index, *variable.parents):
        unknown |= np.isnan(sample.codes[:, column])
    if variable.gap is not None:
        unknown |= sample.codes[:, variable.gap] == 1
    return np.flatnonzero(~unknown)


def group_identical(columns: list[Floats], n_rows: int) -> tuple[Ints, Ints]:
    """Return one representative row for each distinct row, and each row's group.

    Rows are keyed by a fixed generic projection, which sorts far faster than whole rows do and
    orders the groups by their values alone.
    """
    key = _keys(columns, n_rows)
    if n_rows <= PROBED_ROWS or np.isnan(key).any():
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        return first, group
    if look_distinct([key], n_rows):
        distinct, group = np.unique(key, return_inverse=True)
    else:  # hashing leaves only the few distinct keys to sort
        group, distinct = pd.factorize(key, sort=True)
    first = np.full(len(distinct), n_rows)
    np.minimum.at(first, group, np.arange(n_rows))
    return first, group


def group_repeats(columns: list[Floats], n_rows: int) -> tuple[Ints, Ints]:
    """As `group_identical`, but a long table with few repeats is not worth it, and stays apart."""
    if n_rows > ALWAYS_MERGED and look_distinct(columns, n_rows):
        return np.arange(n_rows), np.arange(n_rows)
    return group_identical(columns, n_rows)


def look_distinct(columns: list[Floats], n_rows: int) -> bool:
    """Whether a sample finds hardly any repeated rows. It may decide speed, but never a result."""
    rows = np.random.default_rng(0).choice(n_rows, min(n_rows, PROBED_ROWS), replace=False)
    key = _keys([column[rows] for column in columns], len(rows))
    return len(np.unique(key)) >= 0.998 * len(rows)


def _keys(columns: list[Floats], n_rows: int) -> Floats:
    key = np.zeros(n_rows)
    directions = np.random.default_rng(0).uniform(1, 2, len(columns))
    for direction, column in zip(directions, columns, strict=True):
        key += direction * column
    return key


def stable_order(labels: Ints) -> Ints:
    """A stable argsort of small whole numbers, which NumPy does in linear time in a narrow type."""
    return np.argsort(labels.astype(np.min_scalar_type(-labels.max(initial=0) - 1)), kind="stable")


def rows_by_group(group: Ints, size: int = 0) -> list[Ints]:
    """The rows of each group from 0 on, empty ones included, for at least `size` groups."""
    ends = np.cumsum(np.bincount(group, minlength=size))
    return np.split(stable_order(group), ends[:-1])


def split_rows(rows: Ints, labels: Ints) -> list[Ints]:
    """The `rows` of each label that occurs among them, in the order of the labels."""
    rows = rows[stable_order(labels[rows])]
    return np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1) if len(rows) else []


def row_hashes(columns: Floats) -> Ints:
    """64 bits for each row of these columns, the same for equal rows."""
    hashes = np.zeros(columns.shape[1], dtype=np.uint64)
    for column in columns:
        hashes ^= (column + 0.0).view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes.view(np.intp)
