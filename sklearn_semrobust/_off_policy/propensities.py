"""Estimating the probability of each logged action.

Terms that the rows can afford are always in the model, since leaving out a weak confounder biases a
value and keeping an idle one costs nothing. Other terms enter only on strong evidence, so that a
randomised trial with many small sites keeps flat propensities.

A logger that explores gets a floor for each action:
``p[a] = f[a] + (1 - sum(f)) * softmax(terms)[a]``.

The rules for users are in doc/api_methods.rst.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._inputs.messages import warn
from .._numerics.rows.clusters import design_effects
from .._numerics.rows.grouping import group_identical
from .._state import Floats, Ints
from .floors import FlooredLogit
from .logit import ActionLogit
from .rounds import Rounds, sums
from .score_tests import (
    CONSTANT,
    Term,
    follows,
    linear_terms,
    may_have_floors,
    missing_terms,
    values_of_term,
    varying_terms,
)

ROWS_PER_SLOPE = 10
ROWS_PER_INTERCEPT = 50
MAX_ROUNDS = 8
MAX_COEFFICIENTS = 600
# In standard deviations.
KNOTS = (-2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0)

Fitted = tuple[ActionLogit, list[Term]]


@dataclass(frozen=True)
class Propensities:
    """Each round's propensity and, if they came from our regression, its place in it."""

    values: Floats
    model: ActionLogit | None = None
    row: Ints | None = None
    action: Ints | None = None
    terms: tuple[Term, ...] = ()

    def variances(self, rounds: Rounds, influence: Floats, weighted: Floats) -> Floats:
        """As `ActionLogit.variances`, for any rounds. Given propensities count as known."""
        known = rounds.variances(influence)
        if self.model is None or self.row is None or self.action is None:
            return known
        fitted = self.model.variances(self.row, self.action, rounds.weights, influence, weighted)
        return known * fitted / np.maximum(rounds.total(influence**2), 1e-300)

    def cancelled(self, mass: Floats) -> Floats | float:
        if self.model is None or self.row is None or self.action is None:
            return 0.0
        return self.model.cancelled(self.row, self.action, mass)


def propensities_of(rounds: Rounds) -> Propensities:
    given = rounds.propensity
    return estimate_propensities(rounds) if given is None else Propensities(given)


def estimate_propensities(rounds: Rounds) -> Propensities:
    logged, action = np.unique(rounds.action, return_inverse=True)
    if len(logged) == 1:
        return Propensities(np.ones(len(action)))
    first, row = group_identical(
        [rounds.environment.astype(float), *rounds.features.T], len(action)
    )
    counts = sums(row * len(logged) + action, rounds.weights, len(first) * len(logged))
    environment = rounds.environment[first]
    level = _reward_levels(rounds, action)[environment]
    counts, taken = counts.reshape(len(first), -1), action[:, None] == np.arange(len(logged))
    # A cluster that got one action is one draw, and no evidence for a term.
    (effect,) = design_effects(taken * 1.0, rounds.weights, rounds.clusters)
    model, terms = _select(rounds.features[first], counts / effect, environment, level)
    if effect > 1:
        model = model.refitted(model.design, counts, model.varying)
    return Propensities(model.chances[row, action], model, row, action, tuple(terms))


def _reward_levels(rounds: Rounds, action: Ints) -> Floats:
    """How far each environment's rewards stand above those of the same actions elsewhere."""
    reward = (rounds.reward - rounds.reward.min()) / (np.ptp(rounds.reward) or 1.0)
    means = np.bincount(action, rounds.weights * reward) / np.bincount(action, rounds.weights)
    return (rounds.total(reward - means[action]) / rounds.total()).round(12)


