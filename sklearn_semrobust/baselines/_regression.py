"""Regressions on the contexts, one for each action, which the learners act on."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._numerics.regression.cells import Cells
from .._numerics.rows.clusters import design_effects
from .._numerics.rows.weights import weighted_quantiles
from .._state import Floats, Ints
from ._training import Training

MOST_INTERACTING = 10
KNOT_LEVELS = np.array([0.25, 0.5, 0.75])
PENALTIES = np.logspace(-6, 7, 27)
# The prior spread of the curved terms, relative to that of the linear ones.
CURVATURES = (0.0, 0.2, 1.0)


def second_order(features: Floats, continuous: list[int]) -> Floats:
    """The features, the squares of the continuous ones and, if they are few, their products."""
    width = features.shape[1]
    pairs = [(index, index) for index in continuous]
    pairs += combinations(range(width), 2) if width <= MOST_INTERACTING else []
    left, right = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return np.hstack([features, features[:, left] * features[:, right]])


def continuous_columns(features: Floats) -> list[int]:
    return np.flatnonzero(((features != 0) & (features != 1)).any(axis=0)).tolist()


@dataclass(frozen=True, eq=False)
class Basis:
    """Second-order terms, and hinges at the quartiles of each continuous feature."""

    knots: dict[int, Floats]

    def expand(self, features: Floats) -> Floats:
        hinges = [np.maximum(features[:, [index]] - at, 0) for index, at in self.knots.items()]
        return np.hstack([second_order(features, list(self.knots)), *hinges])


@dataclass(frozen=True, eq=False)
class Surface:
    """One function of the contexts for each action. As a rule, it takes the highest."""

    basis: Basis
    intercepts: Floats
    slopes: Floats

    def at(self, features: Floats) -> Floats:
        return self.intercepts + self.basis.expand(features) @ self.slopes

    def choose(self, features: Floats) -> Ints:
        return self.at(features).argmax(axis=1)

    def plus(self, intercepts: Floats, slopes: Floats | float = 0.0) -> "Surface":
        return Surface(self.basis, self.intercepts + intercepts, self.slopes + slopes)


class Regression:
    """Fits each action's function as a ridge regression around one that all actions share.

    Rounds are weighted by their inverse propensities, so every action is fitted to the same
    contexts and environments. The penalties maximise the marginal likelihood, so an action's effect
    depends on the contexts only as far as the logs show.
    """

    def __init__(self, data: Training) -> None:
        self.data = data
        mass = np.bincount(data.context, data.rounds.weights)
        self.basis = Basis(
            {
                index: weighted_quantiles(data.features[:, index], mass, KNOT_LEVELS)
                for index in continuous_columns(data.features)
            }
        )
        self.design = self.basis.expand(data.features)

    def fit(self, target: Floats, emphasis: Floats | float = 1.0) -> Surface:
        """`target` and `emphasis` have one entry for each round."""
        ratios = emphasis / self.data.propensities.values
        intercept, slopes, residuals = self._shared(target, ratios)
        own = self._ridge(residuals, ratios, self.data.rounds.action)
        return Surface(self.basis, *own).plus(intercept, slopes)

    def values(self, surface: Surface) -> Floats:
        """As distinct contexts by actions."""
        return surface.intercepts + self.design @ surface.slopes

    def fitted(self, surface: Surface) -> Floats:
        """Each round's value for its logged action."""
        return self.values(surface)[self.data.context, self.data.rounds.action]

    def levelled_rewards(self) -> Floats:
        """The rewards less each environment's level, which is noise to a comparison of actions."""
        rounds, ratios = self.data.rounds, 1 / self.data.propensities.values
        levelled = rounds.reward
        for _ in range(2 if rounds.n_environments > 1 else 0):
            residuals = self._shared(levelled, ratios)[2]
            levels = rounds.total(ratios * residuals) / rounds.total(ratios)
            levelled = levelled - levels[rounds.environment]
        return levelled

    def _shared(self, target: Floats, ratios: Floats) -> tuple[Floats, Floats, Floats]:
        intercept, slopes = self._ridge(target, ratios, np.zeros_like(self.data.context))
        return intercept, slopes, target - intercept - (self.design @ slopes)[self.data.context, 0]

    def _ridge(self, target: Floats, ratios: Floats, group: Ints) -> tuple[Floats, Floats]:
        """Intercepts, and slopes as terms by groups, under penalties that the groups share."""
        weights, (n_contexts, width) = self.data.rounds.weights * ratios, self.design.shape
        # Uneven ratios leave fewer effective rows, and the penalty must be weighed against those.
        weights *= (np.bincount(group, weights) / np.bincount(group, weights * ratios))[group]
        weights /= design_effects(target, weights, self.data.rounds.clusters, group)[group]
        sizes = np.bincount(group, weights)
        means = np.bincount(group, weights * target) / sizes
        scale = np.ptp(target)
        if scale == 0 or width == 0:
            return means, np.zeros((width, len(sizes)))
        centred = (target - means[group]) / scale
        cell, pair = np.unique(group * n_contexts + self.data.context, return_inverse=True)
        mass = np.bincount(pair, weights)
        design = np.column_stack([np.ones(len(cell)), self.design[cell % n_contexts]])
        typical = np.bincount(pair, weights * centred) / np.maximum(mass, 1e-300)
        cells = Cells(
            design, typical[:, None], mass, cell // n_contexts, (1, len(sizes)), cell, pair
        )
        grams, information = (it[0] for it in cells.normal_equations)
        centres = grams[:, 0, 1:] / sizes[:, None]
        grams = grams[:, 1:, 1:] - grams[:, 1:, :1] * centres[:, None]
        information = information[:, 1:]
        curved = np.arange(width) >= self.data.features.shape[1]
        total, freedom = weights @ centred**2, max(sizes.sum() - len(sizes), 1)
        fits = [
            _likeliest_ridge(grams, information, np.where(curved, curvature, 1), total, freedom)
            for curvature in CURVATURES
        ]
        slopes = scale * max(fits, key=lambda fit: fit[0])[1]
        return means - (centres * slopes).sum(axis=1), slopes.T


def _likeliest_ridge(
    grams: Floats, information: Floats, spreads: Floats, total: float, freedom: float
) -> tuple[float, Floats]:
    """Twice the log marginal likelihood, up to a constant, and the slopes at the best penalty.

    scikit-learn's `BayesianRidge` cannot share one penalty among several regressions.
    """
    lengths, axes = np.linalg.eigh(grams * np.outer(spreads, spreads))
    lengths, along = lengths.clip(0), np.einsum("gt,gta->ga", information * spreads, axes)
    penalised = lengths + PENALTIES[:, None, None]
    # Noiseless rewards leave only rounding error, which must not decide.
    left = np.maximum(total - (along**2 / penalised).sum(axis=(1, 2)), 1e-10 * total + 1e-300)
    complexity = np.log(penalised / PENALTIES[:, None, None]).sum(axis=(1, 2))
    evidence = -complexity - freedom * np.log(left)
    best = evidence.argmax()
    return evidence[best], spreads * np.einsum("gta,ga->gt", axes, along / penalised[best])
