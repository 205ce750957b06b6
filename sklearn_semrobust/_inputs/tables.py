"""Turning tables and vectors of any library into plain pandas, without changing the caller's."""

import re
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils import check_array, column_or_1d

from .._state import Floats, Ints
from .columns import as_numbers
from .messages import listing, warn

PLAIN_ARROW = re.compile(r"u?int|bool|(large_)?(string|binary)|time|date|duration|decimal128")
Table = TypeVar("Table", pd.DataFrame, pd.Series)


class _Renumbered(pd.DataFrame):
    """A frame that recalls the index it came with. Frames derived from it are plain ones."""

    given_index: pd.Index | None = None


def has_names(X: Any) -> bool:
    return hasattr(X, "columns")


def is_partitioned(X: object) -> bool:
    """Whether it is one of Dask's collections, without importing Dask."""
    return hasattr(type(X), "__dask_graph__")


def as_frame(X: Any) -> pd.DataFrame:
    """A frame with a default index. The columns of an array are named x0, x1, ..."""
    if isinstance(X, pd.DataFrame):
        frame = _Renumbered(X.reset_index(drop=True))
        for place, dtype in enumerate(frame.dtypes):
            if isinstance(dtype, pd.ArrowDtype):
                frame.isetitem(place, _from_arrow(frame.iloc[:, place]))
        # A frame that was made from an array has an index that says nothing.
        if list(X.columns[:1]) != ["x0"]:
            frame.given_index = X.index
    elif is_partitioned(X):
        raise TypeError(
            "X is a Dask collection. The four estimators' fit and predict, sweep_percentiles and "
            "policy_value take a Dask DataFrame. Here, pass a sample of it, or X.compute()."
        )
    elif hasattr(X, "get_columns"):
        frame = pd.DataFrame({column.name: _from_polars(column) for column in X.get_columns()})
    elif hasattr(type(X), "collect"):
        raise TypeError("X is a lazy frame. Pass X.collect().")
    elif has_names(X) and hasattr(X, "to_pandas"):
        frame = X.to_pandas()
    else:
        if isinstance(X, list | tuple) and any(map(_holds_text, X[:1])):
            X = np.array(X, dtype=object)  # or NumPy would turn the numbers into text too
        array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
        frame = pd.DataFrame(array, columns=[f"x{i}" for i in range(array.shape[1])])
        if np.ma.is_masked(X):
            frame = frame.mask(np.ma.getmaskarray(X))
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"X has several columns named {listing(repeated)}. Rename or drop them.")
    if len(frame) == 0:
        raise ValueError("X has no rows; at least 1 sample is required.")
    return frame


def _from_polars(column: Any) -> pd.Series:
    """polars' own conversion needs pyarrow, and NumPy has no categories, zones or nesting."""
    if column.dtype.is_nested() or str(column.dtype).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values.astype("category") if hasattr(column.dtype, "categories") else values


def _from_arrow(column: pd.Series) -> pd.Series:
    """pandas cannot sort or take from Arrow's newer types, and misses the NaN among its floats."""
    kind = column.dtype.pyarrow_dtype
    name = str(getattr(kind, "value_type", kind) if hasattr(kind, "index_type") else kind)
    if PLAIN_ARROW.match(name) and "view" not in name:
        return column
    if not hasattr(kind, "index_type") and column.dtype.kind == "f":
        numbers = pd.Series(column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan))
        # On the way back, NaN becomes a gap. Arrow can compute nothing with half floats.
        return numbers.astype(float if name == "halffloat" else column.dtype).rename(column.name)
    values = pd.Series(column.array.__arrow_array__().to_pylist(), name=column.name, dtype=object)
    return values.astype("category") if hasattr(kind, "index_type") else values


def index_hint(frame: pd.DataFrame, name: Hashable) -> str | None:
    """The remedy, if a column that is missing was a level of the caller's index."""
    if isinstance(frame, _Renumbered) and name in getattr(frame.given_index, "names", ()):
        return "It is in the index of X; use X.reset_index()."
    return None


