"""Running a function on each partition, on whatever scheduler is active."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._inputs.columns import combinations
from ..._inputs.logs import FitArguments, require_target
from ..._inputs.messages import held_warnings, listing, warn
from ..._inputs.roles import Names, columns_named, environment_role
from ..._inputs.tables import as_frame, as_weights, have_same_labels, is_partitioned, other_order
from ..._state import Floats
from .pairing import paired_parts, stay_paired

Result = TypeVar("Result")
# How many results one problem combines.
FAN_IN = 8
# A column that is computed after a shuffle may be rounded differently in each pass.
ROUNDING = 1e-6
OTHER_ROWS = (
    "X and y have other rows each time they are computed, as after drop_duplicates on some columns "
    "or an unseeded sample, and they are read several times. Call persist() on the Dask DataFrame, "
    "or write it to Parquet, and then take X and y from it."
)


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

    def role(self, role: str, names: Names) -> pd.Series | None:
        role = environment_role(names, self.vectors) if role == "environment" else role
        if role in self.vectors:
            return self.vectors[role]
        # Reading the sample reports a column that is missing.
        columns = [it for it in columns_named(names.get(role), self.frame) if it in self.frame]
        return combinations(self.frame[columns]) if columns else None

    @property
    def weights(self) -> Floats:
        return self.vectors["sample_weight"].to_numpy()

    def as_given(self, like: FitArguments, weights: Floats | None) -> FitArguments:
        frame, vectors = self.frame.reset_index(drop=True), self.vectors.reset_index(drop=True)
        named = {
            key: vectors[key].rename(getattr(it, "name", None))
            for key, it in like.keywords.items()
            if key != "sample_weight"
        }
        roles = {role: named.get(role) for role in like.roles}
        return FitArguments(frame, frame, named["y"], weights, roles, like.is_amount)


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Partitions may each have categories of their own."""
    if not len(first) or not len(second):
        return first if len(first) else second
    labelled = [name for name, it in first.dtypes.items() if isinstance(it, pd.CategoricalDtype)]
    return pd.concat([first, second]).astype(dict.fromkeys(labelled, "category"))


@dataclass(frozen=True)
class Tally:
    """What a pass saw, whatever the order of the rows.

    `sums` has each numeric vector's sum, and that of its sizes. `strays` has the vectors whose
    index is not that of `X`, with a checksum that is 0 if they have the same labels.
    """

    n_rows: int
    sums: Floats
    strays: dict[str, int]

    @classmethod
    def of(cls, frame: pd.DataFrame, vectors: Mapping[str, pd.Series]) -> "Tally":
        sums = np.zeros((2, len(vectors)))
        for place, vector in enumerate(vectors.values()):
            if vector.dtype.kind in "biuf":
                numbers = vector.to_numpy(float, na_value=np.nan)
                numbers = numbers[np.isfinite(numbers)]
                sums[:, place] = numbers.sum(), np.abs(numbers).sum()
        strays = {
            name: _checksum(it.index, frame.index)
            for name, it in vectors.items()
            if not it.index.equals(frame.index)
        }
        return cls(len(frame), sums, strays)

    def plus(self, other: "Tally") -> "Tally":
        strays = {
            name: (self.strays.get(name, 0) + other.strays.get(name, 0)) % 2**64
            for name in self.strays | other.strays
        }
        return Tally(self.n_rows + other.n_rows, self.sums + other.sums, strays)

    def agrees_with(self, other: "Tally") -> bool:
        apart = np.abs(self.sums - other.sums) > ROUNDING * self.sums[1]
        return self.n_rows == other.n_rows and not apart.any()


def _checksum(one: pd.Index, other: pd.Index) -> int:
    """Labels that have only moved to another partition cancel in the total."""
    if have_same_labels(one, other):
        return 0
    first, second = (int(pd.util.hash_pandas_object(it).to_numpy().sum()) for it in (one, other))
    return (first - second) % 2**64


