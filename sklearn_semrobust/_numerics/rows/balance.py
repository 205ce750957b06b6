"""Weights that undo the logger's choices: inverse propensities, with a mean of 1 in each cell."""

import numpy as np

from ..._state import Floats, Ints, Sample, Schema
from .weights import moderated_means


def inverse_sums(schema: Schema, sample: Sample, propensity: Floats) -> tuple[Floats, ...]:
    """Sums over the rows with a propensity, as environments by actions, for `moderated_means`."""
    cell, inverse = _cells(schema, sample, propensity)
    shape, weights = (max(len(schema.environments), 1), schema.n_actions), sample.weights
    weights = weights * (inverse > 0)
    # A row's rounds share its propensity, so the row is the unit of chance.
    terms = [weights, weights * inverse, *(weights**2 * inverse**power for power in range(3))]
    return tuple(np.bincount(cell, it, shape[0] * shape[1]).reshape(shape) for it in terms)


def balance_of(
    schema: Schema, sample: Sample, propensity: Floats, sums: tuple[Floats, ...] | None = None
) -> Floats:
    """``1 / propensity`` over its cell's expected mean, or 1 for a row without a propensity.

    The cell's observed mean would not do. A small cell that lacks the unlikely rows is biased, and
    only its smaller weight makes up for that. The `inverse_sums` are the sample's own, unless it is
    a part of a table.
    """
    means = moderated_means(*(sums or inverse_sums(schema, sample, propensity)))
    cell, inverse = _cells(schema, sample, propensity)
    balance = inverse / np.maximum(means.ravel(), 1e-300)[cell]
    # A propensity that is the same throughout a cell must change nothing.
    return np.where((inverse > 0) & (np.abs(balance - 1) > 1e-6), balance, 1.0)


def _cells(schema: Schema, sample: Sample, propensity: Floats) -> tuple[Ints, Floats]:
    known = (sample.actions >= 0) & (propensity > 0) & (propensity <= 1)
    cell = sample.environments * schema.n_actions + np.maximum(sample.actions, 0)
    return cell, known / np.where(known, propensity, 1)