def warn_of_other_order(frame: pd.DataFrame, vectors: dict[str, Any]) -> None:
    """Rows are matched by position, while a pandas user may count on alignment."""
    index = frame.given_index if isinstance(frame, _Renumbered) else None
    for name, values in vectors.items():
        if index is None or not isinstance(values, pd.Series | pd.DataFrame):
            continue
        if not values.index.equals(index) and have_same_labels(values.index, index):
            warn(
                f"{other_order(name)} Pass {name}.loc[X.index] to match them by label, or "
                f"{name}.to_numpy() if the order is right."
            )


def have_same_labels(one: pd.Index, other: pd.Index) -> bool:
    if len(one) != len(other) or one.nlevels != other.nlevels:
        return False
    return bool(one.isin(other).all() and other.isin(one).all())


def other_order(name: str) -> str:
    return f"{name} has the index labels of X in another order, but rows are matched by position."


def _holds_text(row: Any) -> bool:
    return isinstance(row, list | tuple) and any(isinstance(cell, str) for cell in row)


def as_column(values: Any, name: str, n_rows: int) -> pd.Series:
    """One value for each row, matched by position."""
    if not isinstance(values, pd.Series):
        if isinstance(values, str) or not _is_sized(values):
            raise ValueError(f"{name} should be a 1d array of one value per row; got {values!r}.")
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        elif hasattr(getattr(values, "dtype", None), "is_nested"):
            values = _from_polars(values)
        elif type(values).__module__.startswith("pyarrow") and not has_names(values):
            values = pd.arrays.ArrowExtensionArray(values)
        elif isinstance(values, np.ma.MaskedArray):
            values = pd.Series(column_or_1d(values.data, warn=True)).mask(
                np.ma.getmaskarray(values).ravel()
            )
        elif not isinstance(values, list | pd.Index | pd.Categorical) or np.ndim(values) > 1:
            values = column_or_1d(np.asarray(values), warn=True)
    column = pd.Series(values).reset_index(drop=True)
    if len(column) != n_rows:
        raise ValueError(
            f"{name} has {len(column)} values, but X has {n_rows} rows: inconsistent numbers of "
            "samples. Give one value per row."
        )
    return _from_arrow(column) if isinstance(column.dtype, pd.ArrowDtype) else column


def is_table(values: Any) -> bool:
    """Whether it has several columns. A list of tuples is one column of labels."""
    if has_names(values):
        return len(values.columns) > 1
    shape: tuple[int, ...] = getattr(values, "shape", ())
    return len(shape) == 2 and shape[1] > 1


def as_columns(values: Any, name: str, n_rows: int) -> pd.DataFrame:
    """As `as_column`, for a table. The columns of an array are named name0, name1, ..."""
    table = pd.DataFrame(as_frame(values))
    as_column(table.iloc[:, 0], name, n_rows)
    if has_names(values):
        return table
    return table.infer_objects().set_axis([f"{name}{i}" for i in range(table.shape[1])], axis=1)


def _is_sized(values: Any) -> bool:
    foreign = type(values).__module__.startswith(("pyarrow", "polars"))
    return hasattr(values, "__len__") if foreign else np.ndim(np.asarray(values, dtype=object)) > 0


def as_weights(sample_weight: Any, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = as_numbers(as_column(sample_weight, "sample_weight", n_rows))
    if weights is None:
        raise ValueError("sample_weight holds text or other objects. Convert it to numbers.")
    if n_bad := (~np.isfinite(weights) | (weights < 0)).sum():
        raise ValueError(
            f"sample_weight must be finite and not negative, but is not so in {n_bad} rows."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
    return weights


def rows_of(table: Table, rows: Ints) -> Table:
    """Numbered from 0. pandas 3 copies a whole table lazily."""
    whole = np.array_equal(rows, np.arange(len(table)))
    return (table if whole else table.iloc[rows]).reset_index(drop=True)
