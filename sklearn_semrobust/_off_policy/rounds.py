"""Logged rounds as numbers."""

from dataclasses import dataclass, replace

import numpy as np

from .._state import Floats, Ints


@dataclass(frozen=True)
class Rounds:
    """Rows with a reward and a positive weight. `features` are standardised contexts."""

    features: Floats
    action: Ints
    environment: Ints
    reward: Floats
    weights: Floats
    propensity: Floats | None
    n_actions: int
    n_environments: int

    def take(self, rows: Ints, weights: Floats) -> "Rounds":
        """The given rows, with new weights."""
        return replace(
            self,
            features=self.features[rows],
            action=self.action[rows],
            environment=self.environment[rows],
            reward=self.reward[rows],
            weights=weights,
            propensity=None if self.propensity is None else self.propensity[rows],
        )

    def total(self, values: Floats | float = 1.0) -> Floats:
        """The weighted sum of `values` in each environment."""
        return sums(self.environment, self.weights * values, self.n_environments)

    def taken(self, matrix: Floats) -> Floats:
        """Each row's entry for its logged action."""
        return matrix[np.arange(len(self.action)), self.action]

    def with_environment(self) -> Floats:
        """The features and one indicator per environment, for a user's model."""
        return np.hstack([self.features, self.environment[:, None] == range(self.n_environments)])


def sums(group: Ints, values: Floats, size: int) -> Floats:
    return np.asarray(np.bincount(group, values, size), dtype=float)
