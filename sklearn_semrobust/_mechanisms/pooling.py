"""Partial pooling of coefficients by empirical Bayes.

A cell's coefficients are the action's mean, plus an effect of the environment that all actions
share, plus an effect of the cell. Each coefficient has its own variance for either effect. A cell's
data enter as a Gaussian likelihood, given by its precision and its precision-weighted mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._state import Bools, Floats
from .regression import apply

# In standard deviations of the variable, or in log-odds. It bounds what no data determine.
PRIOR_SD = 5.0
SMALLEST_VARIANCE = 1e-12
STARTING_VARIANCE = 0.1
# A slope varies only as far as its variance stands this many standard errors above zero.
SLOPE_EVIDENCE = 2.0
# The chance that any effect of a mechanism is taken for an outlier when none is.
OUTLIER_LEVEL = 0.01
Extra = tuple[Floats | float, Floats | float]


@dataclass(frozen=True)
class Posterior:
    """Each cell's coefficients, and the next estimates of the two variances.

    `scores` has, for the environments' and for the cells' effects, the likelihood's slope in each
    effect and the variance of that slope. `own_covariance` is what would be left of `covariance`
    if the actions' means and the environments' effects were known. Their sum is a cell's centre,
    of which its mean follows the share `keep`.
    """

    mean: Floats
    variances: Floats
    scores: tuple[tuple[Floats, Floats], ...]
    own_covariance: Floats
    keep: Floats
    centre_covariance: Floats

    @cached_property
    def covariance(self) -> Floats:
        return self.own_covariance + self.keep @ self.centre_covariance @ self.keep.swapaxes(-1, -2)


def starting_variances(size: int, n_actions: int) -> Floats:
    variances = np.full((2, size), STARTING_VARIANCE)
    if n_actions == 1:  # the two effects are then one
        variances[1] = 0
    return variances


def posterior(
    precision: Floats, moment: Floats, variances: Floats, extra: Extra = (0.0, 0.0)
) -> Posterior:
    """Eliminate the cells' effects, and solve for the environments' and the actions' means."""
    n_environments, n_actions, size = moment.shape
    shared, own = variances[0] + extra[0], variances[1] + extra[1]
    identity = np.eye(size)
    keep, weight, pull = identity, precision, moment
    if own.any():
        keep = np.linalg.inv(identity + own[..., None] * precision)
        weight, pull = precision @ keep, apply(keep.swapaxes(-1, -2), moment)

    priors = identity / shared[..., None], identity / PRIOR_SD**2
    if n_actions <= n_environments:
        (effect, effect_covariance), (means, mean_covariance), cross = _crossed(
            weight, pull, *priors
        )
    else:
        (means, mean_covariance), (effect, effect_covariance), cross = _crossed(
            weight.swapaxes(0, 1), pull.swapaxes(0, 1), *priors[::-1]
        )
        cross = cross.swapaxes(0, 1)
    centre = means + effect[:, None]
    centre_covariance = cross + cross.swapaxes(-1, -2)
    centre_covariance += mean_covariance
    centre_covariance += effect_covariance[:, None]
    score = pull - apply(weight, centre)
    deviation = own * score
    own_covariance = np.broadcast_to(keep * own[..., None, :], precision.shape)

    # MacKay's update reaches the restricted maximum likelihood much faster than EM does.
    shared_information = (1 - diagonals(effect_covariance) / shared) / shared
    explained = np.einsum("...ij,...ji->...i", weight @ centre_covariance, weight)
    own_information = diagonals(weight) - explained
    shared_freedom = (shared * shared_information).sum(axis=0)
    own_freedom = (own * own_information).sum(axis=(0, 1))
    updated = np.array(
        [
            _update(variances[0], (effect**2).sum(axis=0), shared_freedom),
            _update(variances[1], (deviation**2).sum(axis=(0, 1)), own_freedom),
        ]
    )
    scores = (score.sum(axis=1), shared_information), (score, own_information)
    return Posterior(centre + deviation, updated, scores, own_covariance, keep, centre_covariance)


