"""The effects' posterior given their variances, which is normal: the mixed-model equations.

An action has the global effects theta[a] = common + action[a]. Its first entries are its mean
coefficients, and the others multiply the environment-level predictors, which makes the design
X[e] = [I, Z[e]]. So ``beta[e, a] = X[e] theta[a] + environment[e] + cell[e, a]``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics.regression.cells import apply
from .._state import Floats, Likelihood

# It stands for zero where a variance is inverted.
SMALLEST_VARIANCE = 1e-14


class ByEffect(NamedTuple):
    """A figure for each effect.

    The axes are (column of X), (action, column of X), (environment, coefficient) and (environment,
    action, coefficient). Variances need only broadcast to these.
    """

    common: Floats
    action: Floats
    environment: Floats
    cell: Floats


@dataclass(frozen=True)
class Effects:
    """The posterior of each cell's coefficients, `mean` and `covariance`, and of `theta`.

    With the effects integrated out, the log-likelihood has the slope `scores` and the negative
    curvature `curvatures` in the prior mean of each. A cell's centre is beta less its own effect.
    Its mean follows the share `keep` of that, for which its rows have the precision `weight`.
    `confounded` is the share of an environment's apparent effect that is its clusters' error.
    """

    variances: ByEffect
    theta: Floats
    mean: Floats
    scores: ByEffect
    curvatures: ByEffect
    keep: Floats
    weight: Floats
    confounded: Floats
    centre_covariance: Floats
    centre_with_environment: Floats
    environment_covariance: Floats
    theta_covariance: Floats | None

    @property
    def own_covariance(self) -> Floats:
        """What would be left of `covariance` if the centres were known."""
        return self.keep * self.variances.cell[..., None, :]

    @cached_property
    def covariance(self) -> Floats:
        covariance = self.own_covariance + self.keep @ self.centre_covariance @ self.keep.mT
        if not self.confounded.any():
            return covariance
        share = self.confounded[:, None, :]
        both = (self.keep @ self.centre_with_environment) * share[:, None]
        error = share.mT * self.environment_covariance * share
        error += diagonal_matrices(self.variances.environment * self.confounded)
        return covariance + error[:, None] - both - both.mT


def solve_effects(
    likelihood: Likelihood,
    predictors: Floats,
    variances: ByEffect,
    offsets: Floats | float = 0.0,
    *,
    jointly: bool = False,
) -> Effects:
    """`predictors` is Z, as (environment, coefficient, column). `offsets` are added to beta.

    The cells' effects are eliminated, and then those of the environments or of the actions,
    whichever are more. So time is linear in the larger number. `jointly` asks for all of theta's
    covariance, as (action, column, action, column).
    """
    precision, information = likelihood.precision, likelihood.information
    n_environments, n_actions, size = information.shape
    if np.ndim(offsets):
        information = information - apply(precision, np.asarray(offsets))
    keep, weight, pull = np.broadcast_to(np.eye(size), precision.shape), precision, information
    if variances.cell.any():
        keep = _inverse(np.eye(size) + variances.cell[..., None] * precision)
        weight, pull = precision @ keep, apply(keep.mT, information)
    apparent = variances.environment + likelihood.shared_error + np.zeros((n_environments, size))
    priors = [np.maximum(it, SMALLEST_VARIANCE) for it in (*variances[:2], apparent)]

    def times_design(matrices: Floats) -> Floats:
        return np.concatenate([matrices, matrices @ predictors[:, None]], axis=-1)

    def design_times(matrices: Floats) -> Floats:
        return matrices[..., :size, :] + predictors[:, None] @ matrices[..., size:, :]

    coupling = times_design(weight)
    stacked = np.moveaxis(coupling, 1, 0).reshape(n_actions, n_environments * size, -1)
    by_predictor = predictors.reshape(n_environments * size, -1).T @ stacked
    gram = np.concatenate([coupling.sum(axis=0), by_predictor], axis=1)
    pulls = times_design(pull[..., None, :]).sum(axis=0)[:, 0]
    arms = _Blocks(gram + diagonal_matrices(1 / priors[1]), pulls, gram)
    sites = _Blocks(
        weight.sum(axis=1) + diagonal_matrices(1 / priors[2]),
        pull.sum(axis=1),
        coupling.sum(axis=1),
    )
    common = gram.sum(axis=0) + np.diag(1 / priors[0]), pulls.sum(axis=0)
    if jointly or pulls.size <= n_environments * size:
        site, arm, mean, cross, joint = _solve_crossed(sites, arms, common, coupling)
    else:
        arm, site, mean, cross, joint = _solve_crossed(arms, sites, common, _flipped(coupling))
        cross = _flipped(cross)

    width = len(mean)
    common_covariance, theta = joint[-width:, -width:], mean + arm.mean
    of_theta = arm.covariance + arm.with_common + arm.with_common.mT + common_covariance
    theta_with_site = design_times((cross + site.with_common[:, None]).mT)
    with_site = theta_with_site + site.covariance[:, None]
    centre_covariance = design_times(design_times(of_theta).mT) + theta_with_site.mT + with_site
    centre = design_times(theta[..., None])[..., 0] + site.mean[:, None]
    score, confounded = pull - apply(weight, centre), likelihood.shared_error / priors[2]

    means = mean, arm.mean, site.mean
    spreads = map(diagonals, (common_covariance, arm.covariance, site.covariance))
    curvatures = [(1 - it / prior) / prior for it, prior in zip(spreads, priors, strict=True)]
    explained = ((weight @ centre_covariance) * weight).sum(axis=-1)
    theta_covariance = None
    if jointly:
        blocks = joint.reshape(n_actions + 1, width, n_actions + 1, width)
        blocks = blocks[:-1] + blocks[-1]
        theta_covariance = blocks[:, :, :-1] + blocks[:, :, -1:]
    return Effects(
        variances=variances,
        theta=theta,
        mean=offsets + centre + variances.cell * score - (confounded * site.mean)[:, None],
        scores=ByEffect._make([*map(np.divide, means, priors), score]),
        curvatures=ByEffect._make([*curvatures, diagonals(weight) - explained]),
        keep=keep,
        weight=weight,
        confounded=confounded,
        centre_covariance=centre_covariance,
        centre_with_environment=with_site,
        environment_covariance=site.covariance,
        theta_covariance=theta_covariance,
    )


def diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def diagonal_matrices(vectors: Floats) -> Floats:
    return vectors[..., None] * np.eye(vectors.shape[-1])


def over_actions(shared: Floats, by_action: Floats) -> Floats:
    """The covariance of all actions' coefficients, from the variances of such effects on each."""
    return np.tile(np.diag(shared), [len(by_action)] * 2) + np.diag(by_action.ravel())


