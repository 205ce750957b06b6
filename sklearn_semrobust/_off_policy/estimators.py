"""Inverse-propensity, self-normalised and doubly robust values, and their standard errors."""

from dataclasses import dataclass

import numpy as np

from .._state import Floats
from .outcomes import linear_rewards
from .propensities import Propensities
from .rounds import Rounds

METHODS = ("snipw", "ipw", "dr")


@dataclass(frozen=True)
class Weighting:
    """A policy's probabilities (rows by actions), and its importance ratio in each round.

    The logging policy has no probabilities, and ratios of 1.
    """

    rounds: Rounds
    propensities: Propensities
    probabilities: Floats | None
    ratios: Floats

    @classmethod
    def of(
        cls, rounds: Rounds, propensities: Propensities, probabilities: Floats | None
    ) -> "Weighting":
        chances = propensities.values if probabilities is None else rounds.taken(probabilities)
        return cls(rounds, propensities, probabilities, chances / propensities.values)

    def totals(self, values: Floats | float) -> Floats:
        """Weighted sums for each environment, and last for all rows. Results are laid out alike."""
        totals = self.rounds.total(values)
        return np.append(totals, totals.sum())

    @property
    def effective_rows(self) -> Floats:
        return quotient(self.totals(self.ratios) ** 2, self.totals(self.ratios**2))


def quotient(top: Floats, bottom: Floats) -> Floats:
    """Zero where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def values_of(weighting: Weighting, method: str, expected: Floats | None = None) -> Floats:
    """The value in each environment, and last in all. Only "dr" needs the `expected` rewards."""
    rounds = weighting.rounds
    modelled, weighted = _terms(weighting, expected)
    values = quotient(weighting.totals(modelled + weighted), _divisors(weighting, method))
    unmatched = weighting.effective_rows == 0
    if unmatched.any() and expected is None:
        rows = np.arange(len(rounds.reward))
        modelled = _terms(weighting, linear_rewards(rounds, rows, rows))[0]
        values[unmatched] = (weighting.totals(modelled) / weighting.totals(1.0))[unmatched]
    return values


def standard_errors(
    weighting: Weighting, method: str, values: Floats, expected: Floats | None = None
) -> Floats:
    rounds, ratios = weighting.rounds, weighting.ratios
    modelled, weighted = _terms(weighting, expected)
    scale = np.abs(rounds.reward).max() or 1.0  # keeps the squares of extreme units in range

    def variances(centre: Floats) -> tuple[Floats, float]:
        if method == "snipw":
            influence = (weighted - ratios * centre) / scale
            return weighting.propensities.variances(rounds, influence, influence)
        influence = (modelled + weighted - centre) / scale
        return weighting.propensities.variances(rounds, influence, weighted / scale)

    squares = np.append(variances(values[rounds.environment])[0], variances(values[-1])[1])
    variance = quotient(squares, _divisors(weighting, method) ** 2)
    # One more row, with the variance of all rewards, repays the degree of freedom that the mean
    # took. A value that rests on one row, or on none, then does not look exact.
    size, reward = rounds.weights.sum(), rounds.reward / scale
    deviations = reward - np.average(reward, weights=rounds.weights)
    prior = rounds.weights @ deviations**2 / (size - 1) if size > 1 else np.inf
    return scale * np.sqrt(variance + prior / np.maximum(weighting.effective_rows, 1) ** 2)


def _terms(weighting: Weighting, expected: Floats | None) -> tuple[Floats, Floats]:
    """Each round's modelled reward under the policy, and the weighted rest."""
    rounds = weighting.rounds
    if expected is None or weighting.probabilities is None:
        return np.zeros(len(rounds.reward)), weighting.ratios * rounds.reward
    modelled = (weighting.probabilities * expected).sum(axis=1)
    return modelled, weighting.ratios * (rounds.reward - rounds.taken(expected))


def _divisors(weighting: Weighting, method: str) -> Floats:
    return weighting.totals(weighting.ratios if method == "snipw" else 1.0)