def _select(features: Floats, counts: Floats, environment: Ints, level: Floats) -> Fitted:
    """Grow a logit, and one with floors if those show. AIC decides on them, and on splines."""
    n_environments, per_action = environment.max() + 1, counts.sum() / counts.shape[1]
    room = max(MAX_COEFFICIENTS // (counts.shape[1] - 1), 4)
    terms = [CONSTANT]
    if features.shape[1] < room and features.shape[1] * ROWS_PER_SLOPE <= per_action:
        terms += linear_terms(features)
    varying = [0] if 1 < n_environments <= per_action / ROWS_PER_INTERCEPT else []
    model = ActionLogit(design_of(terms, features), counts, environment, varying)
    floored: Fitted | None = None
    for fitted in _grown(model, terms, features, level, room):
        if may_have_floors(model := fitted[0]):
            # Its likelihood has several peaks, so each logit serves as a start.
            other = FlooredLogit(model, model.design, counts, model.varying), fitted[1]
            floored = min(floored or other, other, key=_aic)
    rivals = [fitted]
    if floored is not None:
        *_, floored = _grown(*floored, features, level, room)
        rivals.append(floored)
    return min((_smoothed(it, features, room) for it in rivals), key=_aic)


def _smoothed(fitted: Fitted, features: Floats, room: int) -> Fitted:
    counts = fitted[0].counts
    for spline in _splines(*fitted, features):
        if len(terms := list(dict.fromkeys([*fitted[1], *spline]))) <= room:
            model = fitted[0].refitted(design_of(terms, features), counts, fitted[0].varying)
            fitted = min(fitted, (model, terms), key=_aic)
    return fitted


def _aic(fitted: Fitted) -> float:
    return 2 * fitted[0].misfit() + 2 * len(fitted[0].point)


def _splines(model: ActionLogit, terms: list[Term], features: Floats) -> Iterator[list[Term]]:
    """Linear splines in each nonlinear context and, unless the logit is linear, in its index.

    Single terms stop entering while the curve is still rough, and what is left of it confounds.
    """
    nonlinear = [
        index
        for kind, index, other in terms
        if kind in ("bend", "step") or (kind == "product" and index == other)
    ]
    axes = list(dict.fromkeys(nonlinear))
    slopes = dict(zip(terms, model.point, strict=False))
    weights = np.array([slopes.get(term, 0.0) for term in linear_terms(features)])
    # More actions than two have no one index.
    has_index = model.counts.shape[1] == 2 and np.count_nonzero(weights) > 1
    if has_index and (nonlinear or isinstance(model, FlooredLogit)):
        spread = np.sqrt(np.average((features @ weights) ** 2, weights=model.totals))
        axes.insert(0, tuple((weights / max(spread, 1e-9)).tolist()))
    for axis in axes:
        yield [("bend", axis, knot) for knot in KNOTS]


def _grown(
    model: ActionLogit, terms: list[Term], features: Floats, level: Floats, room: int
) -> Iterator[Fitted]:
    """The model, and ever larger ones, until the score tests show no further term."""
    n_environments, varying = len(model.members), model.varying
    yield model, terms
    for _ in range(MAX_ROUNDS):
        shared = missing_terms(model, features)
        if len(shared) > room - len(terms):
            shared = shared[: room - len(terms)]
            warn(
                f"The logged action depends on more than the {room} terms that the propensity "
                "model can hold, so some confounding may remain. Give the propensities, or fewer "
                "contexts."
            )
        own = varying_terms(model, features) if n_environments > 1 else []
        # Differences too slight to show one by one still bias a value if they follow the rewards.
        if n_environments > 1 and not varying and follows(model, level):
            own.append(CONSTANT)
        if not shared and not own:
            break
        terms = list(dict.fromkeys([*terms, *shared, *own]))
        varying = sorted({0, *varying, *map(terms.index, own)}) if own else varying
        room = max(room, len(terms))
        model = model.refitted(design_of(terms, features), model.counts, varying)
        yield model, terms


def design_of(terms: Sequence[Term], features: Floats) -> Floats:
    return np.column_stack([values_of_term(term, features) for term in terms])
