"""A regression of the action for a logger that explores, so that no chance falls below a floor."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from .._numerics.regression.likelihood import fisher_information
from .._numerics.regression.newton import descend
from .._state import Floats, Ints
from .logit import ActionLogit, outer

# The prior on a floor's log-odds. With two actions it spans floors from 0.0001 to nearly 1.
TYPICAL_EXPLORATION, FLOOR_SD = 0.1, 3.0


# A greedy choice is a step, and floors keep its weights finite, so the slopes' prior is this much
# wider. A logit's would blur the step, and leave confounding there.
STEEPER = 10


class FlooredLogit(ActionLogit):
    """p[a] = f[a] + (1 - sum f) s[a], where s are an `ActionLogit`'s chances and f the floors.

    It is fitted by Fisher scoring from `start`, whose design has the first columns of this one.
    The floors' log-odds against 1 - sum f, less their prior mean, are the last shared parameters.
    """

    # Scoring nears the top only linearly under this link. This is a fifth of an error, squared.
    slack = 0.04

    def __init__(self, start: ActionLogit, design: Floats, counts: Floats, varying: list[int]):
        self._prepare(design, counts, start.environment, varying)
        n_actions, (shared, own) = counts.shape[1], start.split(start.point)
        self.shared_penalty = block_diag(
            self.shared_penalty / STEEPER**2, np.eye(n_actions) / FLOOR_SD**2
        )
        slopes, own_slopes = (
            np.zeros((n_actions - 1, design.shape[1])),
            np.zeros((len(own), n_actions - 1, len(varying))),
        )
        slopes[:, : start.design.shape[1]] = shared[: start.n_slopes].reshape(n_actions - 1, -1)
        kept = [varying.index(term) for term in start.varying]
        own_slopes[:, :, kept] = own.reshape(len(own), n_actions - 1, len(kept))
        floors = shared[start.n_slopes :] if len(shared) > start.n_slopes else np.zeros(n_actions)
        point = np.r_[slopes.ravel(), floors, own_slopes.ravel()]
        descend(point, self.move_to, lambda _: self.step(self.sums()), self.slack)

    def refitted(self, design: Floats, counts: Floats, varying: list[int]) -> "FlooredLogit":
        return FlooredLogit(self, design, counts, varying)

    def _link(self, inner: Floats, extra: Floats) -> Floats:
        mixture = softmax(np.r_[0, extra + np.log(TYPICAL_EXPLORATION / len(extra))])
        self.inner, self.floors = inner, mixture[1:]
        chances = self.floors + mixture[0] * inner
        # The chance that a round which took each action was not exploring.
        self.greedy = mixture[0] * inner / chances
        return chances

    def scores(self, counts: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        """g n - s sum(g n) for the log-odds, with g `greedy`; f (n / p - sum n) for the floors."""
        chosen = counts * self.greedy[rows]
        return (
            chosen - self.inner[rows] * chosen.sum(axis=1, keepdims=True),
            self.floors * (counts / self.chances[rows] - counts.sum(axis=1, keepdims=True)),
        )

    def spread(self) -> Floats:
        mass, inner = self.chances * self.greedy**2, self.inner
        others = np.maximum(mass.sum(axis=1, keepdims=True) - mass, 0)
        return self.totals[:, None] * (mass * (1 - inner) ** 2 + others * inner**2)

    def _information(self, rows: Ints | slice, terms: Sequence[int] | slice) -> Floats:
        """The log-odds have sum over a of p[a] g[a]^2 (e[a] - s)(e[a] - s)', for unit vectors e.

        That is a multinomial covariance, with chances in proportion to p g^2, and a squared bias.
        """
        design, totals, inner = self.design[rows], self.totals[rows], self.inner[rows, 1:]
        chances, greedy, left = self.chances[rows], self.greedy[rows], design[:, terms]
        mass = chances * greedy**2
        size = mass.sum(axis=1)
        tilted, weights = mass[:, 1:] / size[:, None], totals * size
        variances = tilted * (1 - tilted) if inner.shape[1] == 1 else tilted
        slopes = fisher_information(left.T[None], design.T[None], variances.T[None], weights)[0]
        slopes += (outer(tilted - inner, left).T * weights) @ outer(tilted - inner, design)
        pulls = totals[:, None] * greedy * self.floors
        own = np.eye(len(self.floors))[1:, None] * (left.T @ pulls)
        cross = own.reshape(len(slopes), -1) - outer(inner, left).T @ pulls
        if not isinstance(terms, slice):
            return np.hstack([slopes, cross])
        floors = np.diag(self.floors**2 * (totals @ (1 / chances)))
        floors -= totals.sum() * np.outer(self.floors, self.floors)
        return np.block([[slopes, cross], [cross.T, floors]])
