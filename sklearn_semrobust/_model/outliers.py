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

from .._state import Floats, Posterior
from .effects import diagonals
from .terms import ENVIRONMENT_INTERCEPT

# An outlier lies as far off as environments' intercepts do before any data are seen.
OUTLIER_SD = ENVIRONMENT_INTERCEPT[0].scale
# With fewer environments than this, the prior alone would make one a likely outlier.
ENOUGH = 20


class Outliers(NamedTuple):
    """What to add to the `variances` of the environments' effects, and of the cells'.

    An effect with the chance p gets the d for which ``d / (1 + d s) = p V / (1 + V s)``, and so
    its posterior mean. `spread` is the variance that each coefficient has beside that, since it may
    be either. `chance_of_low` is the highest of a first intercept being a low outlier, at the odds
    of `ENOUGH` environments or more.
    """

    variances: tuple[Floats, Floats]
    spread: Floats
    chance_of_low: float


def find_outliers(
    posterior: Posterior,
    scores: Sequence[Floats],
    curvatures: Sequence[Floats],
    environments: int | slice = slice(None),
) -> Outliers:
    """From the `scores` and `curvatures` of some `environments`' effects, and of their cells'.

    One large reward makes a cell both unusual and loud, so each is judged by its own noise.
    """
    (n_environments, n_actions, size), loudness = (
        posterior.likelihood.information.shape,
        posterior.loudness,
    )
    wider, odds = np.zeros(size), np.ones(size)
    for term in (it for it in posterior.terms if it.is_local):
        wider[term.coefficients] = (OUTLIER_SD * term.units) ** 2
        odds[term.coefficients] /= len(term.coefficients) * n_environments
    precision = diagonals(posterior.likelihood.precision[environments])
    louder = precision * (0 if loudness is None else loudness[environments][..., None] - 1)
    kinds = (
        (precision.sum(axis=-2), louder.sum(axis=-2), odds),
        (precision, louder, odds / n_actions),
    )

    variances, spreads, lowest = [0 * scores[0], 0 * scores[1]], [0 * scores[0], 0 * scores[1]], 0.0
    for kind, (precision, louder, odds) in enumerate(kinds[:n_actions]):
        curvature, precision = np.maximum(curvatures[kind], 0), np.maximum(precision, 1e-100)
        score, own = (
            it / (1 + louder / precision**2 * curvature) for it in (scores[kind], curvature)
        )
        move = score * wider / (1 + wider * own)
        log_factor = (score * move - np.log1p(wider * own)) / 2
        chance = expit(log_factor + np.log(odds)) * (curvature > 0)
        variances[kind] = chance * wider / (1 + (1 - chance) * wider * curvature)
        spreads[kind] = chance * (1 - chance) * (move * np.minimum(curvature / precision, 1)) ** 2
        low = expit(log_factor + np.log(odds * min(n_environments / ENOUGH, 1))) * (score < 0)
        lowest = max(lowest, float(low[..., 0].max()))
    return Outliers((variances[0], variances[1]), spreads[0][..., None, :] + spreads[1], lowest)
