"""Looking inside Pipelines, searches and frozen estimators."""

from collections.abc import Iterable
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def steps_of(estimator: Any) -> list[Any]:
    """The estimators that a row passes through, with searches and wrappers opened."""
    if isinstance(estimator, FrozenEstimator):
        return steps_of(estimator.estimator)
    if hasattr(estimator, "best_estimator_"):
        return steps_of(estimator.best_estimator_)
    if isinstance(estimator, Pipeline):
        active = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in active for inner in steps_of(step)]
    return [estimator]


def only_select(steps: Iterable[Any]) -> bool:
    """Whether all are fitted ShiftSelectors, which change no column's values."""
    return all(hasattr(step, "shifted_") for step in steps)