class _Blocks(NamedTuple):
    """One factor's part of the equations, for each of its levels."""

    precision: Floats
    information: Floats
    with_common: Floats


class _Moments(NamedTuple):
    mean: Floats
    covariance: Floats
    with_common: Floats


def _solve_crossed(
    rows: _Blocks, columns: _Blocks, common: tuple[Floats, Floats], coupling: Floats
) -> tuple[_Moments, _Moments, Floats, Floats, Floats]:
    """Eliminate the `rows` one by one, and solve the Schur complement for the rest.

    Returns both factors' moments, the common effects' mean, each row's covariance with each column,
    and the joint covariance of the columns and the common effects.
    """
    (n_rows, n_columns, height, width), levels = coupling.shape, np.arange(coupling.shape[1])
    end = n_columns * width
    border = coupling.swapaxes(1, 2).reshape(n_rows, height, end)
    border = np.concatenate([border, rows.with_common], axis=-1)
    conditional = _inverse(rows.precision)
    transfer = conditional @ border
    flat = transfer.reshape(n_rows * height, -1)

    system, places = -(border.reshape(flat.shape).T @ flat), np.arange(end).reshape(-1, width)
    blocks = places[:, :, None], places[:, None, :]
    system[blocks] += columns.precision
    system[:end, end:] += columns.with_common.reshape(end, -1)
    system[end:, :end] = system[:end, end:].T
    system[end:, end:] += common[0]
    joint = np.linalg.inv((system + system.T) / 2)
    information = np.concatenate([columns.information.ravel(), common[1]])
    mean = np.linalg.solve(system, information - flat.T @ rows.information.ravel())

    cross = (flat @ -joint).reshape(transfer.shape)
    own = apply(conditional, rows.information) - transfer @ mean
    return (
        _Moments(own, conditional - cross @ transfer.mT, cross[..., end:]),
        _Moments(mean[places], joint[blocks], joint[:, end:][places]),
        mean[end:],
        cross[..., :end].reshape(n_rows, height, len(levels), width).swapaxes(1, 2),
        joint,
    )


def _flipped(by_cell: Floats) -> Floats:
    return by_cell.swapaxes(0, 1).mT


def _inverse(matrices: Floats) -> Floats:
    """LAPACK would be called for each of many single numbers."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)
