"""Finding what to plot in an estimator or a table."""

from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._bounds import SEMBoundEstimator
from .._evaluator import SEMRobustEvaluator
from .._inputs.messages import listing
from .._options.wrappers import steps_of
from .._policy import SEMRobustPolicy

WITH_BOUNDS = (SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy)


def find_fitted(estimator: Any, kinds: tuple[type, ...]) -> Any:
    """The last estimator of these kinds, inside any Pipelines, searches and frozen wrappers."""
    for part in reversed(steps_of(estimator)):
        if isinstance(part, kinds):
            check_is_fitted(part)
            return part
        if hasattr(part, "refit"):
            check_is_fitted(part)
            raise ValueError("This search kept no best estimator to plot. Fit it with refit=True.")
    raise TypeError(
        f"This plot needs a fitted {' or '.join(kind.__name__ for kind in kinds)}, alone or in a "
        f"Pipeline or search; got {type(estimator).__name__}, which holds none."
    )


def bounds_of(
    estimator: SEMBoundEstimator | SEMRobustEvaluator | SEMRobustPolicy,
) -> SEMBoundEstimator:
    if isinstance(estimator, SEMBoundEstimator):
        return estimator
    return find_fitted(estimator.bounds_, (SEMBoundEstimator,))


def check_table(name: str, table: Any, columns: list[str], source: str) -> None:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"{name} must be a DataFrame like {source}; got {type(table).__name__}. For an "
            "estimator, use from_estimator."
        )
    if missing := [column for column in columns if column not in table]:
        raise ValueError(f"{name} lacks the columns {listing(missing)}. Give one like {source}.")
    if table.empty:
        raise ValueError(f"{name} has no rows, so there is nothing to plot.")
