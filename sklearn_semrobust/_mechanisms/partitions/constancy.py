"""Checking on all the rows what the sample found constant within every environment."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..._inputs.columns import positions_of
from ..._inputs.environments.attributes import UNREADABLE, as_attribute, time_varies
from ..._inputs.roles import Names, role_columns
from ..._state import Attributes, Schema
from .passes import Rows
from .sampling import Sampled

# For each column that can be read, some of its distinct values, indexed by their environments.
Shown = dict[Hashable, pd.Series]
# A gap and two values settle whether an environment has one value.
MOST_SHOWN = 3


def confirmed_attributes(
    sampled: Sampled | None, schema: Schema, attributes: Attributes
) -> Attributes:
    """Those of the sample that no row refutes. A time that varies is an error."""
    keys, time = attributes.keys, attributes.time
    doubted = [it.name for it in attributes.columns if it.name not in keys]
    timed = [] if time is None or time.name in keys else [time.name]
    if sampled is None or sampled.complete or not (doubted or timed):
        return attributes
    names = sampled.names
    partitions = sampled.partitions.narrowed([*doubted, *role_columns(names, sampled.given.frame)])
    shown = partitions.gather(partial(_shown, names, schema.environments, doubted, timed), _joined)
    assert shown is not None
    for name in timed:
        if (repeated := shown[name].index.duplicated()).any():
            raise ValueError(time_varies(name, keys, schema, shown[name].index[repeated][0]))
    columns = []
    for column in attributes.columns:
        if column.name in keys:
            columns.append(column)
        elif (values := shown.get(column.name)) is not None:
            values = values if column.name in schema.names else values.dropna()
            if values.index.is_unique:
                # The sample may have had only an environment's gaps.
                values = values.reindex(range(len(schema.environments))).rename(column.name)
                columns += filter(None, [as_attribute(values, bool(column.levels))])
    return replace(attributes, columns=tuple(columns))


def _shown(
    names: Names,
    labels: tuple[Any, ...],
    doubted: list[Hashable],
    timed: list[Hashable],
    rows: Rows,
    number: int,
) -> Shown:
    environments = positions_of(rows.role("environment", names), labels)
    shown = {name: _distinct(rows.role("time", names), environments) for name in timed}
    for name in doubted:
        with suppress(*UNREADABLE):
            shown[name] = _distinct(rows.frame[name], environments)
    return shown


def _distinct(column: pd.Series, environments: Any) -> pd.Series:
    pairs = pd.DataFrame({"environment": environments, "value": pd.factorize(column)[0]})
    rows = pairs.drop_duplicates().groupby("environment").head(MOST_SHOWN)
    # As objects, since each partition may have categories of its own.
    return column.iloc[rows.index].astype(object).set_axis(rows["environment"].to_numpy())


def _joined(first: Shown, second: Shown) -> Shown:
    both = {name: pd.concat([it, second[name]]) for name, it in first.items() if name in second}
    return {name: _distinct(it, it.index) for name, it in both.items()}
