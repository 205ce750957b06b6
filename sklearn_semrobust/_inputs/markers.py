"""The marker columns in which a selector's finding travels down a Pipeline."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .columns import as_numbers
from .messages import listing

SUFFIX = "__shifted"


def marker_name(variable: Hashable) -> str:
    return f"{variable}{SUFFIX}"


def is_marker(column: Hashable) -> bool:
    return isinstance(column, str) and column.endswith(SUFFIX)


def read_markers(frame: pd.DataFrame, variables: list[Hashable]) -> list[Hashable] | None:
    """The variables marked as shifted, or None if there are no markers."""
    found = [column for column in frame.columns if is_marker(column)]
    if not found:
        return None
    unmarked = [name for name in variables if marker_name(name) not in found]
    if unmarked:
        raise ValueError(
            f"X has a ShiftSelector's marker columns, but none for {listing(unmarked)}. Give the "
            "selector the same graph and roles, and let no later step rename or drop columns."
        )
    flags = np.array([as_numbers(frame[marker_name(name)]) for name in variables], dtype=float)
    boolean = all(infer_dtype(frame[column]) in ("boolean", "integer") for column in found)
    # A scaler turns every constant column into zeros, which would read as "nothing shifts".
    intact = boolean or flags.any()
    if not (intact and np.isin(flags, (0, 1)).all() and (flags == flags[:, :1]).all()):
        raise ValueError(
            f"The marker columns {listing(found)} are no longer constant booleans. Put the "
            "ShiftSelector after every scaler or imputer, right before this estimator."
        )
    return [name for name, flag in zip(variables, flags[:, 0], strict=True) if flag]
