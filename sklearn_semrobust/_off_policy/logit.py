"""A multinomial regression of the action, some of whose terms differ by environment.

It is fitted here, not by scikit-learn, because standard errors need its curvature, and because
eliminating each environment's terms keeps the cost linear in the number of environments.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.special import log_softmax

from .._rows.grouping import rows_by_group
from .._state import Floats, Ints

# Priors on log-odds per standard deviation. They only keep separated fits finite.
SHARED_SD = 10.0
OWN_INTERCEPT_SD = 5.0
OWN_SLOPE_SD = 1.5
MAX_STEPS = 50
MAX_HALVINGS = 20
TOLERANCE = 1e-10
BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Curvature:
    """The penalised information matrix, with each environment's own terms eliminated."""

    shared: Floats
    own_inverse: Floats
    transfer: Floats


class ActionLogit:
    """Fit `counts` (rows by actions) on `design`, whose first column is the intercept.

    The columns listed in `varying` also get a coefficient for each environment.
    """

    def __init__(self, design: Floats, counts: Floats, environment: Ints, varying: list[int]):
        self.design, self.counts, self.environment = design, counts, environment
        self.varying, self.totals = varying, counts.sum(axis=1)
        # Orthonormal contrasts treat all actions alike, which a reference action would not.
        self.contrasts = helmert(counts.shape[1])
        self.members = rows_by_group(environment)
        n_contrasts = len(self.contrasts)
        shared = np.r_[1e-10, np.full(design.shape[1] - 1, SHARED_SD**-2)]
        own = np.array([OWN_SLOPE_SD if term else OWN_INTERCEPT_SD for term in varying]) ** -2.0
        self.shared_penalty = np.tile(shared, n_contrasts)
        self.own_penalty = np.tile(own, n_contrasts)
        self._fit()

    def variances(
        self, row: Ints, action: Ints, weights: Floats, influence: Floats, weighted: Floats
    ) -> tuple[Floats, float]:
        """The variance of the sum of `influence` in each environment, and over all of them.

        Round i is of the design's `row[i]`. `weighted` is the part of its influence that was
        divided by the propensity. Fitting the propensity cancels whatever part of that the
        regression's scores explain (the sandwich formula for two-step estimators).
        """
        curvature, size = self._curvature(), len(self.shared_penalty)
        squares = np.zeros(len(self.members))
        pull, cross = np.zeros((2, len(self.members), size))
        spread = np.zeros((size, size))
        errors = self.contrasts.T[action] - (self.chances @ self.contrasts.T)[row]
        for index, rounds in enumerate(rows_by_group(self.environment[row], len(self.members))):
            design, w = self.design[row[rounds]], weights[rounds]
            own = _outer(errors[rounds], design[:, self.varying])
            shared = _outer(errors[rounds], design) - own @ curvature.transfer[index]
            mass = w * weighted[rounds]
            left = influence[rounds] - own @ (curvature.own_inverse[index] @ (mass @ own))
            squares[index] = w @ left**2
            pull[index], cross[index] = mass @ shared, (w * left) @ shared
            spread += (shared.T * w) @ shared
        squares, pull, cross = (np.r_[part, [part.sum(axis=0)]] for part in (squares, pull, cross))
        effect = np.linalg.solve(curvature.shared, pull.T).T
        result = np.maximum(squares + (effect * (effect @ spread - 2 * cross)).sum(axis=1), 0)
        return result[:-1], float(result[-1])

    def _fit(self) -> None:
        shared: Floats = np.zeros(len(self.shared_penalty))
        own: Floats = np.zeros((len(self.members), len(self.own_penalty)))
        shared[:: self.design.shape[1]] = self.contrasts @ np.log(self.counts.sum(axis=0))
        loss = self._move_to(shared, own)
        for _ in range(MAX_STEPS):
            shared_step, own_step = self._newton_step(shared, own)
            previous = loss
            for _ in range(MAX_HALVINGS):
                loss = self._move_to(shared + shared_step, own + own_step)
                if loss <= previous * (1 + TOLERANCE):
                    break
                shared_step, own_step = shared_step / 2, own_step / 2
            shared, own = shared + shared_step, own + own_step
            if previous - loss <= TOLERANCE * loss:
                break

    def _move_to(self, shared: Floats, own: Floats) -> float:
        """Set `chances`, and return the penalised loss."""
        n_contrasts = len(self.contrasts)
        scores = self.design @ shared.reshape(n_contrasts, -1).T
        by_term = own.reshape(len(own), n_contrasts, len(self.varying))
        for position, term in enumerate(self.varying):
            scores += self.design[:, [term]] * by_term[self.environment, :, position]
        logarithms = log_softmax(self.contrasts.T @ scores.T, axis=0).T
        self.chances = np.exp(logarithms)
        penalty = self.shared_penalty @ shared**2 + (own**2 @ self.own_penalty).sum()
        return float(penalty / 2 - (self.counts * logarithms).sum())

    def _newton_step(self, shared: Floats, own: Floats) -> tuple[Floats, Floats]:
        curvature = self._curvature()
        errors = (self.counts - self.totals[:, None] * self.chances) @ self.contrasts.T
        shared_slope = (errors.T @ self.design).ravel() - self.shared_penalty * shared
        own_slope = -self.own_penalty * own
        for index, rows in enumerate(self.members if self.varying else []):
            own_slope[index] += (errors[rows].T @ self.design[rows][:, self.varying]).ravel()
        shared_slope -= np.einsum("eij,ei->j", curvature.transfer, own_slope)
        step = np.linalg.solve(curvature.shared, shared_slope)
        own_step = np.einsum("eij,ej->ei", curvature.own_inverse, own_slope)
        return step, own_step - curvature.transfer @ step

    def _curvature(self) -> Curvature:
        n_rows, n_terms = self.design.shape
        shared = np.diag(self.shared_penalty)
        for start in range(0, n_rows, BLOCK_ROWS):
            shared += self._information(slice(start, start + BLOCK_ROWS), slice(None))
        cross = np.zeros((len(self.members), len(self.own_penalty), len(shared)))
        for index, rows in enumerate(self.members if self.varying else []):
            cross[index] = self._information(rows, self.varying)
        own = [k * n_terms + term for k in range(len(self.contrasts)) for term in self.varying]
        inverse = np.linalg.inv(cross[:, :, own] + np.diag(self.own_penalty))
        transfer = inverse @ cross
        shared -= cross.reshape(-1, len(shared)).T @ transfer.reshape(-1, len(shared))
        return Curvature(shared, inverse, transfer)

    def _information(self, rows: Ints | slice, terms: list[int] | slice) -> Floats:
        """The information in `rows`, as the coefficients of `terms` by all coefficients."""
        design, chances = self.design[rows], self.chances[rows]
        left = design[:, terms] * self.totals[rows, None]
        (n_contrasts, n_actions), n_terms = self.contrasts.shape, design.shape[1]
        grams = (_outer(chances, left).T @ design).reshape(n_actions, -1, 1, n_terms)
        blocks = (grams * self.contrasts.T[:, None, :, None]).reshape(n_actions, -1)
        squares = (self.contrasts @ blocks).reshape(-1, n_contrasts * n_terms)
        means = chances @ self.contrasts.T
        return squares - _outer(means, left).T @ _outer(means, design)


def _outer(left: Floats, right: Floats) -> Floats:
    """Every product of a column of `left` and a column of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])
