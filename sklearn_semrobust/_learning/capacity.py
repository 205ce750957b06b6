"""Keeping each action's share of the logged rows within its limit, by charging a price for it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, brentq, minimize

from .._numerics.rows.grouping import group_identical
from .._numerics.rows.weights import systematic_sample
from .._numerics.solvers import solve_small
from .._numerics.solvers.settings import Settings
from .._sets import set_of
from .._state import Bools, DecisionRule, Floats
from .._value.objective import Objective
from .rules import appraisal, barred_in, lottery_rule, option_scores, option_shares, rule_choices

# Relative to the spread of the values. Like rows tie, so only a rule that splits ties can fill a
# limit. The wider bands are smoother, and lead the search to the last.
WIDTHS = (1e-1, 1e-2, 1e-3)
TOLERANCE = 1e-6
MAX_REPAIRS = 200


@dataclass(frozen=True)
class Capacity:
    """The `limits`, and the distinct logged rows on which they must hold: a target's, or all."""

    limits: Floats
    features: Floats
    weights: Floats
    reference: Floats | None

    @classmethod
    def of(cls, objective: Objective, limits: Floats, settings: Settings) -> "Capacity":
        sem, reference = objective.sem, objective.reference
        codes, indices, weights = sem.sample.codes, objective.contexts.indices, sem.sample.weights
        if (target := set_of(sem).target.logged) is not None:
            weights = weights * (sem.sample.environments == target)
        distinct = [*codes[:, indices].T, *(reference.also_distinct if reference else ())]
        rows, group = group_identical(distinct, len(codes))
        weights = np.bincount(group, weights) / weights.sum()
        rows, weights, choices = rows[weights > 0], weights[weights > 0], None
        if reference is not None and reference.act is not None and reference.can_be_followed:
            choices = reference.act(rows, sem.schema.features(codes[rows], reference.reads).T)
        features = sem.schema.features(codes[rows], indices).T
        if sem.schema.eligible:
            _check_room(limits, barred_in(sem.schema, indices, features), weights, settings)
        return cls(limits, features, weights, choices)

    def thinned(self, size: int) -> "Capacity":
        if len(self.weights) <= size:
            return self
        rows, factors = systematic_sample(self.weights, size)
        reference = None if self.reference is None else self.reference[:, rows]
        return Capacity(
            self.limits, self.features[:, rows], self.weights[rows] * factors, reference
        )

    def admits(self, choices: Floats) -> bool:
        return bool((choices @ self.weights <= self.limits + TOLERANCE).all())

    def lottery(self, model: Floats) -> DecisionRule:
        """A rule that is sure to keep the limits: chances in proportion to them."""
        return replace(lottery_rule(model, self.limits / self.limits.sum()), width=1.0)

    def enforce(self, rule: DecisionRule, objective: Objective) -> DecisionRule | None:
        """The rule with prices that keep the limits, or None if it has no actions to turn to."""
        if rule.stay == np.inf:
            return rule if self.reference is not None and self.admits(self.reference) else None
        rule = replace(rule, offsets=np.where(self.limits > 0, rule.offsets, -np.inf))
        if self.limits[np.isfinite(rule.offsets)].sum() < 1 - TOLERANCE:
            return None
        values = appraisal(objective, self.features).values(rule)
        if self.admits(rule_choices(rule, values, self.reference)):
            return rule
        prices = np.zeros(len(self.limits))
        for width in WIDTHS:
            rule = replace(rule, width=width * spread(values, rule.offsets))
            prices = self.prices(rule, values, prices)
        return self._repaired(charged(rule, prices), values)

    def prices(self, rule: DecisionRule, values: Floats, start: Floats) -> Floats:
        """Minimise the dual of the assignment problem, which the rule's `width` makes smooth."""

        def dual(scaled: Floats) -> tuple[float, Floats]:
            priced = charged(rule, scaled * rule.width)
            scores = option_scores(priced, values, self.reference)
            shares = option_shares(scores, rule.width)
            earned = shares * (np.where(shares > 0, scores, 0) / rule.width - shares / 2)
            used = shares @ self.weights
            if rule.stay is not None and self.reference is not None:
                used = used[:-1] + self.reference @ (shares[-1] * self.weights)
            return float(
                earned.sum(axis=0) @ self.weights + scaled @ self.limits
            ), self.limits - used

        bounds = Bounds(0, np.where(self.limits < 1, np.inf, 0))
        options = {"ftol": 1e-15, "gtol": TOLERANCE / 10, "maxfun": 200}
        found = minimize(
            dual, start / rule.width, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x * rule.width

    def _repaired(self, rule: DecisionRule, values: Floats) -> DecisionRule | None:
        """Raise the prices that the search left too low."""

        def excess(extra: Floats) -> Floats:
            choices = rule_choices(charged(rule, extra), values, self.reference)
            return choices @ self.weights - self.limits

        extra, unit = np.zeros(len(self.limits)), np.eye(len(self.limits))
        highest = 4 * (spread(values, rule.offsets) + np.ptp(values[values > -np.inf]) + rule.width)
        for _ in range(MAX_REPAIRS):
            over = excess(extra)
            if over.max() <= TOLERANCE:
                return charged(rule, extra)
            action = int(over.argmax())
            if excess(extra + highest * unit[action])[action] > 0:
                return None
            rise = brentq(
                lambda x, base, a: excess(base + x * unit[a])[a],
                0,
                highest,
                args=(extra, action),
                xtol=rule.width * TOLERANCE / 10,
                disp=False,
            )
            extra = extra + rise * unit[action]
        return None


def charged(rule: DecisionRule, prices: Floats) -> DecisionRule:
    return replace(rule, offsets=rule.offsets - prices)


def spread(values: Floats, offsets: Floats) -> float:
    """The mean gap between a row's best and worst action, among those not ruled out."""
    scores = values + offsets[:, None]
    gaps = scores.max(axis=0) - np.where(scores > -np.inf, scores, np.inf).min(axis=0)
    return max(float(np.maximum(gaps, 0).mean()), 1e-3)


def _check_room(limits: Floats, barred: Bools, weights: Floats, settings: Settings) -> None:
    """Whether every kind of row can be given actions that it may get, within the limits."""
    kinds, kind = np.unique(barred.T, axis=0, return_inverse=True)
    by_kind = np.kron(np.eye(len(kinds)), np.ones(len(limits)))
    matrix = np.vstack([by_kind, np.tile(np.eye(len(limits)), len(kinds))])
    most = np.r_[np.bincount(kind.ravel(), weights), limits]
    bounds = np.column_stack([np.zeros(kinds.size), ~kinds.ravel()])
    placed = solve_small(-np.ones(kinds.size), matrix, most, bounds, settings)
    if placed is not None and (left := 1 - placed.sum()) > TOLERANCE:
        raise ValueError(
            f"No policy keeps both `capacity` and `eligible`: {left:.1%} of the rows are left with "
            "no action. Raise the limits of the actions that they may get."
        )
