"""How much more the scores vary where rows share clusters."""

import numpy as np
from scipy import sparse

from .._numerics.regression.projection import Design
from .._numerics.rows.clusters import Parts
from .._state import Floats
from .residuals import MOST_LEVERAGE, Residuals
from .table import Table


def score_inflation(
    table: Table, residuals: Residuals, probes: Design, centres: Floats
) -> tuple[Floats, float]:
    """Each score's design effect, as (environment, probe, response), and their degrees of freedom.

    It is ``1 + rho (sum(n²) / sum(n) - 1)``, for clusters of n rounds and the intraclass
    correlation rho of the score's terms. Each probe has its own rho: it is far larger for an
    environment's level than for a contrast within clusters, whose shift one figure would hide.
    """
    assert table.clusters is not None
    parts = Parts(table.clusters, table.environment, table.weights)
    design, n_probes = residuals.projection.design, probes.size
    # The first response meets every probe, and the others only the intercept.
    probe_of = np.r_[:n_probes, np.zeros(len(residuals.values) - 1, dtype=np.intp)]
    response_of = np.r_[np.zeros(n_probes, dtype=np.intp), 1 : len(residuals.values)]
    totals, squares, reach = np.zeros((3, len(parts.sizes), len(probe_of)))
    basis = np.zeros((len(parts.sizes), design.size))
    for rows, points, _ in table.runs:
        touched, place = np.unique(parts.rows[rows], return_inverse=True)
        summing = sparse.csr_array((table.weights[rows], (place, np.arange(len(place)))))
        probe = (probes.at(points) - centres[table.environment[rows]])[:, probe_of]
        scores, variance = (
            probe * residuals.values[response_of, rows].T,
            residuals.variance[points, None],
        )
        totals[touched] += summing @ scores
        squares[touched] += summing @ scores**2
        reach[touched] += summing @ (probe**2 * variance)
        basis[touched] += summing @ (design.at(points) * variance)

    # An environment's own score may be a shift, so it is taken out, as the basis was.
    by_environment = sparse.csr_array(
        (np.ones(len(parts.cell)), (parts.cell, np.arange(len(parts.cell))))
    )
    share = reach / np.maximum(by_environment @ reach, 1e-300)[parts.cell]
    totals -= share * (by_environment @ totals)[parts.cell]
    absorbed = ((basis @ residuals.projection.whitener) ** 2).sum(axis=1) / reach[:, 0]
    absorbed = np.maximum(absorbed - reach[:, 0] / reach[:, 0].sum(), 0)
    left = np.maximum((1 - share) * (1 - absorbed[:, None]), 1 - MOST_LEVERAGE)

    pairs = np.maximum(parts.sizes**2 - parts.sizes, 0)
    if not (seen := pairs * parts.telling).any():
        return np.ones((len(centres), n_probes, len(residuals.values))), np.inf
    excess = np.maximum(parts.telling @ (totals**2 / left - squares), 0) / seen.sum()
    alike = excess * parts.sizes.sum() / np.maximum(squares.sum(axis=0), 1e-300)
    effects = np.ones((len(centres), n_probes, len(residuals.values)))
    exposure = by_environment @ pairs / (by_environment @ parts.sizes)
    effects[:, probe_of, response_of] += np.outer(exposure, alike)
    return effects, float(max(seen.sum() ** 2 / (seen**2 / left[:, 0]).sum(), 1))
