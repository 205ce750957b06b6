"""The posterior of a table of cells, environments by actions, whose effects add up.

A cell's coefficients are what all cells have in common, plus an effect of its action, one of its
environment, and one of its own. Each effect is normal about zero. A cell's data enter as a Gaussian
likelihood, given by its precision and its precision-weighted mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics.regression.cells import apply
from .._state import Floats

Pair = tuple[Floats, Floats]


class Effects(NamedTuple):
    """A figure for each effect.

    The axes are (column of the design), (action, term), (environment, term) and (environment,
    action, term). Variances need only broadcast to these.
    """

    common: Floats
    action: Floats
    environment: Floats
    cell: Floats


@dataclass(frozen=True)
class Posterior:
    """Each cell's coefficients, and the `effects` that add up to them.

    `information` is the variance of the likelihood's slope in each effect, and `score` that slope
    for the cells' own, as `loading_score` is for the loadings. `own_covariance` is what would be
    left of `covariance` if all the other effects were known. Their sum is a cell's centre, of which
    its mean follows the share `keep`. `unblurring` is what taking out a shared error does to that.
    """

    mean: Floats
    effects: Effects
    information: Effects
    score: Floats
    loading_score: Floats
    own_covariance: Floats
    keep: Floats
    centre_covariance: Floats
    unblurring: Floats | float = 0.0

    @cached_property
    def covariance(self) -> Floats:
        return (
            self.own_covariance
            + self.keep @ self.centre_covariance @ self.keep.mT
            + self.unblurring
        )


def solve_table(
    precision: Floats,
    moment: Floats,
    design: Floats,
    variances: Effects,
    loadings: Floats | None = None,
    shared_error: Floats | float = 0.0,
) -> Posterior:
    """`design` turns the common effects into each environment's terms.

    An action feels an environment's effect on each term times its `loadings`, by default 1.
    `shared_error` is the variance of an error that the data cannot tell from that effect.
    """
    variances = variances._replace(environment=variances.environment + shared_error)
    identity = np.eye(moment.shape[-1])
    keep, weight, pull = identity, precision, moment
    if variances.cell.any():
        keep = np.linalg.inv(identity + variances.cell[..., None] * precision)
        weight, pull = precision @ keep, apply(keep.mT, moment)
    felt = (np.ones(moment.shape[1:]) if loadings is None else loadings)[..., None]

    # The first column answers the data, and the others one unit of each common effect.
    pulls = np.concatenate([pull[..., None], weight @ design[:, None]], axis=-1)
    spreads, coupling = (
        (variances.environment[..., None], variances.action[..., None]),
        felt * weight,
    )
    sites = (coupling * felt.mT).sum(axis=1) + identity / spreads[0], (felt * pulls).sum(axis=1)
    arms = weight.sum(axis=0) + identity / spreads[1], pulls.sum(axis=0)
    if len(arms[0]) <= len(sites[0]):
        (site, site_covariance), (arm, arm_covariance), cross = _crossed(sites, arms, coupling)
    else:
        (arm, arm_covariance), (site, site_covariance), cross = _crossed(
            arms, sites, coupling.swapaxes(0, 1).mT
        )
        cross = cross.swapaxes(0, 1).mT
    # The covariances of a cell's centre with its environment's effect, and with itself.
    with_site = cross.mT + felt * site_covariance[:, None]
    centre_covariance = with_site * felt.mT + felt * cross + arm_covariance

    # As sums of squares, since differences of precisions would leave only rounding error.
    answer = arm + felt * site[:, None]
    left, unmet = design[:, None] - answer[..., 1:], pulls - weight @ answer
    system = _inner(left, unmet) + _inner(site[..., 1:], site / spreads[0])
    system += _inner(arm[..., 1:], arm / spreads[1])
    common_covariance = np.linalg.inv(system[:, 1:] + np.diag(1 / variances.common))
    common = common_covariance @ system[:, 0]
    centre = answer[..., 0] + left @ common
    if len(common):
        with_common = left @ common_covariance
        centre_covariance += with_common @ left.mT
        with_site -= with_common @ site[:, None, :, 1:].mT

    def given_common(answers: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        response = answers[..., 1:]
        doubt = diagonals(covariance) + (response @ common_covariance * response).sum(axis=-1)
        return answers[..., 0] - response @ common, doubt

    responses = site[..., 1:]
    (arm, arm_doubt), (site, site_doubt) = map(
        given_common, (arm, site), (arm_covariance, site_covariance)
    )
    score = pull - apply(weight, centre)
    mistaken = np.broadcast_to(shared_error / variances.environment, site.shape)
    effects = Effects(common, arm, site * (1 - mistaken), variances.cell * score)
    error, unblurring = felt[..., 0] * mistaken[:, None], np.zeros(())
    if np.any(shared_error):
        site_covariance = site_covariance + responses @ common_covariance @ responses.mT
        both = keep @ with_site * error[..., None, :]
        unblurring = (
            error[..., None] * site_covariance[:, None] * error[..., None, :] - both - both.mT
        )
        unblurring += identity * felt**2 * (shared_error * (1 - mistaken))[:, None, :, None]
    doubts = zip((diagonals(common_covariance), arm_doubt, site_doubt), variances, strict=False)
    explained = np.einsum("...ij,...ji->...i", weight @ centre_covariance, weight)
    information = [(1 - doubt / variance) / variance for doubt, variance in doubts]
    return Posterior(
        mean=centre + effects.cell - error * site[:, None],
        effects=effects,
        information=Effects._make([*information, diagonals(weight) - explained]),
        score=score,
        loading_score=(site[:, None] * score).sum(0)
        - np.einsum("eaij,eaji->ai", weight, with_site),
        own_covariance=np.broadcast_to(keep * variances.cell[..., None, :], precision.shape),
        keep=keep,
        centre_covariance=centre_covariance,
        unblurring=unblurring,
    )


def diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _inner(first: Floats, second: Floats) -> Floats:
    """The products of their last axes' columns, summed over the other axes."""
    length = int(np.prod(first.shape[:-1]))
    return first.reshape(length, first.shape[-1]).T @ second.reshape(length, second.shape[-1])


def _crossed(rows: Pair, columns: Pair, coupling: Floats) -> tuple[Pair, Pair, Floats]:
    """Solve for the effects of a table's rows and columns, given each one's precision and pulls.

    Returns the means, for each pull, and the covariances of the rows' effects and of the columns',
    and each cell's covariance between the two. Rows are eliminated one by one and columns solved
    for jointly, so the columns should be the fewer.
    """
    (n_rows, size, count), n_columns = rows[1].shape, len(columns[0])
    conditional = np.linalg.inv(rows[0])
    weights = coupling.transpose(0, 2, 1, 3).reshape(n_rows, size, -1)
    transfer = conditional @ weights
    flat = transfer.reshape(-1, n_columns * size)

    system, diagonal = -(weights.reshape(flat.shape).T @ flat), np.arange(n_columns)
    blocks = system.reshape(n_columns, size, n_columns, size)
    blocks[diagonal, :, diagonal] += columns[0]
    joint = np.linalg.inv(system)
    means = joint @ (columns[1].reshape(-1, count) - flat.T @ rows[1].reshape(-1, count))

    cross = (flat @ -joint).reshape(transfer.shape)
    return (
        (conditional @ rows[1] - transfer @ means, conditional - cross @ transfer.mT),
        (means.reshape(columns[1].shape), joint.reshape(blocks.shape)[diagonal, :, diagonal]),
        cross.reshape(n_rows, size, n_columns, size).transpose(0, 2, 1, 3),
    )
