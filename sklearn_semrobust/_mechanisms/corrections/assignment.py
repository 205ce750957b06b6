"""The estimator for each action of a variable: the user's, or the one that DoWhy picks."""

import numpy as np
from joblib import parallel_config
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from ..._numerics.rows.folds import N_FOLDS
from ..._options.mechanisms import is_boosting
from ..._options.seeds import global_seed, seeded
from ..._state import Sample, Schema
from .cross_fitting import Rows
from .fitting import FEWEST_ROWS, action_rows

MOST_COMPARED_ROWS = 5000


def assign(
    schema: Schema, sample: Sample, index: int, model: BaseEstimator, seed: int
) -> list[BaseEstimator | None]:
    """None stands for our own linear mechanism."""
    variable = schema.variables[index]
    if is_boosting(model):
        return [model]
    if not isinstance(model, str):
        return [seeded(model, seed)] * (schema.n_actions if variable.intervened else 1)
    picks = [_pick(rows, variable.discrete, seed) for rows in action_rows(schema, sample, index)]
    return [None if pick is None else seeded(pick, seed) for pick in picks]


def _pick(rows: Rows, discrete: bool, seed: int) -> BaseEstimator | None:
    try:
        from dowhy.gcm.auto import AssignmentQuality, select_model
    except ImportError as error:
        raise ImportError(
            "mechanisms='auto' needs DoWhy: run `pip install dowhy`, with a Python below 3.14. "
            "Or give a scikit-learn estimator."
        ) from error
    rows = rows.take(np.random.default_rng(seed).permutation(len(rows.rows))[:MOST_COMPARED_ROWS])
    if discrete:  # DoWhy's comparison fails unless every fold has every level
        levels = rows.codes.astype(np.intp)
        rows = rows.take(np.bincount(levels)[levels] >= N_FOLDS)
    if len(rows.rows) < FEWEST_ROWS or not np.ptp(rows.codes):
        return None
    target = rows.codes.astype(str) if discrete else rows.codes
    # DoWhy would otherwise start a process on every core.
    with global_seed(seed), parallel_config(backend="sequential"):
        model = select_model(rows.points, target, AssignmentQuality.GOOD)[0].sklearn_model
    if isinstance(model, LinearRegression | LogisticRegression):
        return None
    # It was compared on standardised parents, and will be fitted in the user's units.
    if isinstance(model, Pipeline):
        return Pipeline([("standardscaler", StandardScaler()), *model.steps])
    return model
