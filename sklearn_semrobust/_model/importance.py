"""The joint posterior of the variance components of an intercept, by importance sampling.

The nodes are quasi-random draws from the components' separate posteriors. Each is weighted by the
joint likelihood over the product of the separate ones. That likelihood is of the intercepts alone,
each cell's slopes being integrated out at their fitted variances.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .._state import Floats, Ints, Likelihood
from .effects import SMALLEST_VARIANCE, Effects, diagonal_matrices, diagonals
from .variances import GROUP_STEPS, WIDTHS, Components, VariancePosterior, departure_density

LOG2_NODES = 10
SCORE, NEWTON_STEPS = float(ndtri(0.1)), 12
# The order of the power mean that gives a scale mixture its 10th percentile: see `predictive`.
POWER = SCORE**2 - 1
# Multiplications for one node. Beyond this the effects are so many that the separate posteriors
# are narrow, and will do.
MOST_WORK = 2_000_000
CHUNK_NUMBERS = 2**17


@dataclass(frozen=True)
class Nodes:
    """Weighted draws, of which the first has the fitted variances and no weight.

    Each has the covariance of the actions' intercepts `between` environments, and the posterior
    `means` of their means, with the covariance `errors`.
    """

    weights: Floats
    between: Floats
    means: Floats
    errors: Floats


class Intercepts(NamedTuple):
    """Each cell's likelihood for its intercept, and each environment's error from clusters."""

    precision: Floats
    information: Floats
    shared_error: Floats

    @classmethod
    def of(
        cls, likelihood: Likelihood, effects: Effects, intercept: int, moved: Floats | float = 0.0
    ) -> "Intercepts":
        """With the slopes integrated out. Its fitted value lies `moved` from that of `effects`."""
        weight, keep = (diagonals(it)[..., intercept] for it in (effects.weight, effects.keep))
        error = (likelihood.shared_error + 0 * effects.scores.environment)[:, intercept]
        cluster_error = error * effects.scores.environment[:, intercept]
        apparent = effects.mean[..., intercept] + cluster_error[:, None] + moved
        return cls(
            weight / keep, weight / keep * apparent + effects.scores.cell[..., intercept], error
        )


def intercept_nodes(
    components: Components,
    likelihood: Likelihood,
    deviations: Floats,
    effects: Effects,
    separate: VariancePosterior,
    intercept: int,
) -> Nodes | None:
    n_environments, n_actions, size = effects.mean.shape
    columns, slots = np.flatnonzero(components.acts_on == intercept), components.slots
    actions, places = np.nonzero(effects.variances.action[:, columns])
    width = len(columns) + len(places)
    if (n_environments * n_actions + width) * width**2 > MOST_WORK:
        return None
    rows = np.hstack(
        [np.ones((n_environments, 1)), components.predictors[:, intercept, columns[1:] - size]]
    )
    own_columns = rows[:, None, places] * (np.arange(n_actions)[:, None] == actions)
    design = np.concatenate([np.repeat(rows[:, None], n_actions, axis=1), own_columns], axis=-1)
    to_means = np.hstack(
        [
            np.tile(columns == intercept, (n_actions, 1)),
            (np.arange(n_actions)[:, None] == actions) & (places == 0),
        ]
    ).astype(float)

    used = np.r_[
        slots.environment[intercept],
        slots.cell[:, intercept],
        slots.common[columns],
        slots.action[actions, columns[places]],
    ]
    drawn, log_proposal = _draws(components, deviations, separate, components.component[used])
    variances = (components.units[used] * drawn) ** 2

    cells = Intercepts.of(likelihood, effects, intercept)
    step = CHUNK_NUMBERS // design.size + 1
    found = [
        _marginal(*cells, design, to_means, some)
        for some in np.split(variances, range(step, len(variances), step))
    ]
    log_likelihood, means, errors = map(np.concatenate, zip(*found, strict=True))
    between = variances[:, :1, None] + diagonal_matrices(variances[:, 1 : 1 + n_actions])
    weights = truncated_weights(log_likelihood[1:] - log_proposal)
    return Nodes(np.r_[0, weights], between, means, errors)


def matched_covariance(nodes: Nodes, *, exactly: bool = False) -> Floats:
    """The covariance that has the mixture's power mean for each action and each difference.

    A mixture of far different scales, as with a rare step, has its 10th percentile `exactly`.
    """
    moved = nodes.means - nodes.means[0]
    second = nodes.between + nodes.errors + moved[:, None] * moved[..., None]
    own = diagonals(second)
    variances = own[:, None] + own[..., None] - 2 * second + diagonal_matrices(own)
    if exactly:
        matched = _matched_deviations(nodes.weights, np.sqrt(np.maximum(variances, 1e-100))) ** 2
    else:
        powers = np.maximum(variances, 0) ** (POWER / 2)
        matched = np.tensordot(nodes.weights, powers, 1) ** (2 / POWER)
    levels = np.diag(matched)
    return (levels[:, None] + levels - matched + np.diag(levels)) / 2


def _matched_deviations(weights: Floats, deviations: Floats) -> Floats:
    """The s with ``sum of weights * Phi(z s / deviations) = 0.1``, by Newton's method.

    The sum is convex, in s and in each 1 / deviation. So the harmonic mean is below the root, and
    the steps rise from there to it.
    """
    found = 1 / np.tensordot(weights, 1 / deviations, 1)
    for _ in range(NEWTON_STEPS):
        scores = SCORE * found / deviations
        slope = np.tensordot(weights, np.exp(-(scores**2) / 2) * scores, 1) / np.sqrt(2 * np.pi)
        found = found * (1 - (np.tensordot(weights, ndtr(scores), 1) - 0.1) / slope)
    return found


def truncated_weights(logs: Floats) -> Floats:
    """Truncation bounds the variance that a few heavy nodes would have (Ionides, 2008)."""
    weights = np.exp(logs - logs.max())
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return weights / weights.sum()


def _draws(
    components: Components, deviations: Floats, separate: VariancePosterior, wanted: Ints
) -> tuple[Floats, Floats]:
    """Standard deviations, as nodes by `wanted` components, and their separate log-likelihoods."""
    own = np.unique(wanted[wanted >= 0])
    # In an order that does not depend on the actions' labels.
    own = own[np.lexsort((-deviations[own].round(9), components.group[own]))]
    groups, position = np.unique(components.group[own], return_inverse=True)
    points = sobol_points(len(groups) + len(own))
    cumulative = separate.group_weights[groups].cumsum(axis=1)
    steps = (points[:, : len(groups), None] > cumulative[:, :-1]).sum(axis=-1)
    logs = np.log(separate.grid[own] / components.medians[own, None])
    priors = departure_density(logs - GROUP_STEPS[steps[:, position], None])
    given = (priors * WIDTHS * separate.factors[own]).cumsum(axis=-1)
    picked = (points[:, len(groups) :, None] * given[..., -1:] > given[..., :-1]).sum(axis=-1)
    drawn = np.tile(np.r_[deviations, 1.0], (len(points) + 1, 1))
    drawn[1:, own] = separate.grid[own, picked]
    return drawn[:, wanted], separate.log_likelihood[own, picked].sum(axis=1)


@lru_cache(32)
def sobol_points(size: int) -> Floats:
    return qmc.Sobol(size, seed=0).random_base2(LOG2_NODES)


def _marginal(
    precision: Floats,
    information: Floats,
    shared_error: Floats,
    design: Floats,
    to_means: Floats,
    variances: Floats,
) -> tuple[Floats, Floats, Floats]:
    """For each row of `variances`: the log-likelihood, and the moments of the actions' means.

    Integrating out effects with the prior covariance V, the precision P and the information h
    adds ``(h' (P + V⁻¹)⁻¹ h - log det(I + V P)) / 2``. That is done for the cells' effects, the
    environments', and then the global ones.
    """
    n_actions, width = design.shape[1:]
    environment, cell, priors = np.split(variances, [1, 1 + n_actions], axis=1)
    factors = 1 + cell[:, None] * precision
    weight, pull = precision / factors, information / factors
    total = (cell[:, None] * information * pull - np.log(factors)).sum(axis=(1, 2))

    environment, pulls = environment + shared_error, pull.sum(axis=2)
    factors = 1 + environment * weight.sum(axis=2)
    conditional = environment / factors
    total += (conditional * pulls**2 - np.log(factors)).sum(axis=1)

    weighted, flat = weight[..., None] * design, design.reshape(-1, width)
    coupling, roots = weighted.sum(axis=2), np.sqrt(np.maximum(priors, SMALLEST_VARIANCE))
    transfer = (conditional[..., None] * coupling).mT
    system = flat.T @ weighted.reshape(len(weighted), -1, width) - transfer @ coupling
    system = np.eye(width) + roots[:, None] * system * roots[..., None]
    pull = roots[..., None] * (
        (pull.reshape(len(pull), -1) @ flat)[..., None] - transfer @ pulls[..., None]
    )
    reading = to_means * roots[:, None]
    solved = np.linalg.solve(system, np.concatenate([pull, reading.mT], axis=-1))
    total += (pull * solved[..., :1]).sum(axis=(1, 2)) - np.linalg.slogdet(system)[1]
    moments = reading @ solved
    return total / 2, moments[..., 0], moments[..., 1:]
