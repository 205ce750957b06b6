"""P-values for sums of squared scores, with one score for each environment and probe.

A score is the sum, over an environment's rows, of residual times probe. The sum of their squares
is a quadratic form r'Kr in the residuals, for a kernel K between rows that is never built. Its
diagonal is removed, which centres it at zero whatever the noise; a gamma distribution with the
same variance and skewness gives the tail.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, gammaincc

from .._numerics.regression.projection import Design, SquaredNorm
from .._state import Floats
from .clusters import score_inflation
from .residuals import MOST_LEVERAGE, Residuals
from .table import Table

# Added to a score's variance before it is standardised: about five rows, or five rare events.
# It keeps the scores of tiny environments, which are far from normal, from ruling the sum.
DAMPING = 5.0
LEAST_VARIANCE = 1e-6
LEAST_DISPERSION = 0.5


@dataclass(frozen=True)
class Scores:
    """Standardised scores of probes that are centred within each environment.

    All axes begin with (environment, probe). The scores' covariance is the block-diagonal `own`
    less the products of their `loadings` on the orthonormal basis.
    """

    values: Floats
    own: Floats
    loadings: Floats
    centres: Floats
    factors: Floats


def score_pvalues(
    table: Table, residuals: Residuals, probes: Design, kinds: dict[str, slice]
) -> dict[tuple[int, str], float]:
    """P-values by response and kind of probe, where the data leave anything to test.

    The first response meets every kind of probe, and the others only the intercept.
    """
    scores = _scores(table, residuals, probes)
    effects, freedom = np.ones(scores.values.shape), np.inf
    if table.clusters is not None:
        effects, freedom = score_inflation(table, residuals, probes, scores.centres)
    projection, variance = residuals.projection, table.by_row(residuals.variance)
    free = 1 - np.minimum(table.by_row(projection.leverage) * variance, MOST_LEVERAGE)
    squares = residuals.values**2 / free
    diagonals = np.empty((len(kinds), len(free)))
    products = np.zeros((len(kinds) + len(squares), projection.design.size))
    for rows, basis, found in _kernel_diagonals(table, residuals, probes, kinds, scores):
        diagonals[:, rows] = found
        if not residuals.exact_variance:
            products += (np.vstack([found, squares[:, rows]]) * table.weights[rows]) @ basis
    # Each diagonal's inner product with each response's fitted variance.
    coordinates = products @ projection.whitener
    overlaps = coordinates[: len(kinds)] @ coordinates[len(kinds) :].T

    pvalues = {}
    for position, (kind, columns) in enumerate(kinds.items()):
        diagonal = diagonals[position]
        square, cube = _traces(scores.own[:, columns, columns], scores.loadings[:, columns])
        spread = 2 * (square - table.weights @ ((diagonal * variance) ** 2 / free))
        if spread < LEAST_VARIANCE:
            continue
        for response in range(len(squares) if kind == "intercept" else 1):
            if not squares[response].any():
                continue
            effect = effects[:, columns, response]
            statistic = (scores.values[:, columns, response] ** 2 / effect).sum()
            statistic -= table.weights @ (squares[response] * diagonal)
            statistic *= residuals.trust
            if residuals.exact_variance:
                # Fitted chances lean toward the outcomes, which understates the variance by up
                # to the leverage. Their penalty makes up for about half of that.
                mass = table.weights * diagonal * variance
                statistic /= mass @ np.maximum(free, LEAST_DISPERSION) ** -0.5 / mass.sum()
            else:
                # The variance where the environments overlap may differ from the pooled one.
                dispersion = overlaps[position, response] / (table.weights @ diagonal)
                statistic /= max(dispersion, LEAST_DISPERSION)
            third = residuals.third_moments[response]
            lopsided = diagonal * np.sqrt(diagonal)
            lopsided *= third if len(third) == 1 else table.by_row(third)
            pairs = (table.by_environment(lopsided) ** 2).sum() - table.weights @ lopsided**2
            skewness = 8 * cube / (2 * square) ** 1.5
            skewness += 4 * max(pairs, 0) / (columns.stop - columns.start) ** 2 / spread**1.5
            estimated = max(1 - 1 / effect.mean(), 1e-9)
            pvalues[response, kind] = _gamma_tail(
                statistic / np.sqrt(spread), skewness, freedom / estimated
            )
    return pvalues


def _scores(table: Table, residuals: Residuals, probes: Design) -> Scores:
    design = residuals.projection.design
    shape = (len(table.present), probes.size)
    values = np.zeros((*shape, len(residuals.values)))
    own, loadings = np.zeros((*shape, probes.size)), np.zeros((*shape, design.size))
    for rows, points, runs in table.runs:
        basis, probe, weights = design.at(points), probes.at(points), table.weights[rows]
        weighted = probe.T * (weights * residuals.variance[points])
        responses = (residuals.values[:, rows] * weights).T
        for environment, run in runs:
            values[environment] += probe[run].T @ responses[run]
            own[environment] += weighted[:, run] @ probe[run]
            loadings[environment] += weighted[:, run] @ basis[run]

    centres = own[:, 0] / own[:, :1, 0]
    centres[:, 0] = 0.0
    for sums in (values, loadings, own, own.transpose(0, 2, 1)):
        sums -= centres[:, :, None] * sums[:, :1]
    loadings = (loadings.reshape(-1, design.size) @ residuals.projection.whitener).reshape(
        *shape, -1
    )
    variances = np.einsum("ejj->ej", own) - np.einsum("ejk,ejk->ej", loadings, loadings)
    factors = 1 / np.sqrt(np.maximum(variances, 0) + DAMPING)
    for sums in (values, loadings, own, own.transpose(0, 2, 1)):
        sums *= factors[:, :, None]
    return Scores(values, own, loadings, centres, factors)


def _kernel_diagonals(
    table: Table, residuals: Residuals, probes: Design, kinds: dict[str, slice], scores: Scores
) -> Iterator[tuple[slice, Floats, Floats]]:
    """The squared length of each row's probes once the basis is taken out.

    Yields chunks of rows, each with its basis and its lengths as kinds by rows.
    """
    design, whitener = residuals.projection.design, residuals.projection.whitener
    forms = [
        SquaredNorm(whitener @ scores.loadings[:, columns].reshape(-1, whitener.shape[1]).T)
        for columns in kinds.values()
    ]
    # Where each row is a point, one evaluation of the basis serves both parts.
    shared = None if table.rows_are_points else design.squared_norms(forms)

    coefficients = scores.loadings @ (-2 * whitener.T)
    membership = np.zeros((len(kinds), probes.size))
    for member, columns in zip(membership, kinds.values(), strict=True):
        member[columns] = 1.0
    for rows, points, runs in table.runs:
        basis, probe = design.at(points), probes.at(points)
        diagonals = (
            np.array([form(basis) for form in forms]) if shared is None else shared[:, points]
        )
        for environment, run in runs:
            own = probe[run] - scores.centres[environment]
            own *= scores.factors[environment]
            # In the memory order of the probes, which depends on whether they are stored.
            terms = np.matmul(basis[run], coefficients[environment].T, out=np.empty_like(own))
            terms += own
            terms *= own
            diagonals[:, run] += membership @ terms.T
        yield rows, basis, np.maximum(diagonals, 0)


def _traces(own: Floats, loadings: Floats) -> tuple[float, float]:
    """Traces of the covariance's square and cube, in time linear in the environments."""
    flat = loadings.reshape(-1, loadings.shape[-1])
    mixed = (own @ loadings).reshape(flat.shape)
    shared, crossed = flat.T @ flat, flat.T @ mixed
    square = (own**2).sum() - 2 * np.trace(crossed) + (shared**2).sum()
    cube = (own @ own * own).sum() - 3 * (mixed**2).sum()
    cube += 3 * (crossed * shared).sum() - (shared @ shared * shared).sum()
    return float(square), float(cube)


def _gamma_tail(standardised: float, skewness: float, freedom: float) -> float:
    """``P(G > k + standardised * sqrt(k))`` for G ~ Gamma(k), with ``k = 4 / skewness²``.

    If the variance was estimated, with this much `freedom`, G / k is ``F(2 k, freedom)``.
    """
    shape = 4 / max(skewness, 1e-3) ** 2
    point = max(shape + standardised * np.sqrt(shape), 0)
    return float(
        gammaincc(shape, point) if freedom > 1e6 else fdtrc(2 * shape, freedom, point / shape)
    )
