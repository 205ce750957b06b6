"""Settling what an action's rows leave open, such as the slope of a dose that it never gives."""

from dataclasses import replace

import numpy as np

from .._numerics.regression.cells import Cells, apply
from .._numerics.regression.fitting import RANK_TOLERANCE
from .._state import Floats
from .environments import CellEstimates


def with_open_slopes_settled(cells: Cells, fit: CellEstimates) -> CellEstimates:
    """Give each open slope the other actions' mean, or zero, and no doubt.

    Predictions for the action's own rows stay as they are. A prior's doubt about such a slope would
    reach the intercept too, and a box would charge both even where no row needs them.
    """
    n_actions, n_terms = cells.shape[1], cells.design.shape[1]
    grams = cells.linear_moments[0].sum(axis=0)
    counts = grams[:, :1, :1]
    means = grams[:, :1, 1:] / counts
    values, vectors = np.linalg.eigh(grams[:, 1:, 1:] / counts - means.swapaxes(1, 2) * means)
    flat = values <= RANK_TOLERANCE * values.max(initial=1)
    if not flat.any():
        return fit
    opened = (vectors * flat[:, None]) @ vectors.swapaxes(1, 2)

    terms = fit.coefficients.reshape(*cells.shape, -1, n_terms)
    slopes = np.einsum("ea,eaot->aot", cells.counts, terms[..., 1:]) / counts
    informed = counts * (np.eye(n_terms - 1) - opened) / counts.sum()
    inverse = np.linalg.pinv(informed.sum(axis=0), rcond=1e-9, hermitian=True)
    borrowed = (slopes @ informed).sum(axis=0) @ inverse

    # Moving the open slopes, and the intercept against them, is invisible to the action's rows.
    invisible = np.concatenate([-means @ opened, opened], axis=1)
    keep: Floats = np.eye(n_terms) - np.pad(invisible, [(0, 0), (0, 0), (1, 0)])
    keep = np.array([np.kron(np.eye(terms.shape[2]), matrix) for matrix in keep])
    offset = (borrowed @ invisible.swapaxes(1, 2)).reshape(n_actions, -1)
    return replace(
        fit,
        coefficients=apply(keep, fit.coefficients) + offset,
        sharpening=apply(keep, fit.sharpening + 0 * fit.coefficients),
        covariance=keep @ fit.covariance @ keep.swapaxes(1, 2),
        own_covariance=keep @ fit.own_covariance @ keep.swapaxes(1, 2),
        action_covariance=keep @ fit.action_covariance @ keep.swapaxes(1, 2),
    )


def with_lacking_cells(cells: Cells, coefficients: Floats) -> Floats:
    """Fill in, for separate fits, the actions that an environment lacks.

    Each gets its mean slopes, and an intercept that differs from the others' as it does elsewhere.
    An action would otherwise be credited with the base rates of the environments that have it.
    """
    counts, intercepts = cells.counts[..., None], slice(None, None, cells.design.shape[1])
    sizes, own = np.maximum(counts.sum(axis=1), 1e-300), coefficients[..., intercepts]
    shares = cells.counts / sizes
    system = np.diag(cells.counts.sum(axis=0)) - cells.counts.T @ shares
    mean = (counts * coefficients).sum(axis=0) / counts.sum(axis=0)
    left = own - mean[:, intercepts]
    levels = (counts * left).sum(axis=1) / sizes
    changes = np.linalg.lstsq(system, (counts * (left - levels[:, None])).sum(axis=0), rcond=1e-9)[
        0
    ]
    filled = np.tile(mean, (len(own), 1, 1))
    filled[..., intercepts] += changes + (levels - shares @ changes)[:, None]
    return np.where(counts > 0, coefficients, filled)
