"""Tests of conditional independence among columns of numbers and labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._numerics.rows.clusters import design_effects
from .._state import Floats, Ints

# Shares of a column's variance below this are rounding.
NO_VARIANCE = 1e-10
Test = Callable[[int, int, tuple[int, ...]], float]


@dataclass(frozen=True, eq=False)
class Columns:
    """`codes` has numbers, or level codes where `n_levels` is not 0. Gaps are NaN."""

    codes: Floats
    n_levels: Sequence[int]
    environments: Ints
    clusters: Ints | None = None


def independence_test(columns: Columns, kind: str) -> Test:
    """A p-value for two columns given others and the environment, on the rows that have them."""
    gaps = np.isnan(columns.codes)
    gappy = frozenset(np.flatnonzero(gaps.any(axis=0)).tolist())

    @cache
    def on_rows_with(needed: frozenset[int]) -> Test:
        part = _on_rows(columns, ~gaps[:, sorted(needed)].any(axis=1))
        return _chi_squared(part) if kind == "chisq" else _linear(part)

    # Columns with the same gaps share their rows, and so their matrices.
    patterns: dict[bytes, int] = {}
    alike = {index: patterns.setdefault(gaps[:, index].tobytes(), index) for index in sorted(gappy)}

    def test(first: int, second: int, given: tuple[int, ...]) -> float:
        needed = frozenset(alike[index] for index in gappy.intersection((first, second, *given)))
        return on_rows_with(needed)(first, second, given)

    return test


def _on_rows(columns: Columns, rows: Any) -> Columns:
    environments = np.unique(columns.environments[rows], return_inverse=True)[1]
    clusters = None if columns.clusters is None else columns.clusters[rows]
    return Columns(np.nan_to_num(columns.codes[rows]), columns.n_levels, environments, clusters)


def _chi_squared(columns: Columns) -> Test:
    from causallearn.utils.cit import CIT

    test = CIT(np.column_stack([columns.codes, columns.environments]), "chisq")
    environment = columns.codes.shape[1]
    return lambda first, second, given: float(test(first, second, (*given, environment)))


def _covariance(columns: Columns) -> tuple[Floats, Ints]:
    """The standardised features' covariance within environments, and each feature's column."""
    blocks = [
        (codes[:, None] == np.arange(1, n_levels)).astype(float) if n_levels else codes[:, None]
        for codes, n_levels in zip(columns.codes.T, columns.n_levels, strict=True)
    ]
    features = np.hstack(blocks)
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    spans = np.ptp(features, axis=0)
    features = (features - features.min(axis=0)) / np.where(spans > 0, spans, 1)
    features /= np.where(spans > 0, features.std(axis=0), 1)
    counts = np.bincount(columns.environments)
    for feature in features.T:
        feature -= (np.bincount(columns.environments, feature) / counts)[columns.environments]
    return features.T @ features / len(features), owner


def _linear(columns: Columns) -> Test:
    """Bartlett's test of the partial canonical correlations, with labels as indicators."""
    covariance, owner = _covariance(columns)
    places = [np.flatnonzero(owner == index) for index in range(len(columns.n_levels))]
    free_rows = len(columns.codes) - columns.environments.max() - 1
    ones = np.ones(len(columns.codes))
    effects = [
        design_effects(it, ones, columns.clusters, columns.environments).mean()
        for it in columns.codes.T
    ]

    def test(first: int, second: int, given: tuple[int, ...]) -> float:
        pair, split = np.r_[places[first], places[second]], len(places[first])
        held = np.flatnonzero(np.isin(owner, given))
        basis = _whitening(covariance[np.ix_(held, held)])
        explained = covariance[np.ix_(pair, held)] @ basis
        rest = covariance[np.ix_(pair, pair)] - explained @ explained.T
        left, right = _whitening(rest[:split, :split]), _whitening(rest[split:, split:])
        p, q = left.shape[1], right.shape[1]
        # A correlation has a design effect only as far as both columns are clustered.
        rows = free_rows / min(effects[first], effects[second]) - basis.shape[1] - (p + q + 1) / 2
        if not p * q or rows <= 0:
            # A constant has no edges. A column that others determine cannot be tested given them.
            return float(not given and not p * q)
        correlations = np.linalg.svd(left.T @ rest[:split, split:] @ right, compute_uv=False)
        statistic = -rows * np.log(np.maximum(1 - correlations**2, NO_VARIANCE)).sum()
        return float(chdtrc(p * q, statistic))

    return test


def determined_columns(columns: Columns) -> list[int]:
    """The columns that vary, but are linear functions of the others within environments."""
    rows = ~np.isnan(columns.codes).any(axis=1)
    covariance, owner = _covariance(_on_rows(columns, rows))
    if rows.sum() <= len(owner) + columns.environments.max() + 1:
        return []

    def rank(kept: np.ndarray) -> int:
        return _whitening(covariance[np.ix_(kept, kept)]).shape[1]

    whole = rank(owner >= 0)
    return [i for i in np.unique(owner) if rank(owner == i) and rank(owner != i) == whole]


def _whitening(covariance: Floats) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > NO_VARIANCE
    return directions[:, kept] / np.sqrt(variances[kept])
