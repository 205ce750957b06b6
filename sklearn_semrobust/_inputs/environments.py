"""Finding an environment by its label."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from .._state import Schema
from .columns import positions_of
from .messages import suggestion


def environment_code(schema: Schema, label: Any, parameter: str) -> int:
    if not schema.environments:
        raise ValueError(
            f"{parameter}={label!r} names an environment, but the logs have none. Name their "
            "column with SEMBoundEstimator(environment=...)."
        )
    if not isinstance(label, Hashable):
        raise TypeError(f"{parameter} must be the label of one environment; got {label!r}.")
    code = int(positions_of(pd.Series([label], dtype=object), schema.environments)[0])
    if code < 0:
        raise ValueError(
            f"{parameter}={label!r} is no environment of the logs. Add its rows, with y as NaN if "
            f"only their contexts are known, or leave {parameter} out for a new environment. "
            f"{suggestion(label, schema.environments)}"
        )
    return code
