"""Letting an environment stand apart, so that many like ones do not shrink its own evidence away.

Each effect of an environment may be an outlier, whose variance is greater by V. One outlier is
expected among the effects of a kind, so n of them each have the prior odds 1 / n. With an effect's
score q and curvature s, the Bayes factor is ``exp(q² V / (1 + V s) / 2) / sqrt(1 + V s)``.

This bears only on that environment's own estimate. In the mean and the spread of all of them, an
outlier counts in full, since a new environment may be one too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._state import Floats, Likelihood, Term
from .effects import Effects, diagonals
from .terms import ENVIRONMENT_INTERCEPT

# An outlier lies as far off as environments' intercepts do before any data are seen.
OUTLIER_SD = ENVIRONMENT_INTERCEPT[0].scale


class Outliers(NamedTuple):
    """What to add to the `variances` of the environments' and the cells' effects.

    `chance_of_low` is the highest chance that any of them has an outlying low first intercept.
    """

    variances: tuple[Floats, Floats]
    chance_of_low: float


def find_outliers(
    terms: Sequence[Term], likelihood: Likelihood, effects: Effects, loudness: Floats
) -> Outliers:
    """An effect with the chance p gets the variance d for which ``d / (1 + d s) = p V / (1 + V s)``.

    That gives it its posterior mean. One large reward makes a cell both unusual and loud, so
    each is judged by its own noise, which is `loudness` times its likelihood's.
    """
    precision = diagonals(likelihood.precision)
    n_environments, n_actions, size = precision.shape
    wider, counts = np.zeros(size), np.ones(size)
    for term in (it for it in terms if it.is_local):
        wider[term.coefficients] = (OUTLIER_SD * term.units) ** 2
        counts[term.coefficients] = len(term.coefficients) * n_environments

    excess = (loudness[..., None] - 1) * precision
    noise = (
        excess.sum(axis=1) / (precision.sum(axis=1) ** 2 + 1e-300),
        excess / (precision**2 + 1e-300),
    )
    priors = 1 / counts, (n_actions > 1) / (counts * n_actions)
    variances, lowest = [], 0.0
    for score, curvature, more, odds in zip(
        effects.scores[2:], effects.curvatures[2:], noise, priors, strict=True
    ):
        curvature = np.maximum(curvature, 0)
        score, own = (it / (1 + more * curvature) for it in (score, curvature))
        log_factor = (score**2 * wider / (1 + wider * own) - np.log1p(wider * own)) / 2
        chance = expit(log_factor + np.log(odds + 1e-300)) * (curvature > 0) * (odds > 0)
        variances.append(chance * wider / (1 + (1 - chance) * wider * curvature))
        lowest = max(lowest, float((chance * (score < 0))[..., 0].max()))
    return Outliers((variances[0], variances[1]), lowest)
