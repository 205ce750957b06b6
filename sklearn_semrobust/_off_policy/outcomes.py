"""Models of the reward."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from sklearn.linear_model import Ridge

from .._state import Floats, Ints
from .rounds import Rounds

LARGEST_DIRECT_SOLVE = 2000


@dataclass(frozen=True)
class RewardLines:
    """Each environment's intercept, terms by actions, and the `ends` of the logged rewards."""

    intercepts: Floats
    slopes: Floats
    ends: tuple[float, float]

    def at(self, rounds: Rounds, rows: Ints | slice = slice(None)) -> Floats:
        """Expected rewards, as rows by actions."""
        levels = self.intercepts[rounds.environment[rows], None] + self.slopes[0]
        return (levels + rounds.features[rows] @ self.slopes[1:]).clip(*self.ends)


def linear_rewards(rounds: Rounds, train: Ints) -> RewardLines:
    """A ridge regression.

    Each environment has an intercept, and each action departs from a common line, so an action
    that was never logged gets that line.
    """
    design, weights = _design(rounds, train, rounds.action[train]), rounds.weights[train]
    mean = np.average(rounds.reward[train], weights=weights)
    scale = np.ptp(rounds.reward) or 1.0
    solver = "cholesky" if min(design.shape) <= LARGEST_DIRECT_SOLVE else "sparse_cg"
    ridge = Ridge(fit_intercept=False, solver=solver, tol=1e-8)
    coefficients = scale * ridge.fit(design, (rounds.reward[train] - mean) / scale, weights).coef_

    slopes = coefficients[: -rounds.n_environments].reshape(rounds.n_actions + 1, -1)
    intercepts, ends = (
        mean + coefficients[-rounds.n_environments :],
        (rounds.reward.min(), rounds.reward.max()),
    )
    return RewardLines(intercepts, (slopes[0] + slopes[1:]).T, ends)


def linear_pull(rounds: Rounds, chances: Floats) -> Floats:
    """Each reward's influence per unit of weight on ``sum(w * chances * linear_rewards)``.

    That sum is c'b for the ridge coefficients b, so the influence is ``X (X'WX + I)^-1 c``.
    """
    rows = np.arange(len(rounds.reward))
    design = _design(rounds, rows, rounds.action)
    wanted = sum(
        _design(rounds, rows, np.full(len(rows), action)).T @ (rounds.weights * chances[:, action])
        for action in np.flatnonzero(chances.any(axis=0))
    )
    gram = design.T @ design.multiply(rounds.weights[:, None]) + sparse.eye(design.shape[1])
    return design @ spsolve(sparse.csc_matrix(gram), wanted)


def _design(rounds: Rounds, rows: Ints, actions: Ints) -> sparse.csr_matrix:
    terms = np.column_stack([np.ones(len(rows)), rounds.features[rows]])
    n_slopes = terms.shape[1] * (rounds.n_actions + 1)
    common = np.broadcast_to(np.arange(terms.shape[1]), terms.shape)
    own = common + terms.shape[1] * (actions[:, None] + 1)
    columns = np.column_stack([common, own, n_slopes + rounds.environment[rows]])
    values = np.column_stack([terms, terms, np.ones(len(rows))])
    starts, shape = (
        np.arange(len(rows) + 1) * columns.shape[1],
        (len(rows), n_slopes + rounds.n_environments),
    )
    return sparse.csr_matrix((values.ravel(), columns.ravel(), starts), shape)
