"""A multinomial regression of the action, some of whose terms differ by environment.

scikit-learn would not give the curvature that standard errors need, nor eliminate each
environment's terms, which keeps the cost linear in the number of environments.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._families.multinomial import level_probabilities, level_variances
from .._numerics.regression.cells import apply
from .._numerics.regression.likelihood import fisher_information
from .._numerics.regression.newton import descend
from .._numerics.rows.grouping import rows_by_group
from .._state import Floats, Ints

# Priors on log-odds per standard deviation. They only keep separated fits finite.
SHARED_SD = 10.0
OWN_INTERCEPT_SD = 5.0
OWN_SLOPE_SD = 1.5
TOLERANCE = 1e-10
BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Eliminated:
    """The penalised information matrix, with each environment's own terms eliminated."""

    shared: Floats
    own_inverse: Floats
    transfer: Floats


class ActionLogit:
    """Fit `counts` (rows by actions) on `design`, whose first column is the intercept.

    The columns listed in `varying` also get a coefficient for each environment.
    """

    # Twice the log-likelihood that a fit may leave ungained, beyond the `TOLERANCE` of each round.
    slack = 0.0

    def __init__(self, design: Floats, counts: Floats, environment: Ints, varying: list[int]):
        self._prepare(design, counts, environment, varying)
        start = np.zeros(self.n_slopes + len(self.members) * len(self.own_penalty))
        sizes = np.log(counts.sum(axis=0))
        start[: self.n_slopes : design.shape[1]] = sizes[1:] - sizes[0]
        descend(
            start, self.move_to, lambda _: self.step(self.sums()), TOLERANCE * self.totals.sum()
        )

    def _prepare(
        self, design: Floats, counts: Floats, environment: Ints, varying: list[int]
    ) -> None:
        self.design, self.counts, self.environment = design, counts, environment
        self.varying, self.totals = varying, counts.sum(axis=1)
        self.members, n_odds = rows_by_group(environment), counts.shape[1] - 1
        # The log-odds are penalised about their mean, so that the first action is not special.
        centring = np.eye(n_odds) - 1 / counts.shape[1]
        shared = np.r_[1e-10, np.full(design.shape[1] - 1, SHARED_SD**-2)]
        own = np.array([OWN_SLOPE_SD if term else OWN_INTERCEPT_SD for term in varying]) ** -2.0
        self.shared_penalty = np.kron(centring, np.diag(shared))
        self.own_penalty = np.kron(centring, np.diag(own))

    @property
    def n_slopes(self) -> int:
        """How many of the shared parameters are the design's. Any others are the link's."""
        return (self.counts.shape[1] - 1) * self.design.shape[1]

    def refitted(self, design: Floats, counts: Floats, varying: list[int]) -> "ActionLogit":
        """With more terms, or other counts."""
        return ActionLogit(design, counts, self.environment, varying)

    def _link(self, inner: Floats, extra: Floats) -> Floats:
        return inner

    def scores(self, counts: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        """The log-likelihood's slopes along each action's log-odds, and the link's parameters."""
        return counts - counts.sum(axis=1, keepdims=True) * self.chances[rows], counts[:, :0]

    def spread(self) -> Floats:
        """The variances of the rows' `scores` along the log-odds."""
        return self.totals[:, None] * self.chances * (1 - self.chances)

    def misfit(self) -> float:
        """The negative log-likelihood."""
        return float(-(self.counts * np.log(self.chances + 1e-300)).sum())

    def penalty(self) -> float:
        shared, own = self.split(self.point)
        return (
            float(shared @ self.shared_penalty @ shared + (own @ self.own_penalty * own).sum()) / 2
        )

    def score_statistics(self, terms: Floats) -> Floats:
        """Rao's signed statistic for each column of `terms`, in the log-odds of its own action."""
        (n_rows, n_actions), curvature = terms.shape, self._curvature()
        scores = (terms * self.scores(self.counts, slice(None))[0]).sum(axis=0)
        pulls = self.totals[:, None] * self.chances * terms

        def cross(rows: Ints | slice, design: Floats) -> Floats:
            own = np.eye(n_actions)[1:, None] * (design.T @ pulls[rows])
            return (
                own.reshape(-1, n_actions) - outer(self.chances[rows, 1:], design).T @ pulls[rows]
            )

        blocks = (slice(start, start + BLOCK_ROWS) for start in range(0, n_rows, BLOCK_ROWS))
        shared = np.sum([cross(rows, self.design[rows]) for rows in blocks], axis=0)
        variances = whole = (terms**2 * self.spread()).sum(axis=0)
        for index, rows in enumerate(self.members if self.varying else []):
            own = cross(rows, self.design[rows][:, self.varying])
            variances = variances - (own * (curvature.own_inverse[index] @ own)).sum(axis=0)
            shared -= curvature.transfer[index].T @ own
        variances = variances - (shared * np.linalg.solve(curvature.shared, shared)).sum(axis=0)
        return scores / np.sqrt(np.maximum(variances, 1e-9 * whole + 1e-300))

    def on(self, design: Floats, counts: Floats, environment: Ints) -> "ActionLogit":
        """The same coefficients on other rows."""
        other = copy.copy(self)
        other.design, other.counts, other.environment = design, counts, environment
        other.totals, other.members = (
            counts.sum(axis=1),
            rows_by_group(environment, len(self.members)),
        )
        other.move_to(self.point)
        return other

    def sums(self) -> tuple[Floats, ...]:
        """The likelihood's slopes and information, which add up over the parts of a table."""
        errors, extra = self.scores(self.counts, slice(None))
        errors = errors[:, 1:]
        own_slope = np.zeros((len(self.members), len(self.own_penalty)))
        for index, rows in enumerate(self.members if self.varying else []):
            own_slope[index] = (errors[rows].T @ self.design[rows][:, self.varying]).ravel()
        slope = np.r_[(errors.T @ self.design).ravel(), extra.sum(axis=0)]
        return slope, own_slope, *self._informations()

    def step(self, sums: tuple[Floats, ...]) -> tuple[Floats, float]:
        """Newton's step from `point`, and twice the fall that it promises."""
        (shared, own), curvature = self.split(self.point), self._eliminated(*sums[2:])
        shared_slope = sums[0] - self.shared_penalty @ shared
        own_slope = sums[1] - own @ self.own_penalty
        left = shared_slope - np.einsum("eij,ei->j", curvature.transfer, own_slope)
        step = np.linalg.solve(curvature.shared, left)
        own_step = apply(curvature.own_inverse, own_slope) - curvature.transfer @ step
        return np.r_[step, own_step.ravel()], step @ shared_slope + (own_step * own_slope).sum()

    def variances(
        self, row: Ints, action: Ints, weights: Floats, influence: Floats, weighted: Floats
    ) -> Floats:
        """The variance of the sum of `influence` in each environment, for independent rounds.

        Round i is of the design's `row[i]`. `weighted` is the part of its influence that was
        divided by the propensity. Fitting the propensity cancels whatever part of that the
        regression's scores explain (the sandwich formula for two-step estimators).
        """
        curvature, size = self._curvature(), len(self.shared_penalty)
        squares, spread = np.zeros(len(self.members)), np.zeros((size, size))
        pull, cross = np.zeros((2, len(self.members), size))
        parts = self._scores(curvature, row, action, weights * weighted)
        for index, (rounds, cancelled, shared) in enumerate(parts):
            w, left = weights[rounds], influence[rounds] - cancelled
            squares[index] = w @ left**2
            pull[index], cross[index] = (w * weighted[rounds]) @ shared, (w * left) @ shared
            spread += (shared.T * w) @ shared
        effect = np.linalg.solve(curvature.shared, pull.T).T
        return np.maximum(squares + (effect * (effect @ spread - 2 * cross)).sum(axis=1), 0)

    def cancelled(self, row: Ints, action: Ints, mass: Floats) -> Floats:
        """What the fit takes from each round's influence on the sum of `mass` over all rounds."""
        curvature, result = self._curvature(), np.empty(len(row))
        pull = sum(
            mass[it] @ shared for it, _, shared in self._scores(curvature, row, action, mass)
        )
        effect = np.linalg.solve(curvature.shared, pull)
        for rounds, own, shared in self._scores(curvature, row, action, mass):
            result[rounds] = own + shared @ effect
        return result

    def _scores(
        self, curvature: Eliminated, row: Ints, action: Ints, mass: Floats
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Each environment's rounds, what its own terms cancel, and the shared terms' scores."""
        errors, extra = self.scores(np.eye(self.counts.shape[1])[action], row)
        for index, rounds in enumerate(rows_by_group(self.environment[row], len(self.members))):
            design = self.design[row[rounds]]
            own = outer(errors[rounds, 1:], design[:, self.varying])
            shared = np.hstack([outer(errors[rounds, 1:], design), extra[rounds]])
            shared -= own @ curvature.transfer[index]
            yield rounds, own @ (curvature.own_inverse[index] @ (mass[rounds] @ own)), shared

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        size = len(self.shared_penalty)
        return point[:size], point[size:].reshape(len(self.members), len(self.own_penalty))

    def move_to(self, point: Floats) -> float:
        """Set `chances`, and return the penalised loss."""
        self.point = point
        (shared, own), n_odds = self.split(point), self.counts.shape[1] - 1
        log_odds = shared[: self.n_slopes].reshape(n_odds, self.design.shape[1]) @ self.design.T
        by_term = own.reshape(len(own), n_odds, len(self.varying)).T
        for term, slopes in zip(self.varying, by_term, strict=True):
            log_odds += self.design[:, term] * slopes[:, self.environment]
        self.chances = self._link(level_probabilities(log_odds).T, shared[self.n_slopes :])
        return self.misfit() + self.penalty()

    def _curvature(self) -> Eliminated:
        return self._eliminated(*self._informations())

    def _informations(self) -> tuple[Floats, Floats]:
        shared = np.zeros(self.shared_penalty.shape)
        for start in range(0, len(self.design), BLOCK_ROWS):
            shared += self._information(slice(start, start + BLOCK_ROWS), slice(None))
        cross = np.zeros((len(self.members), len(self.own_penalty), len(shared)))
        for index, rows in enumerate(self.members if self.varying else []):
            cross[index] = self._information(rows, self.varying)
        return shared, cross

    def _eliminated(self, shared: Floats, cross: Floats) -> Eliminated:
        shared, n_terms = shared + self.shared_penalty, self.design.shape[1]
        own = [first + term for first in range(0, self.n_slopes, n_terms) for term in self.varying]
        inverse = np.linalg.inv(cross[:, :, own] + self.own_penalty)
        transfer = inverse @ cross
        shared -= cross.reshape(-1, len(shared)).T @ transfer.reshape(-1, len(shared))
        return Eliminated(shared, inverse, transfer)

    def _information(self, rows: Ints | slice, terms: Sequence[int] | slice) -> Floats:
        """The information in `rows`, as the coefficients of `terms` by all coefficients."""
        design, variances = self.design[rows].T[None], level_variances(self.chances[rows].T)
        return fisher_information(design[:, terms], design, variances[None], self.totals[rows])[0]


def outer(left: Floats, right: Floats) -> Floats:
    """Every product of a column of `left` and a column of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])
