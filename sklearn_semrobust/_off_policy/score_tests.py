"""Tests for terms that a regression of the action lacks. None needs a refit."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtri

from .._state import Floats
from .logit import ActionLogit

# The chance, in each family of terms, of letting in one that the logging policy never read.
FALSE_ENTRY = 0.001
MAX_INTERACTING = 15
HINGE_KNOTS = (-1.0, 0.0, 1.0)
# Picking the best of all thresholds counts as about this many independent tests.
TESTS_PER_STEP = 50
LEAST_STEP_ROWS = 20
# The chance of fitting floors in vain. That costs only time, since the likelihood then decides.
FALSE_TRIAL = 0.05
# Without it, the few rows of the lowest chances would make up the whole variance of that test.
SLIGHT_FLOOR = 0.02


# A kind, the position of a feature or the weights of a sum of them, and that of another or a
# threshold.
Term = tuple[str, int | tuple[float, ...], float]
CONSTANT: Term = ("constant", 0, 0)


def values_of_term(term: Term, features: Floats) -> Floats:
    kind, index, other = term
    if kind == "constant":
        return np.ones(len(features))
    column = features @ np.array(index) if isinstance(index, tuple) else features[:, index]
    if kind == "product":
        return column * features[:, int(other)]
    if kind == "step":
        return (column > other).astype(float)
    return np.maximum(column - other, 0) if kind == "bend" else column


def linear_terms(features: Floats) -> list[Term]:
    return [("line", index, 0) for index in range(features.shape[1])]


def missing_terms(model: ActionLogit, features: Floats) -> list[Term]:
    """The candidates that explain what the model leaves, each given the stronger ones."""
    features = np.asfortranarray(features)
    errors, spread = _errors(model)
    # Rows whose action is all but certain say nothing about a term.
    root = np.sqrt(spread.sum(axis=1).clip(1e-12))
    basis, lengths, _ = np.linalg.svd(model.design * root[:, None], full_matrices=False)
    basis = np.asfortranarray(basis[:, lengths > 1e-9 * lengths[0]])

    def test(term: Term) -> tuple[float, Floats]:
        scaled = values_of_term(term, features) * root
        new = scaled - basis @ (scaled @ basis)
        length = np.linalg.norm(new)
        if length <= 1e-6 * np.linalg.norm(scaled):
            return 0.0, new
        return _statistic(new / root @ errors, (new / root) ** 2 @ spread), new / length

    steps = {
        index: _best_threshold(column, model.totals, errors)
        for index, column in enumerate(features.T)
        if ((column > column.min()) & (column < column.max())).any()
    }
    statistics = np.array([test(term)[0] for term in _candidates(features, steps)])
    n_tests = max(len(statistics) + TESTS_PER_STEP * len(steps), 1)
    threshold = chdtri(errors.shape[1] - 1, FALSE_ENTRY / n_tests)
    passed = statistics > threshold
    if not passed.any():
        return []
    terms = [term for term, keep in zip(_candidates(features, steps), passed, strict=True) if keep]
    chosen = []
    # Terms that are the same given the model tie, and rounding must not decide between them.
    for position in np.argsort(-np.log(statistics[passed]).round(6), kind="stable"):
        statistic, direction = test(terms[position])
        if statistic > threshold:
            chosen.append(terms[position])
            basis = np.column_stack([basis, direction])
    return chosen


def follows(model: ActionLogit, term: Floats) -> bool:
    """Whether the model's errors rise or fall with `term`."""
    errors, spread = _errors(model)
    centred = term - np.average(term, weights=model.totals)
    statistic = _statistic(centred @ errors, centred**2 @ spread)
    return bool(statistic > chdtri(errors.shape[1] - 1, FALSE_ENTRY))


def may_have_floors(model: ActionLogit) -> bool:
    """Whether the action follows the terms, and is taken too often where it is least expected.

    A small floor adds to an action's log-odds in proportion to 1 / p.
    """
    sizes = model.counts.sum(axis=0)
    gain = -sizes @ np.log(sizes / sizes.sum()) - model.misfit()
    freedom = len(model.point) - len(sizes) + 1
    if not freedom or 2 * gain < chdtri(freedom, FALSE_ENTRY):
        return False
    statistics = model.score_statistics(1 / (model.chances + SLIGHT_FLOOR / len(sizes)))
    return bool(statistics.max() > -ndtri(FALSE_TRIAL / len(sizes)))


def varying_terms(model: ActionLogit, features: Floats) -> list[Term]:
    """The intercept and contexts whose effect differs between environments."""
    n_rows, environment = len(features), model.environment
    by_environment = sparse.csr_array((np.ones(n_rows), (environment, np.arange(n_rows))))
    errors, spread = _errors(model)
    sizes = by_environment @ model.totals
    found = []
    for position, candidate in enumerate([CONSTANT, *linear_terms(features)]):
        term = values_of_term(candidate, features)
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
        if statistic > chdtri(informed.sum() * (errors.shape[1] - 1), level):
            found.append(candidate)
    return found


def _statistic(score: Floats, variance: Floats) -> float:
    """Roughly chi-squared, with one degree of freedom fewer than actions for each row."""
    n_actions = score.shape[-1]
    return float((score**2 / np.maximum(variance, 1e-12)).sum() * (n_actions - 1) / n_actions)


def _errors(model: ActionLogit) -> tuple[Floats, Floats]:
    """The scores of the log-odds, and their variances, as rows by actions."""
    return model.scores(model.counts, slice(None))[0], model.spread()


def _candidates(features: Floats, steps: dict[int, float]) -> Iterator[Term]:
    """The contexts, their products, and the square, hinges and step of those in `steps`."""
    yield from linear_terms(features)
    for index, threshold in steps.items():
        yield from [("product", index, index), ("step", index, threshold)]
        yield from (("bend", index, knot) for knot in HINGE_KNOTS)
    if features.shape[1] <= MAX_INTERACTING:
        yield from (("product", *pair) for pair in combinations(range(features.shape[1]), 2))


def _best_threshold(column: Floats, totals: Floats, errors: Floats) -> float:
    """Where the errors jump most. Logging by a rule, such as "older than 65", is common."""
    values, group = np.unique(column, return_inverse=True)
    below = np.cumsum(np.bincount(group, totals))
    above = below[-1] - below
    jumps = sum(np.cumsum(np.bincount(group, error)) ** 2 for error in errors.T)
    usable = np.minimum(below, above) >= LEAST_STEP_ROWS
    strength = np.divide(jumps, below * above, out=np.zeros(len(values)), where=usable)
    return float(values[strength.argmax() if usable.any() else -1])
