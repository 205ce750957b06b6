"""Settling what an action's rows leave open, such as the slope of a dose that it never gives."""

from dataclasses import replace

import numpy as np

from .._numerics.regression.cells import Cells, apply
from .._numerics.regression.fitting import RANK_TOLERANCE
from .._state import Floats
from .estimates import CellEstimates


def with_open_slopes_settled(
    cells: Cells, fit: CellEstimates, *, is_posterior: bool
) -> CellEstimates:
    """Give each open slope the other actions' mean, or zero, and no variance.

    Predictions for the action's own rows stay as they are. Its prior variance would reach the
    intercept too, and a box would charge both even where no row needs them. Where the fit
    `is_posterior`, the model has borrowed that mean already.
    """
    n_actions, n_terms = cells.shape[1], cells.design.shape[1]
    grams = cells.normal_equations[0].sum(axis=0)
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
    offset = fit.typical - apply(keep, fit.typical) if is_posterior else offset
    return replace(
        fit,
        coefficients=apply(keep, fit.coefficients) + offset,
        typical=apply(keep, fit.typical) + offset,
        covariance=keep @ fit.covariance @ keep.swapaxes(1, 2),
        own_covariance=keep @ fit.own_covariance @ keep.swapaxes(1, 2),
        action_covariance=keep @ fit.action_covariance @ keep.swapaxes(1, 2),
    )
