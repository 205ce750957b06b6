"""The omitted variable bias of a policy's value (Cinelli and Hazlett, 2020).

Given the environment and the contexts, a hidden cause explains at most a share c of the variance
of each action's indicator, and of the outcome under that action. With z = (1, x), the action's
fitted reward is then off by a function ``b' z`` for which::

    b = k R u        |u| <= 1        k = c / sqrt(1 - c)

R R' is n times the covariance of that part of the action's line which compares it with the other
actions. A policy that gives the action with the chances pi, against a reference with rho, has
the exposure ``m = E[(pi - rho) z]``, and its value is too high by at most::

    k * sum over the actions of |R' m|

The logger's own value was observed, and has no exposure. Two arms have one indicator, and so one u
but for its sign. The bias of their difference is then k times its standard error times the root
of n, as in sensemakr. The sign is free, since the hidden cause may also say who gains.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..._model.predictive import symmetric_root
from ..._off_policy.rounds import Rounds
from ..._state import Floats
from ..objective import Objective, Policy, State


class Confounding:
    """`rounds` has the features of the outcome's contexts. `protected` actions have no bias."""

    def __init__(
        self, share: float, rounds: Rounds, residuals: Floats, protected: Sequence[bool]
    ) -> None:
        self.factor, self.rounds, self.protected = bias_factor(share), rounds, protected
        self.design = np.column_stack([np.ones(len(residuals)), rounds.features])
        self.weights, self.squares = rounds.weights / rounds.weights.sum(), residuals**2
        self.whole = self._sums(np.ones(len(residuals), dtype=bool))
        self.roots: dict[int, Floats] = {}

    def exposure(self, objective: Objective, state: State) -> Floats:
        """m, as actions by terms."""
        features = state.realised.features
        choices = np.zeros((self.rounds.n_actions, features.shape[1]))
        policy, reference = objective.policy, objective.reference
        if not (is_logger(policy) or (reference and is_logger(reference))):
            choices[objective.actions] = objective.choices(state)
        elif not is_logger(policy):
            choices += objective.choices_of(policy, features)
        elif reference and not is_logger(reference):
            choices -= objective.choices_of(reference, features)
        return (choices * state.weights) @ self.terms(features).T

    def terms(self, features: Floats) -> Floats:
        """z, from features by rows that begin with those of the outcome's contexts."""
        return np.vstack([np.ones(features.shape[1]), features[: self.design.shape[1] - 1]])

    def scale(self, exposure: Floats) -> float:
        """The largest bias, over k."""
        return float(-np.sum(self._direction(exposure) * exposure))

    def worst(self, exposure: Floats) -> Floats:
        """What is added to each action's line where that lowers the value most."""
        return self.factor * self._direction(exposure)

    def reach(self, action: int, features: Floats) -> Floats:
        """The largest bias of each row's expected reward."""
        return self.factor * np.linalg.norm(self.root(action).T @ self.terms(features), axis=0)

    def _direction(self, exposure: Floats) -> Floats:
        result = np.zeros(exposure.shape)
        exposed = np.flatnonzero(np.abs(exposure).max(axis=1) > 1e-12).tolist()
        pulls = {action: exposure[action] @ self.root(action) for action in exposed}
        if len(exposure) == len(pulls) == 2:
            sign = np.copysign(1, pulls[0] @ pulls[1])
            pulls = {0: pulls[0] + sign * pulls[1], 1: sign * pulls[0] + pulls[1]}
        for action, pull in pulls.items():
            result[action] = -self.root(action) @ pull / max(np.linalg.norm(pull), 1e-300)
        return result

    def root(self, action: int) -> Floats:
        """R."""
        if action not in self.roots:
            size = self.design.shape[1]
            is_safe = self.protected[action] or np.ptp(self.rounds.action) == 0
            self.roots[action] = np.zeros((size, size)) if is_safe else self._fitted(action)
        return self.roots[action]

    def _fitted(self, action: int) -> Floats:
        """From the regression on z, the environment, and z times the action's indicator."""
        own, count = self.rounds.action == action, self.rounds.sizes.sum()
        (gram, sums), (own_gram, own_sums) = self.whole, self._sums(own)
        # One more row in each direction keeps what was never tried finite.
        ridge = np.eye(len(gram)) / count
        crossed, others = own_gram - own_sums.T @ sums, _inverse(gram) @ own_gram
        within = own_gram - own_sums.T @ own_sums
        within -= crossed @ _inverse(gram - sums.T @ sums) @ crossed.T
        between = own_gram - own_gram @ others - within + ridge
        # An environment's mean counts as one row, so it decides only where nothing else can.
        weight = len(sums) / count
        inverse = np.linalg.inv(within + weight * between)
        to_line = (np.eye(len(gram)) - others) @ inverse
        to_line = to_line @ symmetric_root(within + weight**2 * between)
        # As in a sandwich, the noise is that of the action's own rows, and may depend on z.
        rows, root = self.design[own], np.linalg.cholesky(own_gram + ridge)
        noise = (rows.T * (self.weights * self.squares)[own]) @ rows
        whiten = np.linalg.inv(root)
        noise = whiten @ (noise + ridge * (self.weights @ self.squares)) @ whiten.T
        return whiten.T @ symmetric_root(noise) @ root.T @ to_line

    def _sums(self, rows: Floats) -> tuple[Floats, Floats]:
        """The rows' sum of ``z z'``, and of z in each environment over the root of its share."""
        rounds, design, weights = self.rounds, self.design[rows], self.weights[rows]
        shares = np.bincount(rounds.environment, self.weights, rounds.n_environments)
        places = rounds.environment[rows], np.arange(len(design))
        members = csr_array((weights, places), (len(shares), len(design)))
        sums = (members @ design)[shares > 0] / np.sqrt(shares[shares > 0, None])
        return (design.T * weights) @ design, sums


def is_logger(policy: Policy) -> bool:
    return policy.act is None or policy.is_logging


def bias_factor(share: float) -> float:
    return share / (1 - share) ** 0.5


def share_of(factor: float) -> float:
    """The inverse of `bias_factor`: sensemakr's robustness value."""
    return float(2 / (1 + np.sqrt(1 + 4 / factor**2))) if factor > 1e-150 else 0.0


def _inverse(matrix: Floats) -> Floats:
    """Features are standardised, so a smaller direction is rounding error."""
    sizes, axes = np.linalg.eigh(matrix)
    kept = sizes > 1e-10
    return (axes[:, kept] / sizes[kept]) @ axes[:, kept].T