@dataclass(frozen=True)
class Partitions:
    """The arguments of `fit`, whose partitions are matched by position.

    After a shuffle, each pass may find the rows in another order. `tallies` are of those so far.
    """

    given: FitArguments
    tallies: list[Tally] = field(default_factory=list)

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
        return replace(self, given=replace(self.given, X=self.given.X[kept])) if kept else self

    def gather(
        self, work: Callable[[Rows, int], Result], combine: Callable[[Result, Result], Result]
    ) -> Result | None:
        """`work` gets each partition's rows of positive weight, if any, and its number.

        Results are combined in the order of the partitions, so the scheduler changes nothing.
        """
        from dask import delayed

        parts = paired_parts([self.given.X, *self._vectors.values()])
        weight = None if "sample_weight" in self._vectors else self.given.sample_weight
        run = delayed(partial(_run, work, list(self._vectors), weight), traverse=False)
        tasks = [run(number, own) for number, own in enumerate(parts)]
        merge = delayed(partial(_combined, combine), traverse=False)
        while len(tasks) > 1:
            tasks = [merge(*tasks[at : at + FAN_IN]) for at in range(0, len(tasks), FAN_IN)]
        result, tally = tasks[0].compute()
        self._check(tally)
        return result

    def _check(self, tally: Tally) -> None:
        if not self.tallies:
            for name in (name for name, checksum in tally.strays.items() if not checksum):
                warn(
                    f"{other_order(name)} Sort or shuffle one Dask DataFrame that holds both, and "
                    f"then take X and {name} from it."
                )
        elif not tally.agrees_with(self.tallies[0]):
            raise ValueError(OTHER_ROWS)
        self.tallies.append(tally)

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
    parts: tuple[Any, ...],
) -> tuple[Result | None, Tally]:
    frame, vectors = parts[0], dict(zip(names, parts[1:], strict=True))
    for name, vector in vectors.items():
        if len(vector) != len(frame):
            raise ValueError(_mismatch(name, f"rows of partition {number}"))
    rows, tally = _weighted_rows(frame, vectors, weight), Tally.of(frame, vectors)
    # Whatever is worth a warning shows in the sample.
    with held_warnings():
        return None if rows is None else work(rows, number), tally


def _weighted_rows(
    frame: pd.DataFrame, vectors: Mapping[str, pd.Series], weight: float | None
) -> Rows | None:
    if not len(frame):
        return None
    beside = as_frame(pd.DataFrame({name: it.array for name, it in vectors.items()}))
    weights = beside.get("sample_weight", weight)
    if weights is not None and np.all(np.asarray(weights) == 0):
        return None
    weights = as_weights(weights, len(frame))
    rows = Rows(pd.DataFrame(as_frame(frame)), beside.assign(sample_weight=weights))
    return rows if weights.all() else rows.take(np.flatnonzero(weights))


def _combined(
    combine: Callable[[Result, Result], Result], *results: tuple[Result | None, Tally]
) -> tuple[Result | None, Tally]:
    present = [result for result, _ in results if result is not None]
    tally = reduce(Tally.plus, (tally for _, tally in results))
    return reduce(combine, present) if present else None, tally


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
    from dask import delayed
    from dask.dataframe import from_delayed

    given = {name: vector for name, vector in keywords.items() if vector is not None}
    for name, vector in given.items():
        _check_beside(X, name, vector)
    work = partial(_predicted, predict, empty, list(given))
    tables = [X, *given.values()]
    if stay_paired(tables):
        return X.map_partitions(work, *given.values(), meta=empty)
    # These tasks are out of the optimiser's reach.
    run = delayed(partial(_spread, work), traverse=False)
    parts = [run(own) for own in paired_parts(tables)]
    divisions = X.divisions if X.known_divisions else None
    return from_delayed(parts, meta=empty, divisions=divisions, verify_meta=False)


def no_labels(labels: np.ndarray) -> pd.Series:
    """An empty Series of their type. Parquet cannot infer one from an empty column of objects."""
    import pyarrow as pa

    if labels.dtype != object:
        return pd.Series(dtype=labels.dtype)
    if (kind := pd.api.types.infer_dtype(labels)) == "string":
        return pd.Series(dtype="string[pyarrow]")
    is_typed = kind in ("bytes", "date", "decimal", "time")
    return pd.Series(dtype=pd.ArrowDtype(pa.array(labels).type) if is_typed else object)


def _spread(work: Callable[..., Result], parts: tuple[Any, ...]) -> Result:
    return work(*parts)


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
