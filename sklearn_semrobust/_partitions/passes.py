"""Running a function on each partition, on whatever scheduler is active."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._inputs.logs import Given, require_target
from .._inputs.messages import held_warnings, listing
from .._inputs.tables import as_frame, as_weights, is_partitioned
from .._state import Floats

Result = TypeVar("Result")
# How many results one task combines.
FAN_IN = 8


@dataclass(frozen=True)
class Rows:
    """Some rows of `X`, and of the `vectors` beside it, which always include the weights."""

    frame: pd.DataFrame
    vectors: pd.DataFrame

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.frame.iloc[rows], self.vectors.iloc[rows])

    def then(self, other: "Rows") -> "Rows":
        return Rows(_stacked(self.frame, other.frame), _stacked(self.vectors, other.vectors))

    def role(self, role: str, names: Mapping[str, Hashable]) -> pd.Series | None:
        name = names.get(role)
        column = self.frame.get(name) if isinstance(name, Hashable) and name is not None else None
        return self.vectors.get(role, column)

    @property
    def weights(self) -> Floats:
        return self.vectors["sample_weight"].to_numpy()

    def as_given(self, like: Given, weights: Floats | None) -> Given:
        frame, vectors = self.frame.reset_index(drop=True), self.vectors.reset_index(drop=True)
        named = {
            key: vectors[key].rename(getattr(it, "name", None))
            for key, it in like.keywords.items()
            if key != "sample_weight"
        }
        roles = {role: named.get(role) for role in like.roles}
        return Given(frame, frame, named["y"], weights, roles)


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Partitions may each have categories of their own."""
    if not len(first) or not len(second):
        return first if len(first) else second
    labelled = [name for name, it in first.dtypes.items() if isinstance(it, pd.CategoricalDtype)]
    return pd.concat([first, second]).astype(dict.fromkeys(labelled, "category"))


@dataclass(frozen=True)
class Partitions:
    """The arguments of `fit`, whose partitions are matched by position."""

    given: Given

    def __post_init__(self) -> None:
        require_target(self.given.y)
        for name, vector in self._vectors.items():
            _check_beside(self.given.X, name, vector)

    @property
    def _vectors(self) -> dict[str, Any]:
        keywords = self.given.keywords
        if keywords["sample_weight"] is None or np.isscalar(keywords["sample_weight"]):
            del keywords["sample_weight"]
        return keywords

    def narrowed(self, columns: Sequence[Hashable]) -> "Partitions":
        kept = [name for name in self.given.X.columns if name in columns]
        return Partitions(replace(self.given, X=self.given.X[kept])) if kept else self

    def gather(
        self, work: Callable[[Rows, int], Result], combine: Callable[[Result, Result], Result]
    ) -> Result | None:
        """`work` gets each partition's rows of positive weight, if any, and its number.

        Results are combined in the order of the partitions, so the scheduler changes nothing.
        """
        from dask import delayed

        tables = [self.given.X, *self._vectors.values()]
        # Dask's full optimisation would fuse each table's partitions in a way of its own.
        parts = [table.simplify().to_delayed(optimize_graph=False) for table in tables]
        weight = None if "sample_weight" in self._vectors else self.given.sample_weight
        run = delayed(partial(_run, work, list(self._vectors), weight), traverse=False)
        tasks = [run(number, *own) for number, own in enumerate(zip(*parts, strict=True))]
        merge = delayed(partial(_combined, combine), traverse=False)
        while len(tasks) > 1:
            tasks = [merge(*tasks[at : at + FAN_IN]) for at in range(0, len(tasks), FAN_IN)]
        return tasks[0].compute()

    def add_up(self, work: Callable[[Rows], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        sums = self.gather(lambda rows, _: work(rows), added)
        assert sums is not None
        return sums


def added(first: Sequence[Floats], second: Sequence[Floats]) -> tuple[Floats, ...]:
    return tuple(one + other for one, other in zip(first, second, strict=True))


def _check_beside(X: Any, name: str, vector: Any) -> None:
    if not (is_partitioned(vector) and hasattr(vector, "to_frame")):
        raise TypeError(
            f"X is a Dask DataFrame, so {name} must be a Dask Series from the same table; got "
            f"{type(vector).__name__}."
        )
    if vector.npartitions != X.npartitions:
        raise ValueError(_mismatch(name, "number of partitions"))


def _mismatch(name: str, what: str) -> str:
    return f"X and {name} differ in their {what}. Take both from one Dask DataFrame."


def _run(
    work: Callable[[Rows, int], Result],
    names: list[str],
    weight: float | None,
    number: int,
    frame: pd.DataFrame,
    *vectors: pd.Series,
) -> Result | None:
    for name, vector in zip(names, vectors, strict=True):
        if len(vector) != len(frame):
            raise ValueError(_mismatch(name, f"rows of partition {number}"))
    if not len(frame):
        return None
    beside = as_frame(pd.DataFrame({n: it.array for n, it in zip(names, vectors, strict=True)}))
    weights = beside.get("sample_weight", weight)
    if weights is not None and np.all(np.asarray(weights) == 0):
        return None
    weights = as_weights(weights, len(frame))
    rows = Rows(pd.DataFrame(as_frame(frame)), beside.assign(sample_weight=weights))
    # Whatever is worth a warning shows in the sample.
    with held_warnings():
        return work(rows if weights.all() else rows.take(np.flatnonzero(weights)), number)


def _combined(
    combine: Callable[[Result, Result], Result], *results: Result | None
) -> Result | None:
    present = [result for result in results if result is not None]
    return reduce(combine, present) if present else None


def refuse(**options: object) -> None:
    """Those that are set, and need all the rows in one place."""
    if given := [
        name for name, value in options.items() if value is not None and value is not False
    ]:
        raise ValueError(
            f"A Dask DataFrame is read one partition at a time, which rules out {listing(given)}. "
            "Leave that at its default, or pass a pandas frame of a sample of the rows."
        )


def lazily(
    predict: Callable[..., np.ndarray],
    X: Any,
    keywords: Mapping[str, Any],
    empty: pd.Series | pd.DataFrame,
) -> Any:
    """`predict` on each partition, as a Dask Series or DataFrame that is like `empty`."""
    given = {name: vector for name, vector in keywords.items() if vector is not None}
    for name, vector in given.items():
        _check_beside(X, name, vector)
    work = partial(_predicted, predict, empty, list(given))
    return X.map_partitions(work, *given.values(), meta=empty)


def _predicted(
    predict: Callable[..., np.ndarray],
    empty: pd.Series | pd.DataFrame,
    names: list[str],
    frame: pd.DataFrame,
    *vectors: pd.Series,
) -> pd.Series | pd.DataFrame:
    if not len(frame):
        return empty.set_axis(frame.index)
    values = predict(frame, **dict(zip(names, vectors, strict=True)))
    if isinstance(empty, pd.DataFrame):
        return pd.DataFrame(values, frame.index, empty.columns)
    return pd.Series(values, frame.index, empty.dtype, empty.name)
