"""Rows that are not independent, since they share a cluster."""

import numpy as np
import pandas as pd

from ..._state import Floats, Ints

# No cluster is taken to have set more of its own mean than this.
MOST_LEVERAGE = 0.9


def combined(first: Ints, second: Ints) -> Ints:
    """Number the pairs of labels that occur, in their order."""
    return pd.factorize(first * (int(second.max(initial=0)) + 1) + second, sort=True)[0]


def label_of(group: Ints, labels: Ints) -> Ints:
    """Each group's label, which all its rows share."""
    result = np.zeros(group.max(initial=-1) + 1, dtype=np.intp)
    result[group] = labels
    return result


def is_constant_within(labels: Ints, group: Ints) -> bool:
    return bool((label_of(group, labels)[group] == labels).all())


def squared_totals(
    values: Floats, weights: Floats, clusters: Ints | None, unit_weights: Floats | None
) -> Floats:
    """Each row's part in the variance of a weighted sum of `values`, which have mean zero."""
    if clusters is not None:
        return weights * values * np.bincount(clusters, weights * values)[clusters]
    return weights * values**2 * (1 if unit_weights is None else unit_weights)


class Parts:
    """The part that each cluster has in each cell."""

    def __init__(self, clusters: Ints, cell: Ints, weights: Floats) -> None:
        self.rows, self.row_cell, self.weights = combined(cell, clusters), cell, weights
        self.cluster, self.cell = label_of(self.rows, clusters), label_of(self.rows, cell)
        self.sizes = self.totals(1.0)
        self.shares = self.sizes / np.maximum(np.bincount(self.cell, self.sizes)[self.cell], 1e-300)
        # A cluster that fills its cell has a mean that is the cell's, and shows nothing.
        self.telling = np.bincount(self.cell)[self.cell] > 1

    def totals(self, values: Floats | float) -> Floats:
        return np.bincount(self.rows, self.weights * values)

    def centred(self, values: Floats) -> Floats:
        sizes = np.maximum(np.bincount(self.cell, self.sizes), 1e-300)
        return values - (np.bincount(self.cell, self.totals(values)) / sizes)[self.row_cell]

    def residual_totals(self, centred: Floats) -> Floats:
        """Totals over ``sqrt(1 - share)``: the CR2 correction for the cell's fitted mean."""
        return self.totals(centred) / np.sqrt(np.maximum(1 - self.shares, 1e-6))

    def correlation(self, centred: Floats) -> float:
        """The intraclass correlation of two rounds of one part, by the method of moments.

        A part of n rounds, with the share s of its cell, has a squared residual total of
        n + correlation (n^2 (1 - 2 s + sum s^2) / (1 - s) - n) variances on average, since a large
        part draws the cell's mean toward its own.
        """
        kept = 1 - 2 * self.shares + np.bincount(self.cell, self.shares**2)[self.cell]
        pairs = self.sizes**2 * kept / np.maximum(1 - self.shares, 1e-6) - self.sizes
        squares = self.totals(centred**2)
        products = (self.residual_totals(centred) ** 2 - squares) @ self.telling
        scale = pairs @ self.telling * squares.sum() / self.sizes.sum()
        return max(products / scale, 0.0) if scale > 1e-12 else 0.0


def design_effects(
    values: Floats, weights: Floats, clusters: Ints | None, cell: Ints | None = None
) -> Floats:
    """For each cell, the variance of its mean over that for independent rows.

    That is Kish's ``1 + rho (sum(n²) / sum(n) - 1)``, for clusters of n rounds. `values` have rows
    first, and rho is the largest intraclass correlation of their columns.
    """
    cell = np.zeros(len(weights), dtype=np.intp) if cell is None else cell
    if clusters is None:
        return np.ones(cell.max(initial=0) + 1)
    parts, columns = Parts(clusters, cell, weights), values.reshape(len(weights), -1).T
    alike = max((parts.correlation(parts.centred(column)) for column in columns), default=0.0)
    pairs, sizes = (np.bincount(parts.cell, it) for it in (parts.sizes**2, parts.sizes))
    return 1 + alike * np.maximum(pairs / np.maximum(sizes, 1e-300) - 1, 0)
