"""Finding what to plot in an estimator or a table, forecasts included."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._bounds import SEMBoundEstimator, fits_of
from .._evaluator import SEMRobustEvaluator
from .._inputs.environments.descriptions import read_descriptions
from .._inputs.messages import listing
from .._options.seeds import draw_seed
from .._options.wrappers import steps_of
from .._policy import SEMRobustPolicy
from .._results.fit import Fits
from .._results.forecasts import Question, forecasts_in
from .._state import Description, Forecast
from ._text import decimals, with_minus

WITH_BOUNDS = (SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy)
COLUMNS = ["estimate", "lower", "upper"]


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


@dataclass(frozen=True)
class Forecaster:
    """It gives the numbers of `SEMRobustEvaluator.forecast`, for many environments at once."""

    fits: Fits
    policy: Any
    reference: Any
    seed: int

    @classmethod
    def of(cls, estimator: Any, policy: Any, reference: Any) -> Self:
        found = find_fitted(estimator, (SEMRobustEvaluator, SEMRobustPolicy))
        if policy is None:
            policy = found if isinstance(found, SEMRobustPolicy) else found.policy
        return cls(fits_of(found.bounds_), policy, reference, draw_seed(found.random_state))

    @property
    def value_label(self) -> str:
        return "Mean reward" if self.reference is None else "Lead in mean reward"

    def read(self, environments: list[dict[Any, Any]]) -> list[Description]:
        sem = self.fits[0].sem
        return read_descriptions(sem.schema, sem.attributes, environments, "environment")

    def forecasts(self, descriptions: Iterable[Description]) -> list[Forecast]:
        question = Question(self.policy, self.reference)
        return forecasts_in(self.fits, question, list(descriptions), self.seed)


def interval_table(forecasts: Iterable[Forecast], index: pd.Index, level: float) -> pd.DataFrame:
    return pd.DataFrame([(it.mean, *it.interval(level)) for it in forecasts], index, COLUMNS)


def checked_intervals(table: Any) -> pd.DataFrame:
    check_table("table", table, COLUMNS, "that of from_estimator")
    table = table[COLUMNS].apply(pd.to_numeric, errors="coerce").astype(float)
    if (faulty := ~np.isfinite(table).all(axis=1) | (table["lower"] > table["upper"])).any():
        raise ValueError(
            f"The rows {listing(table.index[faulty])} of table need finite figures, with lower "
            "at most upper."
        )
    return table


def checked_forecasts(name: str, forecasts: Any, key: str) -> dict[Any, Forecast]:
    found = dict(forecasts.items()) if isinstance(forecasts, Mapping | pd.Series) else {}
    if not found or not all(isinstance(it, Forecast) for it in found.values()):
        raise TypeError(
            f"{name} must be a dict with a Forecast for each {key}. Get them from "
            "SEMRobustEvaluator.forecast."
        )
    return found


def summary(forecast: Forecast, level: float) -> str:
    (low, high), mean = forecast.interval(level), forecast.mean
    form = f"z.{decimals(high - low or abs(mean), 2)}f"
    return with_minus(f"{mean:{form}}, from {low:{form}} to {high:{form}}")
