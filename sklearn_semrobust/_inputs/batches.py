"""Keeping the arguments of several calls, and joining them as those of one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._state import Attributes, Batch, Ints, Outline, Sample, Schema
from .logs import FitArguments
from .messages import listing
from .roles import GROUPINGS, ROLES
from .tables import as_column, as_columns, has_names, is_table

SPREAD_ROWS = 200
# From version 3 on, a shallow copy is one that the caller's later changes do not reach.
COPIES_LAZILY = int(pd.__version__.partition(".")[0]) >= 3


def batch_of(given: FitArguments) -> Batch:
    size, vectors = len(given.frame), dict[str, pd.Series | pd.DataFrame]()
    for name, values in given.keywords.items():
        if name == "sample_weight" and np.isscalar(values):
            values = np.full(size, values)
        if values is not None:
            read = as_columns if name in GROUPINGS and is_table(values) else as_column
            vectors[name] = read(values, name, size).copy()
    X = pd.DataFrame(given.frame).copy(deep=not (COPIES_LAZILY and hasattr(given.X, "index")))
    X.index = given.X.index if isinstance(given.X, pd.DataFrame) else X.index
    return Batch(X, vectors, has_names(given.X))


def arguments_of(batch: Batch) -> FitArguments:
    X, vectors = batch.X.reset_index(drop=True), batch.vectors
    roles = {role: vectors.get(role) for role in ROLES}
    return FitArguments.of(X, vectors.get("y"), vectors.get("sample_weight"), roles)


def check_alike(batch: Batch, first: Batch) -> None:
    columns = ("column", batch.X.columns, first.X.columns)
    for kind, own, earlier in (columns, ("argument", batch.vectors, first.vectors)):
        optional = {"sample_weight"} if kind == "argument" else set()
        for names, fault in ((set(earlier) - set(own), "lacks"), (set(own) - set(earlier), "adds")):
            if names := names - optional:
                raise ValueError(
                    f"This batch {fault} the {kind} {listing(sorted(names, key=str))}. Give "
                    "partial_fit what the earlier calls had, or call fit with all the rows."
                )
    for name, earlier in first.X.dtypes.items():
        own = batch.X[name]
        if earlier.kind in "iuf" and pd.api.types.infer_dtype(own) in ("string", "mixed-integer"):
            raise ValueError(
                f"The column {name!r} holds text in this batch, and held numbers before. Convert "
                "it, as with pandas.to_numeric."
            )


def taken(batch: Batch, rows: Ints) -> Batch:
    vectors = {name: it.iloc[rows].reset_index(drop=True) for name, it in batch.vectors.items()}
    return replace(batch, X=batch.X.iloc[rows], vectors=vectors)


def joined(batches: Sequence[Batch]) -> Batch:
    """A row that comes again with its reward takes the place of the one that had none.

    It must have the same index label, and the same values in all else.
    """
    first, vectors = batches[0], {}
    for name in dict.fromkeys(name for batch in batches for name in batch.vectors):
        parts = [it.vectors.get(name, pd.Series(np.ones(len(it.X)))) for it in batches]
        vectors[name] = pd.concat(parts, ignore_index=True)
        if isinstance(parts[0], pd.Series):
            vectors[name].name = parts[0].name
    whole = replace(first, X=pd.concat([it.X[first.X.columns] for it in batches]), vectors=vectors)
    lacking = vectors["y"].isna().to_numpy()
    if not (lacking.any() and first.is_named):
        return whole
    rows = np.flatnonzero(whole.X.index.isin(whole.X.index[lacking]))
    own = taken(whole, rows)
    table = [own.X.reset_index(drop=True), *(it for k, it in own.vectors.items() if k != "y")]
    table.append(pd.Series(pd.factorize(own.X.index)[0]))
    keys = pd.util.hash_pandas_object(pd.concat(table, axis=1).astype(str), index=False)
    calls = np.repeat(np.arange(len(batches)), [len(it.X) for it in batches])[rows]
    latest = pd.Series(np.where(lacking[rows], -1, calls)).groupby(keys).transform("max")
    replaced = rows[lacking[rows] & (calls < latest.to_numpy())]
    return taken(whole, np.delete(np.arange(len(lacking)), replaced)) if len(replaced) else whole


def outline_of(schemas: Sequence[Schema], attributes: Attributes) -> Outline:
    return Outline(
        {it.name: frozenset(it.levels) for schema in schemas for it in schema.variables},
        frozenset(schemas[0].actions),
        frozenset(schemas[0].environments),
        frozenset([*(it.name for it in attributes.columns), *attributes.constants]),
    )


def exemplars_of(schema: Schema, sample: Sample) -> Ints:
    """A row of every level, and of every environment and action, and some spread over the rest."""
    size, rewarded = len(sample.weights), ~np.isnan(sample.codes[:, schema.outcome])
    cells = (sample.environments * (schema.n_actions + 1) + sample.actions + 1) * 2 + rewarded
    levels = (sample.codes[:, at] for at, it in enumerate(schema.variables) if it.discrete)
    found = [np.arange(0, size, size // SPREAD_ROWS + 1)]
    for codes in (cells, *(np.nan_to_num(it + 1).astype(np.intp) for it in levels)):
        last = np.full(codes.max() + 1, -1)
        last[codes] = np.arange(size)
        found.append(last[last >= 0])
    return np.unique(np.concatenate(found))
