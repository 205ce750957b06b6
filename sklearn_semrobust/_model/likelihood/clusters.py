"""The design effects of clusters on a mechanism's coefficients, as `ClusterErrors`.

Two rounds of a cluster have the intraclass correlation rho_cell if they are in the same cell,
rho_environment if only in the same environment, and rho_across if not even that. Each is estimated
by the method of moments, from Pearson residuals of variance s².

For one term, let z be its column, centred in each cell (1 for the intercept), times the root of the
family's variance function. Let ``t = sum(w z)`` over a cluster's rows in a cell, and
``N = sum(w z²)`` over the cell. With ' for another environment in k, and another action in k[e]::

    k    = rho_across * sum(t t') / sum(N N')
    k[e] = max(rho_environment * sum(t t') / sum(N N'), k)

    effects[e, a] = 1 + rho_cell * (sum(t²) / N - 1) - k[e] N
    shared[e]     = s² (k[e] - k)
    common        = s² k

The first two terms of `effects` are Moulton's factor. A contrast within clusters has t = 0, and so
stays precise. The noise scale has Kish's ``1 + rho (sum(n²) / sum(n) - 1)``, for clusters of n
rounds and the intraclass correlation rho of the squared residuals.
"""

from dataclasses import replace

import numpy as np

from ..._numerics.regression.cells import Cells
from ..._numerics.regression.cluster_errors import ClusterErrors
from ..._numerics.rows.clusters import Parts, combined, label_of
from ..._numerics.rows.weights import moderated_means
from ..._state import Floats, Ints

# A contrast within clusters counts as at most this many times more precise than its rows suggest.
MOST_GAIN = 20


def with_cluster_errors(
    cells: Cells, clusters: Ints, coefficients: Floats, *, balanced: bool
) -> Cells:
    """`clusters` are the sample's, and `coefficients` a fit to all of each action's rows.

    In `balanced` rows a cluster's weight goes with its reward, so a cell's own must not set its
    precision further than chance allows.
    """
    if not cells.target.shape[1]:
        return cells
    predictor = cells.predict(coefficients).T
    means, variances = (
        (predictor, np.ones(predictor.shape))
        if cells.curvature is None
        else cells.curvature(predictor)
    )
    if len(variances) > 1:
        variances = means * (1 - means)
    parts = Parts(label_of(cells.group, clusters[cells.rows]), cells.cell, cells.weights)
    roots = np.sqrt(np.maximum(variances, 1e-12))
    outputs = [
        _output(cells, parts, errors / root, root, balanced)
        for errors, root in zip(cells.target.T - means, roots, strict=True)
    ]
    effects, noise, shared, common = zip(*outputs, strict=True)
    cluster_errors = ClusterErrors(
        np.concatenate(effects, axis=-1), noise[0], np.hstack(shared), np.hstack(common)
    )
    return replace(cells, cluster_errors=cluster_errors)


def _output(
    cells: Cells, parts: Parts, errors: Floats, root: Floats, balanced: bool
) -> tuple[Floats, ...]:
    """The fields of a `ClusterErrors` for one output, from its standardised `errors`."""
    (n_environments, n_actions), errors = cells.shape, parts.centred(errors)
    environment = parts.cell // n_actions
    visit = combined(environment, parts.cluster)
    spread = max(float(np.average(errors**2, weights=cells.weights)), 1e-300)

    def by_cell(values: Floats) -> Floats:
        return np.bincount(parts.cell, values, n_environments * n_actions).reshape(cells.shape)

    def across(values: Floats) -> tuple[Floats, Floats]:
        """``sum(t t')`` over a cluster's cells: within each environment, and between them."""
        visits = np.bincount(visit, values)
        whole = np.bincount(label_of(visit, environment), visits**2, n_environments)
        between = (np.bincount(parts.cluster, values) ** 2).sum() - whole.sum()
        return whole - by_cell(values**2).sum(axis=1), between

    products, pairs = across(parts.residual_totals(errors)), across(parts.sizes * parts.telling)
    rho_environment, rho_across = (
        max(np.sum(top), 0) / np.sum(bottom) / spread if np.sum(bottom) > 1e-6 else 0.0
        for top, bottom in zip(products, pairs, strict=True)
    )
    rho_cell = max(parts.correlation(errors), rho_environment, rho_across)

    effects, shared, common = [], [], []
    for term, column in enumerate(cells.design.T):
        exposure = root * (parts.centred(column) if term else 1)
        sums, lengths = parts.totals(exposure), parts.totals(exposure**2)
        sizes, squares = by_cell(lengths), by_cell(sums**2)
        typical = squares / np.maximum(sizes, 1e-12)
        if balanced:
            heavy = (by_cell(it) for it in (lengths**2, lengths * sums**2, sums**4))
            typical = moderated_means(sizes, squares, *heavy)
        within, between = across(sums)
        totals = sizes.sum(axis=1)
        all_pairs = max(totals.sum() ** 2 - totals @ totals, 1e-6)
        everywhere = rho_across * np.maximum(between, 0) / all_pairs
        together = rho_environment * within / np.maximum(totals**2 - (sizes**2).sum(axis=1), 1e-6)
        together = np.maximum(together, everywhere)
        own = 1 + rho_cell * (typical - 1) - together[:, None] * sizes
        effects.append(np.where(sizes > 1e-9, np.maximum(own, 1 / MOST_GAIN), 1))
        shared.append(spread * (together - everywhere))
        common.append(spread * everywhere)
    exposure = by_cell(parts.sizes**2) / np.maximum(cells.counts, 1e-300) - 1
    noise = 1 + parts.correlation(parts.centred(errors**2)) * np.maximum(exposure, 0)
    return np.stack(effects, axis=-1), noise, np.transpose(shared), np.array(common)
