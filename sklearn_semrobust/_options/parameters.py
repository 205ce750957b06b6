"""Checking the parameters with which an estimator bounds, solves and learns."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._inputs.messages import check_count, check_number, check_option, listing, warn
from .._solvers import SOLVERS, Settings

# Each one's default and least value.
TWO_STAGE_PARAMETERS = {"subsample": (100, 1), "breakpoints": (4, 4)}
DEFAULT_PERCENTILES = {"box": 100, "hull": 100, "ellipsoid": 90}
JOINT_ONLY = ("capacity", "max_depth", "reference")


def check_solver_parameters(estimator: Any) -> None:
    check_option("method", estimator.method, ("joint", "two-stage"))
    check_option("solver", estimator.solver, tuple(SOLVERS))
    if not isinstance(estimator.solver_options, Mapping | None):
        raise TypeError(f"solver_options must be a dict; got {estimator.solver_options!r}.")
    if estimator.time_limit is not None and estimator.time_limit != np.inf:
        check_number("time_limit", estimator.time_limit, 0, np.inf, closed=False)
    check_random_state(estimator.random_state)
    for name, (default, least) in TWO_STAGE_PARAMETERS.items():
        value = getattr(estimator, name)
        check_count(name, value, least)
        if value != default and estimator.method == "joint":
            warn(f"{name} is used only with method='two-stage'.")


def check_learning_parameters(estimator: Any) -> None:
    if estimator.max_depth is not None:
        check_count("max_depth", estimator.max_depth, 1)
    given = [name for name in JOINT_ONLY if getattr(estimator, name) is not None]
    if given and estimator.method != "joint":
        raise ValueError(f"The published method has no {listing(given)}. Set method='joint'.")


def check_set_parameters(bounds: Any) -> None:
    check_option("center", bounds.center, ("mean", "min", None))
    check_option("pooling", bounds.pooling, ("partial", None))
    check_option("uncertainty_set", bounds.uncertainty_set, tuple(DEFAULT_PERCENTILES))
    if bounds.uncertainty_set == "ellipsoid":
        check_law_options(bounds, "The ellipsoid")
    elif bounds.target is not None:
        raise ValueError(
            f"The {bounds.uncertainty_set} spans all the environments, and cannot be about the "
            f"target {bounds.target!r}. Set uncertainty_set='ellipsoid', or leave target out."
        )
    if bounds.uncertainty_set == "hull" and bounds.value_ranges is not None:
        raise ValueError(
            "value_ranges cut the corners off a box, and the hull has only mechanisms that "
            "were seen. Leave them out, or set uncertainty_set='box'."
        )
    if bounds.uncertainty_set == "box" and bounds.mechanisms is not None:
        raise ValueError(
            "A box is made of linear coefficients, which the models in `mechanisms` lack. Set "
            "uncertainty_set='hull', or leave them out."
        )


def check_law_options(bounds: Any, subject: str) -> None:
    """The law comes from the logs alone, so refuse what it would have to ignore."""
    unusable = ["known_bounds", "value_ranges", "mechanisms"]
    if given := [name for name in unusable if getattr(bounds, name) is not None]:
        kind = "hull" if "mechanisms" in given else "box"
        raise ValueError(
            f"{subject} follows the law of linear and logistic mechanisms that the logs give, "
            f"which has no place for {listing(given)}. Fit without them, or evaluate worst cases "
            f"with uncertainty_set={kind!r}."
        )
    if bounds.pooling is None:
        raise ValueError(
            f"{subject} takes the environments as draws from one law, which pools them. Set "
            "pooling='partial'."
        )


def read_percentile(name: str, percentile: Any, uncertainty_set: str) -> float:
    if isinstance(percentile, str) and percentile == "auto":
        return DEFAULT_PERCENTILES[uncertainty_set]
    check_number(name, percentile, 0, 100, closed=True)
    if percentile == 100 and uncertainty_set == "ellipsoid":
        raise ValueError(
            f"{name} must be below 100 for the ellipsoid, since no floor holds in every new "
            "environment. At 90, one in 20 does worse, and at 98, one in 100."
        )
    return percentile


def draw_seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


def solver_settings(estimator: Any, *, thorough: bool = True) -> Settings:
    seed = draw_seed(estimator.random_state)
    deadline = time.monotonic() + (estimator.time_limit or np.inf)
    return Settings(estimator.solver, estimator.solver_options or {}, seed, deadline, thorough)
