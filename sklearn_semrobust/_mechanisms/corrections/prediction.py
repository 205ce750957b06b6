"""Evaluating a mechanism that has a nonlinear correction."""

import math
from collections import deque
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._numerics.rows.grouping import row_hashes
from ..._state import Curve, Floats, Ints, UncertainSEM

# A kernel or a polynomial makes hundreds of columns of each row.
CHUNK_ROWS = 2**14
# The share of each probability that is replaced by the level's frequency, to keep log-odds finite.
SMOOTHING = 0.01
# A search asks about the same rows again and again, in other batches and for other policies.
RECALLED_BATCHES = 4
# A batch with fewer new rows is not worth the place of an older one.
NEW_SHARE = 0.1
MOST_TABULATED = 2**16
_TABLE_OF: WeakKeyDictionary[Curve.Bend, Floats] = WeakKeyDictionary()
_ANSWERS_OF: WeakKeyDictionary[Curve.Bend, deque[tuple[pd.Index, Floats]]] = WeakKeyDictionary()


def basis_values(curve: Curve, actions: Ints, parents: Floats) -> Floats:
    """The curves as (curve, action, ...), from the parents' coded features along the first axis."""
    assert curve.mixing is not None
    points, mixing = parents.reshape(len(parents), -1), curve.mixing[actions].swapaxes(0, 1)
    result, bins = np.zeros((*mixing.shape[:2], points.shape[1])), dict[int, Ints]()
    ends = np.cumsum([it.plane.shape[1] for it in curve.basis])[:-1]
    for bend, own in zip(curve.basis, np.split(mixing, ends, axis=2), strict=True):
        if not own.any():
            continue
        grids = bend.grids or {}
        if grids and math.prod(map(len, grids.values())) <= MOST_TABULATED:
            bins |= {at: nearest(it, points[at]) for at, it in grids.items() if at not in bins}
            values = _table(curve, bend)[tuple(bins[at] for at in grids)][None]
        else:
            values = departure(curve, bend, (points[list(grids)] if grids else points).T).T
        for place, action, output in np.argwhere(own):
            result[place, action] += own[place, action, output] * values[output]
    return result.reshape(*mixing.shape[:2], *parents.shape[1:])


def nearest(grid: Floats, values: Floats) -> Ints:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


def snapped(grids: dict[int, Floats], features: Floats) -> Floats:
    """Each of the `features`, along the first axis, at its own grid's nearest point."""
    return np.array(
        [it[nearest(it, own)] for it, own in zip(grids.values(), features, strict=True)]
    )


def _table(curve: Curve, bend: Curve.Bend) -> Floats:
    """The `departure` at every point of the grids."""
    if bend not in _TABLE_OF:
        mesh = np.array(np.meshgrid(*(bend.grids or {}).values(), indexing="ij"))
        _TABLE_OF[bend] = departure(curve, bend, mesh.reshape(len(mesh), -1).T).reshape(
            mesh.shape[1:]
        )
    return _TABLE_OF[bend]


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
    common = np.zeros(linear.T.shape) if shared is None else departure(curve, shared, points)
    if own is None:
        return linear + common.T
    inside, replaced = np.clip(points, own.lower, own.upper), common.copy()
    if shared is not None and (moved := (inside != points).any(axis=1)).any():
        replaced[moved] = departure(curve, shared, inside[moved])
    return linear + (common + departure(curve, own, inside) - own.weight * replaced).T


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


def departure(curve: Curve, part: Curve.Bend, points: Floats) -> Floats:
    """``weight * model(x) - plane(x)``, with x clipped to the range of the model's rows.

    Beyond that range only the linear trend goes on.
    """
    points = np.clip(points, part.lower, part.upper)
    points = points if part.grids is None else snapped(part.grids, points.T).T
    return part.weight * _recalled(curve, part, points.T) - part.plane[0] - points @ part.plane[1:]


def _recalled(curve: Curve, part: Curve.Bend, inputs: Floats) -> Floats:
    """The model's predictions, for which it sees only the inputs that are new."""
    batches = _ANSWERS_OF.setdefault(part, deque(maxlen=RECALLED_BATCHES))
    group, keys = pd.factorize(row_hashes(inputs))
    result, left = np.empty((len(keys), part.plane.shape[1])), np.arange(len(keys))
    for known, answers in tuple(batches):
        places = known.get_indexer(keys[left])
        result[left[places >= 0]], left = answers[places[places >= 0]], left[places < 0]
    if len(left):
        first = np.empty(len(keys), dtype=np.intp)
        first[group] = np.arange(len(group))
        result[left] = _predicted(curve, part, inputs[:, first[left]].T)
        if len(left) > len(keys) * NEW_SHARE:
            batches.appendleft((pd.Index(keys), result))
    return result[group]


def _predicted(curve: Curve, part: Curve.Bend, points: Floats) -> Floats:
    if part.grids is not None:
        return part.model.predict(points)[:, None]
    if part.folds is None:
        return coded_prediction(curve, part.model, points)
    folds = part.folds[part.neighbours.kneighbors(points, return_distance=False)[:, 0]]
    predicted = np.empty((len(points), part.plane.shape[1]))
    for fold, model in enumerate(part.fold_models):
        predicted[folds == fold] = coded_prediction(curve, model, points[folds == fold])
    return predicted
