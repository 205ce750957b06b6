"""Fitting a user's model to some rows of one mechanism, with each fold left out in turn."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyClassifier, DummyRegressor

from ..._numerics.rows.folds import N_FOLDS, dealing_order, signatures
from ..._numerics.rows.grouping import group_identical
from ..._options.mechanisms import weight_parameter
from ..._state import Bools, Curve, Floats, Ints
from .prediction import as_table, coded_prediction, in_units

# Rows with the same parents share a fold, so that copies cannot vouch for each other. From this
# many on, they are a level that every fold must see.
COMMON_ROWS = 20


@dataclass(frozen=True)
class Rows:
    """Rows of one action. `points` are coded parents, and `rows` the places in the sample."""

    rows: Ints
    points: Floats
    codes: Floats
    weights: Floats
    environments: Ints
    folds: Ints

    def take(self, picked: Ints | Bools) -> "Rows":
        return Rows(**{name: values[picked] for name, values in vars(self).items()})


def with_folds(rows: Rows, clusters: Ints | None, *, discrete: bool, seed: int) -> Rows:
    """Deal each environment, and each level in it, evenly over the folds. Clusters stay whole."""
    size, marks = len(rows.rows), signatures(rows.codes, rows.points, rows.weights)
    point = group_identical(list(rows.points.T), size)[1]
    common = np.bincount(point)[point] >= COMMON_ROWS
    units = np.where(common, size + np.arange(size), point)
    if clusters is not None and len(np.unique(clusters[rows.rows])) >= N_FOLDS:
        units = clusters[rows.rows]
    strata = [rows.environments, (rows.codes * discrete).astype(np.intp)]
    place = dealing_order(marks, units, strata, rows.weights, np.random.RandomState(seed))
    return replace(rows, folds=place % N_FOLDS)


def fit_model(curve: Curve, estimator: BaseEstimator, rows: Rows) -> BaseEstimator:
    if curve.labels:
        target = np.array(curve.labels)[rows.codes.astype(np.intp)]
    else:
        target = in_units(rows.codes, curve.location, curve.scale)
    if not np.ptp(rows.codes):
        estimator = DummyClassifier() if curve.labels else DummyRegressor()
    weights = {weight_parameter(estimator): rows.weights} if np.ptp(rows.weights) else {}
    # With routing on, a pipeline would refuse weights that are addressed to a step.
    with config_context(enable_metadata_routing=False):
        model = clone(estimator)
        model.fit(as_table(curve, rows.points), target, **weights)
    return model


def cross_fit(
    curve: Curve, estimator: BaseEstimator, rows: Rows
) -> tuple[tuple[BaseEstimator, ...], Floats]:
    """The model without each fold, and each row's prediction by the one that did not see it."""
    models, predicted = [], np.empty((len(rows.rows), max(len(curve.labels) - 1, 1)))
    for fold in range(N_FOLDS):
        held = rows.folds == fold
        models.append(fit_model(curve, estimator, rows.take(~held)))
        predicted[held] = coded_prediction(curve, models[-1], rows.points[held])
    return tuple(models), predicted
