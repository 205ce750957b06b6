"""Finding the columns that are constant within every environment."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._state import Attribute, Attributes, Ints, Sample, Schema, Timeline
from ..columns import MISSING, TIME_KINDS, as_numbers, factorize, gaps_in, is_category
from ..gaps import with_gap_level
from ..logs import Logs
from ..messages import one_or_several
from ..structure import Structure
from .times import as_times, read_timeline

PROBED_ROWS = 2000
# What a column of lists, complex numbers and the like may raise.
UNREADABLE = TypeError, ValueError, NotImplementedError, OverflowError


def read_attributes(
    logs: Logs, structure: Structure, schema: Schema, sample: Sample, categorical: Any
) -> Attributes:
    """The environment's own columns come first, and then the others by name."""
    keys, environments = tuple(logs.environment_names), sample.environments
    time = None if logs.time is None else _read_time(logs.time, environments, schema, keys)
    if len(schema.environments) < 2:
        return Attributes(keys=keys)
    timed = [] if time is None else [time.name]
    columns, constants = [], {}
    if logs.environment_columns is not None:
        own = logs.environment_columns.iloc[_a_row_of_each(environments)]
        columns = [_as_category(own[name]) for name in keys if name not in timed]

    is_discrete = {it.name: it.discrete for it in schema.variables if it.gaps_of is None}
    declared = [] if categorical is None else one_or_several(categorical)
    barred = {*keys, *timed, *structure.after_action}
    for name in sorted(set(logs.columns.columns) - barred, key=lambda it: (str(it), repr(it))):
        with suppress(*UNREADABLE):
            values = _by_environment(logs.columns[name], environments, name not in is_discrete)
            discrete = is_discrete.get(name, True if name in declared else None)
            if values is not None and values.nunique(dropna=False) == 1:
                constants[name] = values.tolist()[0]
            elif values is not None and (attribute := as_attribute(values, discrete)) is not None:
                columns.append(attribute)
    return Attributes(tuple(columns), time, keys, constants)


def _a_row_of_each(environments: Ints) -> Ints:
    rows = np.zeros(environments.max() + 1, dtype=np.intp)
    rows[environments] = np.arange(len(environments))
    return rows


def _telling_rows(codes: Ints, environments: Ints) -> Ints:
    """A row of each environment, which has a value if any of its rows does."""
    rows, known = _a_row_of_each(environments), np.flatnonzero(codes >= 0)
    rows[environments[known]] = known
    return rows


def _by_environment(column: pd.Series, environments: Ints, may_lack: bool) -> pd.Series | None:
    """Each environment's value, if it has only one. If it `may_lack`, some rows need not say it."""
    n_rows = len(column)
    probed = np.r_[: min(n_rows, PROBED_ROWS), : n_rows : n_rows // PROBED_ROWS + 1]
    for part, within in (column.iloc[probed], environments[probed]), (column, environments):
        codes = pd.factorize(part)[0]
        rows = _telling_rows(codes, within)
        differs = codes != codes[rows][within]
        if (differs & (codes >= 0) if may_lack else differs).any():
            return None
    # Scattered notes, or a flag that is blank unless it is set, agree without describing anything.
    if differs.any() and (codes.max() < 1 or (codes >= 0).sum() == (codes[rows] >= 0).sum()):
        return None
    return column.iloc[rows]


def as_attribute(values: pd.Series, discrete: bool | None) -> Attribute | None:
    """Unless it is known to be `discrete` or not, its type and values decide."""
    if discrete or (discrete is None and is_category(values)):
        return _as_category(values)
    if (numbers := as_numbers(values)) is not None:
        if np.isinf(numbers).any():
            return None
        if discrete is False or values.nunique() > 2:
            return Attribute(values.name, numbers)
    codes, labels = factorize(values, values.name)
    if len(labels) > 1 and infer_dtype(labels) in TIME_KINDS:
        times, is_date, _ = as_times(labels)
        if not np.isnan(times).any():
            return Attribute(values.name, np.append(times, np.nan)[codes], is_date=is_date)
    return _as_category(values)


def _as_category(values: pd.Series) -> Attribute:
    codes, levels = factorize(values, values.name)
    positions = np.where(codes < 0, np.nan, codes)
    if (codes < 0).any():
        positions, levels = with_gap_level(positions, levels or (MISSING,))
    return Attribute(values.name, positions, levels)


def _read_time(
    column: pd.Series, environments: Ints, schema: Schema, keys: tuple[Hashable, ...]
) -> Timeline:
    if gaps := np.count_nonzero(gaps_in(column)):
        raise ValueError(
            f"The time {column.name!r} is missing in {gaps} rows. Fill it in, or remove those rows."
        )
    codes, rows = factorize(column, column.name)[0], _a_row_of_each(environments)
    if (differs := codes != codes[rows][environments]).any():
        raise ValueError(time_varies(column.name, keys, schema, environments[differs.argmax()]))
    return read_timeline(column.iloc[rows])


def time_varies(name: Hashable, keys: tuple[Hashable, ...], schema: Schema, code: int) -> str:
    return (
        f"The time {name!r} varies within the environment {schema.environments[code]!r}, but each "
        f"environment must have one time. Set environment={[*keys, name]!r}, or round the time "
        "to the environments' periods."
    )
