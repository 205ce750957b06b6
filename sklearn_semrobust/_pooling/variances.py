"""Partial pooling of coefficients by empirical Bayes, for the box and the hull.

Each coefficient has one variance for the environments' effects, and one for the cells'.
"""

import numpy as np
from scipy.special import ndtri

from .._state import Bools, Floats
from .crossed import Effects, Posterior, diagonals, solve_table
from .links import SHARE_LINK_SD

# In standard deviations of the variable, or in log-odds. It bounds what no data determine.
PRIOR_SD = 5.0
SMALLEST_VARIANCE = 1e-12
STARTING_VARIANCE = 0.1
# A slope varies only as far as its variance stands this many standard errors above zero.
SLOPE_EVIDENCE = 2.0
# The chance that any effect of a mechanism is taken for an outlier when none is.
OUTLIER_LEVEL = 0.01
Extra = tuple[Floats | float, Floats | float]


def starting_variances(size: int, n_actions: int) -> Floats:
    variances = np.full((2, size), STARTING_VARIANCE)
    if n_actions == 1:  # the two effects are then one
        variances[1] = 0
    return variances


def posterior(
    precision: Floats,
    moment: Floats,
    variances: Floats,
    extra: Extra = (0.0, 0.0),
    design: Floats | None = None,
    shared_error: Floats | float = 0.0,
) -> Posterior:
    """`design` is that of the links to the actions' shares, if there are any."""
    n_environments, _, size = moment.shape
    design = np.empty((n_environments, size, 0)) if design is None else design
    prior = Effects(
        common=np.full(design.shape[-1], SHARE_LINK_SD**2),
        action=np.full(size, PRIOR_SD**2),
        environment=variances[0] + extra[0],
        cell=variances[1] + extra[1],
    )
    return solve_table(precision, moment, design, prior, shared_error=shared_error)


def pool(
    precision: Floats,
    moment: Floats,
    variances: Floats,
    rounds: int,
    held: Bools | bool = False,
    design: Floats | None = None,
    shared_error: Floats | float = 0.0,
) -> tuple[Posterior, Floats]:
    """Update the variances that are not `held` until they settle, at most `rounds` times."""
    for _ in range(rounds):
        result = posterior(precision, moment, variances, design=design, shared_error=shared_error)
        updated = list(map(_update, variances, result.effects[2:], result.information[2:]))
        previous, variances = variances, np.where(held, variances, updated)
        if np.abs(np.sqrt(variances) - np.sqrt(previous)).max() < 1e-5:
            break
    return result, variances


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
    scores = result.score.sum(axis=1), result.score
    for score, information, testable in zip(scores, result.information[2:], enough, strict=True):
        information = np.maximum(information, 1e-3)
        surprise = score**2 / information
        best = np.minimum((surprise - 1) / information, PRIOR_SD**2)
        extras.append(np.where(testable & (surprise > cutoff), best, 0))
    return extras[0], extras[1]


def _update(variance: Floats, effects: Floats, information: Floats) -> Floats:
    """MacKay's update reaches the restricted maximum likelihood much faster than EM does."""
    others = tuple(range(effects.ndim - 1))
    squares, freedom = (effects**2).sum(axis=others), variance * information.sum(axis=others)
    informed = freedom > 1e-7
    estimate = np.clip(squares / np.where(informed, freedom, 1), SMALLEST_VARIANCE, PRIOR_SD**2)
    return np.where(informed, estimate, variance)
