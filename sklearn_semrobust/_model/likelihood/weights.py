"""The design effect of unequal weights on a mechanism's cells."""

from dataclasses import replace

import numpy as np

from ..._numerics.regression.cells import Cells
from ..._numerics.rows.weights import moderated_means
from ..._state import Floats


def with_design_effect(cells: Cells, coefficients: Floats) -> Cells:
    """A cell's mean varies ``sum(w² r²) / sum(w r²)`` times as much as if its weights were counts.

    That is estimated as ``kish[e, a] * (k R + 1) / (k + 1)``, with these for each action::

        kish = sum(w²) / sum(w)           in each cell, shrunk by `moderated_means`
        R    = Var_w²(r) / Var_w(r)       how much noisier the heavy rounds are
        k    = sum(w) / kurtosis(r)       the effective number of events

    Both factors are pooled over the action's cells, so that no cell's weight follows its own
    sampling error. `coefficients` are a fit to all of each action's rows, and their residuals r
    are centred in each cell.
    """
    if cells.unit_weights is None or not cells.target.shape[1]:
        return cells

    def sums_of(part: Cells) -> tuple[Floats, ...]:
        each = np.ones(len(part.weights)) if part.unit_weights is None else part.unit_weights
        predictor = part.predict(coefficients).T
        errors = part.target.T - (part.curvature(predictor)[0] if part.curvature else predictor)
        squares = (errors**2).sum(axis=0)
        return (
            np.array([part.total(it) for it in (each, each**2, each**3, squares**2)]),
            np.array([part.total(squares * it) for it in (1, each)]),
            np.array([[part.total(error * it) for error in errors] for it in (1, each)]),
        )

    (*powers, fourth), (plain, heavy), totals = cells.summed(sums_of)
    size, (second, third, _) = np.maximum(cells.counts, 1e-300), powers
    kish, mean = second / size, totals[0] / size
    # Sums of squares about each cell's mean, over what they would be for noise of unit variance.
    plain = _ratio(plain - (mean * totals[0]).sum(axis=0), size - kish)
    heavy = heavy - (mean * (2 * totals[1] - mean * second)).sum(axis=0)
    heavy = _ratio(heavy, second - 2 * third / size + kish**2)
    # With a few events the ratio is mostly chance, so one more of average weight joins them.
    events = plain**2 * size.sum(axis=0) / np.maximum(_ratio(fourth, size), 1e-300)
    noisier = (events * heavy / np.maximum(plain, 1e-300) + 1) / (events + 1)
    return replace(cells, design_effect=moderated_means(cells.counts, second, *powers) * noisier)


def _ratio(tops: Floats, bottoms: Floats) -> Floats:
    """Of sums over the environments."""
    return np.maximum(tops.sum(axis=0), 0) / np.maximum(bottoms.sum(axis=0), 1e-9)
