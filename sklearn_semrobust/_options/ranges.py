"""Reading the ranges that variables must keep.

The rules for users are in doc/api_inputs.rst.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._inputs.encoding import variable_index
from .._state import Sample, Schema


def read_value_ranges(ranges: Any, schema: Schema) -> dict[int, tuple[float, float]]:
    """Each stated range, coded. An open end is infinite."""
    if ranges is None:
        return {}
    if not isinstance(ranges, Mapping):
        raise TypeError(f"value_ranges must be a dict of (lower, upper) pairs; got {ranges!r}.")
    coded = {}
    for name, ends in ranges.items():
        index = variable_index(schema, name, "value_ranges")
        variable = schema.variables[index]
        if variable.width != 1:
            raise ValueError(
                f"value_ranges names {name!r}, which is categorical and so has no range. Bound "
                "its log-odds in known_bounds instead."
            )
        low, high = read_ends("value_ranges", name, ends)
        location, scale = variable.location, variable.scale
        coded[index] = (low - location) / scale, (high - location) / scale
    return coded


def origins(schema: Schema, sample: Sample, center: str | None) -> dict[int, float]:
    """The coded zero of each continuous variable, for the published non-negativity.

    The paper scales every variable to start at zero, so this is its lowest logged value. With
    `center=None` the user's own zero is the origin, if that is lower.
    """
    zeros = {}
    for index, variable in enumerate(schema.variables):
        if not variable.discrete:
            own = -variable.location / variable.scale if center is None else np.inf
            zeros[index] = float(min(np.nanmin(sample.codes[:, index]), own))
    return zeros


def read_ends(parameter: str, name: Any, ends: Any) -> tuple[float, float]:
    if np.ndim(ends) == 1 and len(ends) == 2:
        low, high = ends
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if isinstance(low, Real) and isinstance(high, Real) and float(low) <= float(high):
            return float(low), float(high)
    raise ValueError(
        f"The range of {name!r} in {parameter} must be a (lower, upper) pair of numbers in order, "
        f"with None for an open end; got {ends!r}."
    )
