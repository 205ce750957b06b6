"""Estimating the probability of each logged action.

Terms that the rows can afford are always in the model, since leaving out a weak confounder biases a
value and keeping an idle one costs nothing. Other terms enter only on strong evidence, so that a
randomised trial with many small sites keeps flat propensities.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.stats import chi2

from .._rows import group_identical
from .._state import Floats, Ints
from .logit import ActionLogit
from .rounds import Rounds, sums

ROWS_PER_SLOPE = 10
ROWS_PER_INTERCEPT = 50
# The chance, in each family of terms, of letting in one that the logging policy never read.
FALSE_ENTRY = 0.001
MAX_ROUNDS = 8
MAX_COEFFICIENTS = 600
MAX_INTERACTING = 15
BENDS = (-1.0, -0.5, 0.0, 0.5, 1.0)


@dataclass(frozen=True)
class Propensities:
    """Each round's propensity and, if they came from our regression, its place in it."""

    values: Floats
    model: ActionLogit | None = None
    row: Ints | None = None
    action: Ints | None = None

    def variances(
        self, rounds: Rounds, influence: Floats, weighted: Floats
    ) -> tuple[Floats, float]:
        """As `ActionLogit.variances`. Without that model, the propensities count as known."""
        if self.model is None or self.row is None or self.action is None:
            squares = rounds.total(influence**2)
            return squares, float(squares.sum())
        return self.model.variances(self.row, self.action, rounds.weights, influence, weighted)


def estimate_propensities(rounds: Rounds) -> Propensities:
    logged, action = np.unique(rounds.action, return_inverse=True)
    if len(logged) == 1:
        return Propensities(np.ones(len(action)))
    first, row = group_identical([rounds.environment * np.pi, *rounds.features.T], len(action))
    counts = sums(row * len(logged) + action, rounds.weights, len(first) * len(logged))
    model = _select(
        rounds.features[first], counts.reshape(len(first), -1), rounds.environment[first]
    )
    return Propensities(model.chances[row, action], model, row, action)


def _select(features: Floats, counts: Floats, environment: Ints) -> ActionLogit:
    """Grow the model by score tests, until no further term shows."""
    n_environments, per_action = environment.max() + 1, counts.sum() / counts.shape[1]
    room = max(MAX_COEFFICIENTS // (counts.shape[1] - 1), 4)
    design = np.ones((len(features), 1))
    if features.shape[1] < room and features.shape[1] * ROWS_PER_SLOPE <= per_action:
        design = np.hstack([design, features])
    varying = [0] if 1 < n_environments <= per_action / ROWS_PER_INTERCEPT else []
    model = ActionLogit(design, counts, environment, varying)
    for _ in range(MAX_ROUNDS):
        shared = _missing_terms(model, features)[: room - design.shape[1]]
        own = _varying_terms(model, features) if n_environments > 1 else []
        if not shared and not own:
            break
        design = np.column_stack([design, *shared])
        for term in own:
            same = np.flatnonzero((design == term[:, None]).all(axis=0))
            if not same.size:
                design = np.column_stack([design, term])
            varying = sorted({0, *varying, int(same[0]) if same.size else design.shape[1] - 1})
        model = ActionLogit(design, counts, environment, varying)
    return model


def _candidates(features: Floats) -> Iterator[Floats]:
    """The contexts, their curves, bends and steps, and their products."""
    for column in features.T:
        yield column
        if ((column > column.min()) & (column < column.max())).any():
            yield column**2
            for knot in BENDS:
                yield np.maximum(column - knot, 0)
                yield (column > knot).astype(float)
    if features.shape[1] <= MAX_INTERACTING:
        for one, other in combinations(features.T, 2):
            yield one * other


def _missing_terms(model: ActionLogit, features: Floats) -> list[Floats]:
    """The candidates that explain what the model leaves, each given the stronger ones."""
    features = np.asfortranarray(features)
    expected = model.totals[:, None] * model.chances
    errors, freedom = model.counts - expected, expected.shape[1] - 1
    # Rows whose action is all but certain say nothing about a term.
    root = np.sqrt(model.totals * (1 - (model.chances**2).sum(axis=1)).clip(1e-12))
    basis = np.linalg.qr(model.design * root[:, None])[0]
    spread = expected * (1 - model.chances)

    def test(term: Floats) -> tuple[float, Floats]:
        scaled = term * root
        new = scaled - basis @ (scaled @ basis)
        length = np.linalg.norm(new)
        if length <= 1e-6 * np.linalg.norm(scaled):
            return 0.0, new
        return _statistic(new / root @ errors, (new / root) ** 2 @ spread), new / length

    statistics = np.array([test(term)[0] for term in _candidates(features)])
    threshold = chi2.isf(FALSE_ENTRY / max(len(statistics), 1), freedom)
    passed = statistics > threshold
    if not passed.any():
        return []
    terms = [term for term, keep in zip(_candidates(features), passed, strict=True) if keep]
    chosen = []
    for position in np.argsort(-statistics[passed], kind="stable"):
        statistic, direction = test(terms[position])
        if statistic > threshold:
            chosen.append(terms[position])
            basis = np.column_stack([basis, direction])
    return chosen


def _varying_terms(model: ActionLogit, features: Floats) -> list[Floats]:
    """The intercept and contexts whose effect differs between environments."""
    n_rows, environment = len(features), model.environment
    by_environment = sparse.csr_array((np.ones(n_rows), (environment, np.arange(n_rows))))
    expected = model.totals[:, None] * model.chances
    errors, spread = model.counts - expected, expected * (1 - model.chances)
    sizes = by_environment @ model.totals
    found = []
    for position, term in enumerate([np.ones(n_rows), *features.T]):
        if (model.design[:, model.varying] == term[:, None]).all(axis=0).any():
            continue
        means = by_environment @ (model.totals * term) / sizes
        centred = (term - means[environment] if position else term)[:, None]
        information = by_environment @ (centred**2 * spread)
        informed = information.sum(axis=1) > 1e-9
        if informed.sum() < 2:
            continue
        statistic = _statistic(
            (by_environment @ (centred * errors))[informed], information[informed]
        )
        level = FALSE_ENTRY / (features.shape[1] if position else 1)
        if statistic > chi2.isf(level, informed.sum() * (errors.shape[1] - 1)):
            found.append(term)
    return found


def _statistic(score: Floats, variance: Floats) -> float:
    """Roughly chi-squared, with one degree of freedom fewer than actions for each row."""
    n_actions = score.shape[-1]
    return float((score**2 / np.maximum(variance, 1e-12)).sum() * (n_actions - 1) / n_actions)
