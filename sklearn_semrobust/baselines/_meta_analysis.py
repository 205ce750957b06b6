"""A random-effects meta-analysis of a policy's values in the environments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit
from sklearn.utils.validation import check_is_fitted

from .._inputs.messages import check_number, listing, warn
from .._off_policy.estimators import quotient
from .._options.policies import is_logging
from .._sets.ellipsoid.draws import N_DRAWS
from .._state import Floats, Forecast, forecast_of
from ._base import BaselineEvaluator, Estimate

FEWEST_ENVIRONMENTS = 3
GRID_SIZE = 100


@dataclass(frozen=True)
class Prediction:
    """A Student's t distribution for the next environment's true value."""

    mean: float
    scale: float
    freedom: int

    def at(self, level: Any) -> Any:
        return self.mean + self.scale * stdtrit(self.freedom, level)

    def estimate(self, percentile: float) -> Estimate:
        return Estimate(float(self.at(0.5 - percentile / 200)), self.mean)


@dataclass(eq=False, repr=False, kw_only=True)
class MetaAnalysisEvaluator(BaselineEvaluator):
    """Predict a policy's value in a new environment from its values in the logged ones.

    Each environment gives a self-normalised estimate, which for one arm of a trial is its mean. The
    variance between environments is found by restricted maximum likelihood, and the prediction is
    that of Higgins, Thompson and Spiegelhalter (2009), a Student's t with two degrees of freedom
    fewer than there are environments. It needs three.

    Parameters
    ----------
    {roles}
    {evaluator}
    percentile : float, default=90
        The central share of new environments whose lower end is the value, as for the ellipsoid.

    Attributes
    ----------
    {attributes}

    Notes
    -----
    An environment that lacks the policy's actions is omitted, with a warning. One whose rewards are
    all alike gets the pooled variance. The tests hold the figures of R's ``metafor`` 4.8, which it
    matches to six digits.
    """

    percentile: float = 90

    def evaluate(self, policy: Any = None, *, reference: Any = None) -> Estimate:
        """Return the lower end of the prediction interval, and its centre as the nominal value.

        The arguments are those of `SEMRobustEvaluator.evaluate`.
        """
        return self._predict(policy, reference).estimate(self._percentile())

    def forecast(self, policy: Any = None, *, reference: Any = None) -> Forecast:
        """Return the predictive distribution of a policy's value, less any `reference`'s."""
        levels = (np.random.default_rng(0).permutation(N_DRAWS) + 0.5) / N_DRAWS
        return forecast_of(self._predict(policy, reference).at(levels))

    def _reported(self, probabilities: Floats | None) -> Estimate:
        return self._combine([probabilities]).estimate(self._percentile())

    def _percentile(self) -> float:
        if self.percentile != 0:
            check_number("percentile", self.percentile, 0, 100, closed=False)
        return self.percentile

    def _predict(self, policy: Any, reference: Any) -> Prediction:
        check_is_fitted(self)
        policies = [policy]
        if reference is not None:
            policies.append(
                None if is_logging(reference, self._training.schema.actions) else reference
            )
        return self._combine(list(map(self._training.probabilities, policies)))

    def _combine(self, policies: list[Floats | None]) -> Prediction:
        """Of the first policy's values, less the second's."""
        rounds, labels = self._training.rounds, self._training.labels.environments
        scale = np.abs(rounds.reward).max() or 1.0  # keeps the squares of extreme units in range
        values, borrowed = np.zeros((2, rounds.n_environments))
        influence, matched = np.zeros(len(rounds.reward)), np.ones(len(values), dtype=bool)
        for sign, probabilities in zip((1, -1), policies, strict=False):
            weighting = self._training.weighting(probabilities)
            self._warn(weighting)
            ratios, sizes = weighting.ratios, weighting.effective_rows[:-1]
            shares = quotient(ratios, rounds.total(ratios)[rounds.environment])
            own = rounds.total(shares * rounds.reward / scale)
            if rounds.clusters is not None:
                sizes = quotient(np.ones(len(sizes)), rounds.variances(shares))
            errors = shares * (rounds.reward / scale - own[rounds.environment])
            errors *= np.sqrt(quotient(sizes, (sizes - 1).round(9)))[rounds.environment]
            # Rewards that are all alike by chance would give their environment all the weight.
            variances = rounds.variances(errors)
            pooled = variances @ (sizes * (sizes - 1)) / max(np.maximum(sizes - 1, 0).sum(), 1)
            borrowed += quotient(pooled * (variances < 1e-24), sizes)
            values, influence = values + sign * own, influence + sign * errors
            matched &= sizes > 0
        if matched.sum() < FEWEST_ENVIRONMENTS:
            raise ValueError(
                f"A meta-analysis needs {FEWEST_ENVIRONMENTS} environments with rewards for the "
                f"policy's actions, and has {matched.sum()}. Give environment=..., or use "
                "SEMRobustEvaluator.forecast, which can do with two."
            )
        if not matched.all():
            warn(
                f"The environments {listing(labels[code] for code in np.flatnonzero(~matched))} "
                "lack the policy's or the reference's actions, so the meta-analysis omits them."
            )
        variances = rounds.variances(influence) + borrowed + 1e-30
        mean, variance = _random_effects(values[matched], variances[matched])
        return Prediction(float(scale * mean), float(scale * variance**0.5), matched.sum() - 2)


def _random_effects(values: Floats, variances: Floats) -> tuple[float, float]:
    """The mean, and its variance plus that between environments."""

    def deviance(spread: float) -> float:
        weights = 1 / (variances + spread**2)
        squares = weights @ (values - np.average(values, weights=weights)) ** 2
        return squares - np.log(weights).sum() + np.log(weights.sum())

    # The restricted likelihood can have two modes.
    grid = np.linspace(0, np.ptp(values), GRID_SIZE)
    best = int(np.argmin(list(map(deviance, grid))))
    near = grid[max(best - 1, 0)], grid[min(best + 1, GRID_SIZE - 1)]
    spread = minimize_scalar(deviance, bounds=near, options={"xatol": 1e-9 * grid[-1]}).x
    weights = 1 / (variances + spread**2)
    return np.average(values, weights=weights), spread**2 + 1 / weights.sum()
