"""Estimating the probability of each logged action.

Terms that the rows can afford are always in the model, since leaving out a weak confounder biases a
value and keeping an idle one costs nothing. Other terms enter only on strong evidence, so that a
randomised trial with many small sites keeps flat propensities.

Unless they were logged, a multinomial regression of the action is fitted to the rows being scored.
Its terms, and when each is in the model:

- each context, linearly: with 10 rows per action and term, or else on evidence.
- an intercept for each environment: with 50 rows per action and environment on average, or else on
  evidence.
- squares, bends, a threshold and, for up to 15 terms, products: on evidence.
- a context's slope in each environment: on evidence.

Evidence is a score test at 0.001, corrected for the number of candidates. Standard errors allow for
the fit of this regression.

For other logging policies, pass a classifier as ``propensity_model``. It is cross-fitted. Standard
errors treat its propensities as known, which makes those of ``"snipw"`` and ``"ipw"`` too wide.
Both kinds of model receive a numeric array: standardised contexts, and indicators of levels, of
gaps and of the environment.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._inputs.messages import warn
from .._rows.clusters import design_effects
from .._rows.grouping import group_identical
from .._state import Floats, Ints
from .logit import ActionLogit
from .rounds import Rounds, sums
from .score_tests import (
    CONSTANT,
    Term,
    follows,
    linear_terms,
    missing_terms,
    values_of_term,
    varying_terms,
)

ROWS_PER_SLOPE = 10
ROWS_PER_INTERCEPT = 50
MAX_ROUNDS = 8
MAX_COEFFICIENTS = 600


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
        model = ActionLogit(model.design, counts, environment, model.varying)
    return Propensities(model.chances[row, action], model, row, action, tuple(terms))


def _reward_levels(rounds: Rounds, action: Ints) -> Floats:
    """How far each environment's rewards stand above those of the same actions elsewhere."""
    reward = (rounds.reward - rounds.reward.min()) / (np.ptp(rounds.reward) or 1.0)
    means = np.bincount(action, rounds.weights * reward) / np.bincount(action, rounds.weights)
    return (rounds.total(reward - means[action]) / rounds.total()).round(12)


def _select(
    features: Floats, counts: Floats, environment: Ints, level: Floats
) -> tuple[ActionLogit, list[Term]]:
    """Grow the model by score tests, until no further term shows."""
    n_environments, per_action = environment.max() + 1, counts.sum() / counts.shape[1]
    room = max(MAX_COEFFICIENTS // (counts.shape[1] - 1), 4)
    terms = [CONSTANT]
    if features.shape[1] < room and features.shape[1] * ROWS_PER_SLOPE <= per_action:
        terms += linear_terms(features)
    varying = [0] if 1 < n_environments <= per_action / ROWS_PER_INTERCEPT else []
    model = ActionLogit(design_of(terms, features), counts, environment, varying)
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
        model = ActionLogit(design_of(terms, features), counts, environment, varying)
    return model, terms


def design_of(terms: Sequence[Term], features: Floats) -> Floats:
    return np.column_stack([values_of_term(term, features) for term in terms])