def _crossed(
    weight: Floats, pull: Floats, row_prior: Floats, column_prior: Floats
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats], Floats]:
    """Solve a table in which each cell sees the sum of its row's effect and its column's.

    Returns the means and covariances of the rows' effects and of the columns', and each cell's
    covariance between the two. Rows are eliminated one by one and columns solved for jointly, so
    the columns should be the fewer. The priors are precisions.
    """
    n_rows, n_columns, size = pull.shape
    conditional = np.linalg.inv(row_prior + weight.sum(axis=1))
    weights = weight.transpose(0, 2, 1, 3).reshape(n_rows, size, -1)
    transfer = conditional @ weights
    flat = transfer.reshape(-1, n_columns * size)

    system, diagonal = -(weights.reshape(flat.shape).T @ flat), np.arange(n_columns)
    blocks = system.reshape(n_columns, size, n_columns, size)
    blocks[diagonal, :, diagonal] += weight.sum(axis=0) + column_prior
    joint = np.linalg.inv(system)
    pulls = pull.sum(axis=1)
    columns = joint @ (pull.sum(axis=0).ravel() - pulls.ravel() @ flat)

    rows = apply(conditional, pulls) - transfer @ columns
    cross = (flat @ -joint).reshape(transfer.shape)
    return (
        (rows, conditional - cross @ transfer.swapaxes(-1, -2)),
        (columns.reshape(n_columns, size), joint.reshape(blocks.shape)[diagonal, :, diagonal]),
        cross.reshape(n_rows, size, n_columns, size).transpose(0, 2, 1, 3),
    )


def pool(
    precision: Floats, moment: Floats, variances: Floats, rounds: int, held: Bools | bool = False
) -> Posterior:
    """Update the variances that are not `held` until they settle, at most `rounds` times."""
    for _ in range(rounds):
        result = posterior(precision, moment, variances)
        previous, variances = variances, np.where(held, variances, result.variances)
        if np.abs(np.sqrt(variances) - np.sqrt(previous)).max() < 1e-5:
            break
    return replace(result, variances=variances)


def discount_slopes(precision: Floats, variances: Floats, n_terms: int) -> tuple[Floats, Bools]:
    """Discount the slopes' variances for chance. Return all variances, and which are slopes'.

    Half of the slopes that never vary get a positive estimate, and a box adds up every such width.
    A slope's information is taken with the other slopes fixed: collinear ones would otherwise each
    look idle, though one of them must vary.
    """
    term = np.arange(variances.shape[1])
    intercept, is_slope = term - term % n_terms, term % n_terms > 0
    level = np.maximum(precision[..., intercept, intercept], 1e-300)
    information = diagonals(precision) - precision[..., term, intercept] ** 2 / level
    shared, own = variances[0] * information.sum(axis=1), variances[1] * information
    # The square of a variance over the standard error that it would have if it were zero.
    evidence = ((shared**2).sum(axis=0) + (own**2).sum(axis=(0, 1))) / 2
    kept = 1 - SLOPE_EVIDENCE**2 / np.maximum(evidence, SLOPE_EVIDENCE**2)
    discounted = np.maximum(variances * kept, np.minimum(variances, SMALLEST_VARIANCE))
    # An intercept takes over the spread that slopes give up, and could not rise from zero.
    restarted = np.maximum(variances, starting_variances(len(term), precision.shape[1]))
    return np.where(is_slope, discounted, restarted), is_slope


def outlier_variances(result: Posterior, evidence: Floats) -> Extra:
    """Give each effect that is far outside the common spread the variance that fits it best.

    Many like environments would otherwise shrink away the one that differs. `evidence` is each
    cell's information on each term, in units of what a normal score needs.
    """
    n_environments, n_actions, size = evidence.shape
    n_effects = n_environments * size * (1 + n_actions * (n_actions > 1))
    cutoff = ndtri(OUTLIER_LEVEL / 2 / n_effects) ** 2
    enough = evidence.sum(axis=1) >= 1, (evidence >= 1) & (n_actions > 1)
    extras = []
    for (score, information), testable in zip(result.scores, enough, strict=True):
        information = np.maximum(information, 1e-3)
        surprise = score**2 / information
        best = np.minimum((surprise - 1) / information, PRIOR_SD**2)
        extras.append(np.where(testable & (surprise > cutoff), best, 0))
    return extras[0], extras[1]


def diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _update(variance: Floats, squares: Floats, freedom: Floats) -> Floats:
    informed = freedom > 1e-7
    estimate = np.clip(squares / np.where(informed, freedom, 1), SMALLEST_VARIANCE, PRIOR_SD**2)
    return np.where(informed, estimate, variance)
