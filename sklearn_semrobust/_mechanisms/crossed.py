"""The posterior of a table of cells, environments by actions, whose effects add up.

A cell's coefficients are what all cells have in common, plus an effect of its action, one of its
environment, and one of its own. Each effect is normal about zero. A cell's data enter as a Gaussian
likelihood, given by its precision and its precision-weighted mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._state import Floats
from .regression import apply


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
    for the cells' own. `own_covariance` is what would be left of `covariance` if all the other
    effects were known. Their sum is a cell's centre, of which its mean follows the share `keep`.
    """

    mean: Floats
    effects: Effects
    information: Effects
    score: Floats
    own_covariance: Floats
    keep: Floats
    centre_covariance: Floats

    @cached_property
    def covariance(self) -> Floats:
        return self.own_covariance + self.keep @ self.centre_covariance @ self.keep.mT


def solve_table(precision: Floats, moment: Floats, design: Floats, variances: Effects) -> Posterior:
    """`design` turns the common effects into each environment's terms."""
    n_environments, n_actions, size = moment.shape
    identity = np.eye(size)
    keep, weight, pull = identity, precision, moment
    if variances.cell.any():
        keep = np.linalg.inv(identity + variances.cell[..., None] * precision)
        weight, pull = precision @ keep, apply(keep.mT, moment)

    # The first column answers the data, and the others one unit of each common effect.
    pulls = np.concatenate([pull[..., None], weight @ design[:, None]], axis=-1)
    spreads = variances.environment[..., None], variances.action[..., None]
    priors = identity / spreads[0], identity / spreads[1]
    if n_actions <= n_environments:
        (site, site_covariance), (arm, arm_covariance), cross = _crossed(weight, pulls, *priors)
    else:
        (arm, arm_covariance), (site, site_covariance), cross = _crossed(
            weight.swapaxes(0, 1), pulls.swapaxes(0, 1), *priors[::-1]
        )
        cross = cross.swapaxes(0, 1)
    centre_covariance = cross + cross.mT
    centre_covariance += arm_covariance
    centre_covariance += site_covariance[:, None]

    # As sums of squares, since differences of precisions would leave only rounding error.
    answer = arm + site[:, None]
    left, unmet = design[:, None] - answer[..., 1:], pulls - weight @ answer
    system = _inner(left, unmet) + _inner(site[..., 1:], site / spreads[0])
    system += _inner(arm[..., 1:], arm / spreads[1])
    common_covariance = np.linalg.inv(system[:, 1:] + np.diag(1 / variances.common))
    common = common_covariance @ system[:, 0]
    centre = answer[..., 0] + left @ common
    if len(common):
        centre_covariance += left @ common_covariance @ left.mT

    def given_common(answers: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        response = answers[..., 1:]
        doubt = diagonals(covariance) + (response @ common_covariance * response).sum(axis=-1)
        return answers[..., 0] - response @ common, doubt

    (arm, arm_doubt), (site, site_doubt) = map(
        given_common, (arm, site), (arm_covariance, site_covariance)
    )
    score = pull - apply(weight, centre)
    effects = Effects(common, arm, site, variances.cell * score)
    doubts = zip((diagonals(common_covariance), arm_doubt, site_doubt), variances, strict=False)
    explained = np.einsum("...ij,...ji->...i", weight @ centre_covariance, weight)
    information = [(1 - doubt / variance) / variance for doubt, variance in doubts]
    return Posterior(
        mean=centre + effects.cell,
        effects=effects,
        information=Effects._make([*information, diagonals(weight) - explained]),
        score=score,
        own_covariance=np.broadcast_to(keep * variances.cell[..., None, :], precision.shape),
        keep=keep,
        centre_covariance=centre_covariance,
    )


def diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _inner(first: Floats, second: Floats) -> Floats:
    """The products of their last axes' columns, summed over the other axes."""
    length = int(np.prod(first.shape[:-1]))
    return first.reshape(length, first.shape[-1]).T @ second.reshape(length, second.shape[-1])


def _crossed(
    weight: Floats, pulls: Floats, row_prior: Floats, column_prior: Floats
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats], Floats]:
    """Solve a table in which each cell sees the sum of its row's effect and its column's.

    Returns the means, for each of `pulls`, and the covariances of the rows' effects and of the
    columns', and each cell's covariance between the two. Rows are eliminated one by one and columns
    solved for jointly, so the columns should be the fewer. The priors are precisions.
    """
    n_rows, n_columns, size, count = pulls.shape
    conditional = np.linalg.inv(row_prior + weight.sum(axis=1))
    weights = weight.transpose(0, 2, 1, 3).reshape(n_rows, size, -1)
    transfer = conditional @ weights
    flat = transfer.reshape(-1, n_columns * size)

    system, diagonal = -(weights.reshape(flat.shape).T @ flat), np.arange(n_columns)
    blocks = system.reshape(n_columns, size, n_columns, size)
    blocks[diagonal, :, diagonal] += weight.sum(axis=0) + column_prior
    joint = np.linalg.inv(system)
    by_row = pulls.sum(axis=1)
    columns = joint @ (pulls.sum(axis=0).reshape(-1, count) - flat.T @ by_row.reshape(-1, count))

    rows = conditional @ by_row - transfer @ columns
    cross = (flat @ -joint).reshape(transfer.shape)
    return (
        (rows, conditional - cross @ transfer.mT),
        (columns.reshape(pulls.shape[1:]), joint.reshape(blocks.shape)[diagonal, :, diagonal]),
        cross.reshape(n_rows, size, n_columns, size).transpose(0, 2, 1, 3),
    )
