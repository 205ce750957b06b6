"""Checking the parameters with which an estimator solves and learns."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ._inputs.messages import check_count, check_number, check_option, listing
from ._solvers import SOLVERS, Settings

# Each one's default and least value.
TWO_STAGE_PARAMETERS = {"subsample": (100, 1), "breakpoints": (4, 4)}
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
            warnings.warn(f"{name} is used only with method='two-stage'.", stacklevel=3)


def check_learning_parameters(estimator: Any) -> None:
    if estimator.max_depth is not None:
        check_count("max_depth", estimator.max_depth, 1)
    given = [name for name in JOINT_ONLY if getattr(estimator, name) is not None]
    if given and estimator.method != "joint":
        raise ValueError(f"The published method has no {listing(given)}. Set method='joint'.")


def draw_seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


def solver_settings(estimator: Any, *, thorough: bool = True) -> Settings:
    seed = draw_seed(estimator.random_state)
    deadline = time.monotonic() + (estimator.time_limit or np.inf)
    return Settings(estimator.solver, estimator.solver_options or {}, seed, deadline, thorough)
