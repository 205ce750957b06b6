"""Predicting each round from a model that was fitted on the others."""

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.validation import has_fit_parameter

from .._numerics.rows.folds import N_FOLDS, dealing_order, identical, signatures
from .._state import Floats, Ints
from .outcomes import linear_rewards
from .rounds import Rounds


def deal(
    rounds: Rounds, policies: Sequence[Floats], random: np.random.RandomState
) -> tuple[Rounds, Ints, Ints]:
    """Return the rounds, each one's original row, and its fold.

    Folds are balanced by action and environment, however small those are. A row that stands for
    several is divided among the folds, as its copies would be. A cluster stays whole.
    """
    also = [rounds.propensity, rounds.unit_weights, *map(rounds.taken, policies)]
    table = np.column_stack([rounds.features, *(it for it in also if it is not None)])
    marks, strata = (
        signatures(rounds.reward, table, rounds.weights),
        [rounds.action, rounds.environment],
    )
    units = identical(*marks[:1], *table.T, *strata) if rounds.clusters is None else rounds.clusters
    place = dealing_order(marks, units, strata, rounds.weights, random)
    if rounds.clusters is not None:
        if not place.any():
            raise ValueError("Cross-fitting needs rewards in 2 clusters. Use method='snipw'.")
        return rounds, np.arange(len(place)), place % N_FOLDS
    order = np.argsort(place, kind="stable")
    counts = np.maximum(rounds.sizes[order].round(), 1)
    if counts.sum() < 2:
        raise ValueError(
            "Cross-fitting needs at least 2 rows with a reward; got 1. Use method='snipw' with no "
            "propensity_model."
        )
    starts = (counts % N_FOLDS).cumsum() - counts % N_FOLDS
    turns = (np.arange(N_FOLDS) - starts[:, None]) % N_FOLDS
    dealt = (counts // N_FOLDS)[:, None] + (turns < (counts % N_FOLDS)[:, None])
    at, folds = np.nonzero(dealt)
    row = order[at]
    return rounds.take(row, rounds.weights[row] / counts[at] * dealt[at, folds]), row, folds


def cross_fitted_rewards(rounds: Rounds, folds: Ints, model: BaseEstimator) -> Floats:
    """Expected rewards as rows by actions. A user's `model` is fitted once for each action."""
    expected = np.empty((len(folds), rounds.n_actions))
    if model is None:
        for train, test in _splits(folds):
            expected[test] = linear_rewards(rounds, train).at(rounds, test)
        return expected
    table = rounds.with_environment()
    for train, test in _splits(folds):
        for action in range(rounds.n_actions):
            own = train[rounds.action[train] == action]
            if not len(own) or np.ptp(rounds.reward[own]) == 0:
                rows = own if len(own) else train
                expected[test, action] = np.average(rounds.reward[rows], 0, rounds.weights[rows])
                continue
            fitted = _fit(model, "outcome_model", table[own], rounds.reward[own], rounds, own)
            if is_classifier(fitted):
                expected[test, action] = fitted.predict_proba(table[test]) @ fitted.classes_
            else:
                expected[test, action] = fitted.predict(table[test])
    return expected


def cross_fitted_propensities(rounds: Rounds, folds: Ints, model: BaseEstimator) -> Floats:
    table, chances = rounds.with_environment(), np.zeros((len(folds), rounds.n_actions))
    for train, test in _splits(folds):
        action = rounds.action[train]
        if np.ptp(action) == 0:
            chances[test, action[0]] = 1
            continue
        fitted = _fit(model, "propensity_model", table[train], action, rounds, train)
        chances[np.ix_(test, fitted.classes_)] = fitted.predict_proba(table[test])
    # An action that was logged had a chance, and no row can stand for more than all of them.
    return np.maximum(rounds.taken(chances), 1 / max(rounds.weights.sum(), len(folds)))


def _splits(folds: Ints) -> Iterator[tuple[Ints, Ints]]:
    for fold in range(folds.max() + 1):
        yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)


def _fit(
    model: BaseEstimator, name: str, table: Floats, target: Floats, rounds: Rounds, rows: Ints
) -> BaseEstimator:
    if (rounds.weights == 1).all():
        return clone(model).fit(table, target)
    if not has_fit_parameter(model, "sample_weight"):
        raise TypeError(
            f"sample_weight was given, but the fit of {name} ({type(model).__name__}) does not "
            "take it. Choose a model that does, or repeat the rows instead."
        )
    return clone(model).fit(table, target, sample_weight=rounds.weights[rows])
