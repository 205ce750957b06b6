"""Evaluating a mechanism that has a nonlinear correction."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._state import Curve, Floats, Schema, UncertainSEM

# A kernel or a polynomial makes hundreds of columns of each row.
CHUNK_ROWS = 2**14
# The share of each probability that is replaced by the level's frequency, to keep log-odds finite.
SMOOTHING = 0.01


def corrected_predictor(
    sem: UncertainSEM, index: int, source: int, action: int, parents: Floats, linear: Floats
) -> Floats:
    """A variable's coded mean or log-odds, as outputs by rows, as in the environment `source`.

    It is ``linear + shared(x) + own(z) - own.weight * shared(z)``, where `shared` and `own` are the
    corrections of all environments and of this one, and z is x clipped to the rows of `own`.

    `source` is -1 for the nominal mechanism, and `action` 0 unless it intervenes. `parents` are
    coded features by rows, not centred, and `linear` is what the coefficients make of them.
    """
    curve = sem.fits[index].curve
    assert curve is not None
    points, shared = parents.T, curve.bends.get((-1, action))
    own = curve.bends.get((source, action)) if source >= 0 else None
    common = np.zeros(linear.T.shape) if shared is None else _departure(curve, shared, points)
    if own is None:
        return linear + common.T
    inside, replaced = np.clip(points, own.lower, own.upper), common.copy()
    if shared is not None and (moved := (inside != points).any(axis=1)).any():
        replaced[moved] = _departure(curve, shared, inside[moved])
    return linear + (common + _departure(curve, own, inside) - own.weight * replaced).T


def in_units(coded: Floats, location: Floats | float, scale: Floats | float) -> Floats:
    """A zero must come back as zero: a model may take its root, or refuse what is negative."""
    values = location + scale * coded
    values[np.abs(values) < 1e-14 * np.abs(location)] = 0
    return values


def as_table(curve: Curve, points: Floats) -> pd.DataFrame:
    """Coded parents, as rows by features, in the user's names and units."""
    values = in_units(points, curve.locations, curve.scales)
    return pd.DataFrame(values, columns=list(curve.columns), copy=False)


def coded_prediction(curve: Curve, model: BaseEstimator, points: Floats) -> Floats:
    """One model's coded mean or log-odds, as rows by outputs."""
    result = np.empty((len(points), max(len(curve.labels) - 1, 1)))
    for start in range(0, len(points), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        table = as_table(curve, points[rows])
        if not curve.labels:
            result[rows, 0] = (np.ravel(model.predict(table)) - curve.location) / curve.scale
            continue
        chances = np.tile(SMOOTHING * curve.frequencies, (len(table), 1))
        seen = [curve.labels.index(label) for label in model.classes_]
        chances[:, seen] += (1 - SMOOTHING) * np.asarray(model.predict_proba(table))
        result[rows] = np.log(chances[:, 1:] / chances[:, :1])
    if not np.isfinite(result).all():
        raise ValueError(f"{model!r} predicted values that are not finite.")
    return result


def models_table(schema: Schema, curves: list[Curve | None]) -> pd.DataFrame:
    """One row for each model in use."""
    rows = [
        (
            variable.name,
            schema.actions[action] if variable.intervened else None,
            schema.environments[source] if source >= 0 else None,
            part.model,
            part.weight,
        )
        for variable, curve in zip(schema.variables, curves, strict=True)
        for (source, action), part in sorted(curve.bends.items() if curve else ())
    ]
    # An ensemble is a sequence, which pandas would unpack.
    cells = np.empty((len(rows), 5), dtype=object)
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            cells[row, column] = value
    table = pd.DataFrame(cells, dtype=object)
    table.columns = ["variable", "action", "environment", "model", "weight"]
    return table.astype({"weight": float})


def _departure(curve: Curve, part: Curve.Bend, points: Floats) -> Floats:
    """``weight * model(x) - plane(x)``, with x clipped to the range of the model's rows.

    Beyond that range only the linear trend goes on.
    """
    points = np.clip(points, part.lower, part.upper)
    if part.folds is None or not len(points):
        predicted = coded_prediction(curve, part.model, points)
    else:
        folds = part.folds[part.neighbours.kneighbors(points, return_distance=False)[:, 0]]
        predicted = np.empty((len(points), part.plane.shape[1]))
        for fold, model in enumerate(part.fold_models):
            predicted[folds == fold] = coded_prediction(curve, model, points[folds == fold])
    return part.weight * predicted - part.plane[0] - points @ part.plane[1:]
