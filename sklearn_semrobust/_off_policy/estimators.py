"""Inverse-propensity, self-normalised and doubly robust values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._state import Bools, Floats
from .outcomes import RewardLines, linear_rewards
from .propensities import Propensities
from .rounds import Rounds

METHODS = ("snipw", "ipw", "dr")
LEAST_SPARE = 0.5


@dataclass(frozen=True)
class Weighting:
    """A policy's probabilities (rows by actions), and its importance ratio in each round.

    The logging policy has no probabilities, and ratios of 1. A part of a table is told what is
    `absent` and the `lines`, as they are known of the whole.
    """

    rounds: Rounds
    propensities: Propensities
    probabilities: Floats | None
    ratios: Floats
    known_absent: Bools | None = None
    known_lines: RewardLines | None = None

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
        each = 1 if self.rounds.unit_weights is None else self.rounds.unit_weights
        return quotient(self.totals(self.ratios) ** 2, self.totals(self.ratios**2 * each))

    @cached_property
    def absent(self) -> Bools:
        """The actions that had no chance, by environment.

        The inverse propensities average the number of actions that had one. If that is the number
        that were logged, those that are absent are not so by chance.
        """
        if self.known_absent is not None:
            return self.known_absent
        rounds = self.rounds
        logged = np.zeros((rounds.n_environments, rounds.n_actions), dtype=bool)
        logged[rounds.environment, rounds.action] = True
        spare = rounds.total(1 / self.propensities.values) / rounds.total() - logged.sum(axis=1)
        return ~logged & (spare[:, None] < LEAST_SPARE)

    @cached_property
    def unsupported(self) -> Floats:
        """The policy's probabilities of the actions that are absent in the row's environment."""
        if self.probabilities is None:
            return np.zeros((len(self.ratios), 1))
        return self.probabilities * self.absent[self.rounds.environment]

    @cached_property
    def lines(self) -> RewardLines:
        return self.known_lines or linear_rewards(self.rounds, np.arange(len(self.ratios)))

    @cached_property
    def regressed(self) -> Floats:
        return self.lines.at(self.rounds)


def quotient(top: Floats, bottom: Floats) -> Floats:
    """Zero where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def values_of(weighting: Weighting, method: str, expected: Floats | None = None) -> Floats:
    """The value in each environment, and last in all. Only "dr" needs the `expected` rewards.

    A regression stands in for the actions that are unsupported, and where nothing was matched.
    """
    modelled, weighted = terms_of_value(weighting, expected)
    sizes, totals = weighting.totals(1.0), weighting.totals(weighted)
    if method == "snipw":
        supported = sizes - weighting.totals(weighting.unsupported.sum(axis=1))
        totals = quotient(totals, weighting.totals(weighting.ratios)) * supported
    values, unmatched = (weighting.totals(modelled) + totals) / sizes, weighting.effective_rows == 0
    if unmatched.any() and expected is None:
        regressed = (weighting.regressed * weighting.probabilities).sum(axis=1)
        values[unmatched] = (weighting.totals(regressed) / sizes)[unmatched]
    return values


def terms_of_value(weighting: Weighting, expected: Floats | None) -> tuple[Floats, Floats]:
    """Each round's modelled reward under the policy, and the weighted rest."""
    rounds, unsupported = weighting.rounds, weighting.unsupported
    modelled, reward = np.zeros(len(rounds.reward)), rounds.reward
    if unsupported.any():
        modelled += (unsupported * weighting.regressed).sum(axis=1)
    if expected is not None and weighting.probabilities is not None:
        modelled += ((weighting.probabilities - unsupported) * expected).sum(axis=1)
        reward = reward - rounds.taken(expected)
    return modelled, weighting.ratios * reward
