"""The boosted trees of ``mechanisms="boosting"``, whose number and features held-out folds choose.

A first cross-fit on some rows says whether there is a curve, and which features it needs. The
second has only those. It is less noisy, and a search meets few new inputs to ask it about.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator

from ..._state import Curve, Floats, Ints
from .cross_fitting import Rows
from .prediction import snapped

N_BINS = 128
# The rows of the first cross-fit, and of the permutations in it. The entries of any later table.
SCREENED_ROWS, PERMUTED_ROWS, MOST_ENTRIES = 36_000, 6000, 300_000
LEAF_ROWS = 30
SETTINGS = {
    "learning_rate": 0.15,
    "max_leaf_nodes": 6,
    "min_samples_leaf": LEAF_ROWS,
    "l2_regularization": 10.0,
}
MOST_TREES, PATIENCE = 200, 8
# A feature stays if its permutation importance is this share of the largest, or so many errors.
LEAST_IMPORTANCE, CLEAR = 0.1, 3.0
Fold = tuple[BaseEstimator, Rows]


class Booster:
    """The `points` stand in an order that says nothing of them.

    Each fit gets `Rows` with their places among the points, and its target as their codes.
    """

    def __init__(self, points: Floats, seed: int) -> None:
        # scikit-learn would find the bins anew in each fit, and slowly if it has weights.
        self.grids, self.seed = dict[int, Floats](), seed
        for column, values in enumerate(points[_evenly(len(points), SCREENED_ROWS)].T):
            if len(grid := np.unique(values)) > N_BINS:
                grid = np.unique(np.quantile(values, (np.arange(N_BINS) + 0.5) / N_BINS))
            self.grids[column] = grid
        self.points = snapped(self.grids, points.T).T

    def fit(
        self, rows: Rows, is_clear: Callable[[Floats, Ints], bool]
    ) -> tuple[Curve.Bend, Floats] | None:
        """The model, with no plane yet, and each row's prediction without its fold.

        `is_clear` judges the products of weight, target and prediction at some places.
        """
        rows = replace(rows, weights=rows.weights / rows.weights.mean())
        few = rows.take(_evenly(len(rows.rows), SCREENED_ROWS))
        folds, scores = list[Fold](), list[Floats]()
        for model, held in self._folds(replace(few, points=self.points[few.rows]), SCREENED_ROWS):
            folds.append((model, held))
            scores.append(held.weights * held.codes * _centred(model, held))
            if np.concatenate(scores).sum() <= 0:  # a real curve would have shown by now
                return None
        places = [held.rows for _, held in folds]
        if not folds or not is_clear(np.concatenate(scores), np.concatenate(places)):
            return None
        losses = np.hstack([self._importance(*it) for it in folds])
        importance, errors = losses.sum(axis=1), np.linalg.norm(losses, axis=1)
        least = np.minimum(LEAST_IMPORTANCE * importance.max(), CLEAR * errors)
        used = np.flatnonzero((importance > least) | (importance == importance.max()))
        rows = replace(rows, points=self.points[np.ix_(rows.rows, used)])
        most, predicted = (
            max(MOST_ENTRIES // max(len(used), 5), SCREENED_ROWS),
            np.zeros(len(self.points)),
        )
        if len(used) < len(self.grids) or len(few.rows) < len(rows.rows):
            folds = list(self._folds(rows, most))
        for model, held in folds:
            predicted[held.rows] = model.predict(held.points)
        seen = rows.take(_evenly(len(rows.rows), most))
        count = round(np.mean([model.n_iter_ for model, _ in folds]))
        model = self._model(max_iter=count, early_stopping=False)
        model.fit(seen.points, seen.codes, seen.weights)
        ends = rows.points.min(axis=0), rows.points.max(axis=0)
        grids = {column: self.grids[column] for column in used.tolist()}
        bend = Curve.Bend(model, 1.0, np.zeros((1 + len(used), 1)), *ends, grids=grids)
        return bend, predicted[rows.rows]

    def _folds(self, rows: Rows, most: int) -> Iterator[Fold]:
        for held in (rows.folds == fold for fold in np.unique(rows.folds)):
            if (~held).sum() < 2 * LEAF_ROWS:
                continue
            seen = rows.take(np.flatnonzero(~held)[_evenly((~held).sum(), most)])
            tried = rows.take(np.flatnonzero(held)[_evenly(held.sum(), most // 3)])
            model = self._model(max_iter=MOST_TREES, early_stopping=True, n_iter_no_change=PATIENCE)
            stopping = {
                "X_val": tried.points,
                "y_val": tried.codes,
                "sample_weight_val": tried.weights,
            }
            with config_context(enable_metadata_routing=False):
                model.fit(seen.points, seen.codes, seen.weights, **stopping)
            yield model, rows.take(held)

    def _importance(self, model: BaseEstimator, held: Rows) -> Floats:
        """What each row's score loses when a feature is shuffled, as features by rows."""
        held = held.take(_evenly(len(held.rows), PERMUTED_ROWS // 3))
        size, order = len(self.grids), np.random.default_rng(self.seed).permutation(len(held.rows))
        points = np.tile(held.points, (1 + size, 1, 1))
        points[1 + np.arange(size), :, np.arange(size)] = held.points[order].T
        predicted = model.predict(points.reshape(-1, size)).reshape(1 + size, -1)
        return (predicted[0] - predicted[1:]) * held.weights * held.codes

    def _model(self, **settings: object) -> BaseEstimator:
        from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import

        return HistGradientBoostingRegressor(**SETTINGS, **settings, random_state=self.seed)


def _centred(model: BaseEstimator, rows: Rows) -> Floats:
    predicted = model.predict(rows.points)
    return predicted - np.average(predicted, weights=rows.weights)


def _evenly(count: int, most: int) -> Ints:
    return np.arange(min(count, most)) * count // min(count, most)
