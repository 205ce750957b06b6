"""Forecasts from a fitted estimator, and tables of their intervals."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._bounds import fit_of
from .._evaluator import SEMRobustEvaluator
from .._inputs.environments.descriptions import read_descriptions
from .._inputs.messages import listing
from .._options.seeds import draw_seed
from .._policy import SEMRobustPolicy
from .._results.fit import Fit
from .._results.forecasts import Forecasts, Question
from .._state import Description, Forecast
from ._sources import check_table, find_fitted
from ._text import decimals, with_minus

COLUMNS = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Forecaster:
    """It gives the numbers of `SEMRobustEvaluator.forecast`, for many environments at once."""

    fit: Fit
    policy: Any
    reference: Any
    seed: int

    @classmethod
    def of(cls, estimator: Any, policy: Any, reference: Any) -> Self:
        found = find_fitted(estimator, (SEMRobustEvaluator, SEMRobustPolicy))
        if policy is None:
            policy = found if isinstance(found, SEMRobustPolicy) else found.policy
        return cls(fit_of(found.bounds_), policy, reference, draw_seed(found.random_state))

    @property
    def value_label(self) -> str:
        return "Mean reward" if self.reference is None else "Lead in mean reward"

    def read(self, environments: list[dict[Any, Any]]) -> list[Description]:
        sem = self.fit.sem
        return read_descriptions(sem.schema, sem.attributes, environments, "environment")

    def forecasts(self, descriptions: Iterable[Description]) -> list[Forecast]:
        question = Question(self.policy, self.reference)
        return Forecasts(self.fit, self.seed).of(question, descriptions)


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
