"""Logged rounds as numbers."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.rows.clusters import combined, squared_totals
from .._state import Floats, Ints


@dataclass(frozen=True)
class Rounds:
    """Rows with a reward and a positive weight. `features` are standardised contexts.

    The weights and the `clusters` are as in a `Sample`. With `own_rates` the clusters are rows of
    several rounds, and no variance is below that of independent ones.
    """

    features: Floats
    action: Ints
    environment: Ints
    reward: Floats
    weights: Floats
    propensity: Floats | None
    n_actions: int
    n_environments: int
    clusters: Ints | None = None
    unit_weights: Floats | None = None
    own_rates: bool = False

    def take(self, rows: Ints, weights: Floats) -> "Rounds":
        """The given rows, with new weights."""
        own = {name: it[rows] if np.ndim(it) else it for name, it in vars(self).items()}
        return replace(Rounds(**own), weights=weights)

    @property
    def sizes(self) -> Floats:
        """How many rounds each row stands for."""
        return self.weights if self.unit_weights is None else self.weights / self.unit_weights

    def variances(self, influence: Floats) -> Floats:
        """Of the weighted sum of `influence` in each environment."""
        clusters = None if self.clusters is None else combined(self.environment, self.clusters)
        parts = squared_totals(influence, self.weights, clusters, self.unit_weights)
        floored = self.own_rates and clusters is not None
        least = replace(self, clusters=None).variances(influence) if floored else 0
        return np.maximum(sums(self.environment, parts, self.n_environments), least)

    def pooled(self) -> "Rounds":
        return replace(self, environment=np.zeros_like(self.environment), n_environments=1)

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
