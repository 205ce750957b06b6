"""The groups that `by` names, each of which gets a row for each policy."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.environments.descriptions import read_description
from ..._inputs.messages import suggestion
from ..._options.policies import ReadPolicy
from ..._sets import set_of
from ..._state import Bools, Description
from ..._value.given import FEW_VALUES
from ..._value.where import selecting
from ..fit import Fit

MOST_GROUPS = 200


@dataclass(frozen=True, eq=False)
class Group:
    """An environment, perhaps only those `where` in it, and the logged `rows` that are like it."""

    label: Any
    environment: Description
    rows: Bools
    where: ReadPolicy | None = None


def read_groups(fit: Fit, by: Hashable) -> list[Group]:
    sem, table, target = fit.sem, fit.seen.table, set_of(fit.sem).target
    attributes, codes = sem.attributes, sem.sample.environments
    rows = np.ones(len(codes), dtype=bool) if target.logged is None else codes == target.logged
    if by is None:
        return [Group(None, target, rows)]
    keys, timed = list(attributes.keys), [attributes.time.name] if attributes.time else []
    if sem.schema.environments and keys == (by if isinstance(by, list) else [by]):
        labels = enumerate(sem.schema.environments)
        return [Group(label, Description(logged=code), codes == code) for code, label in labels]
    described = [it.name for it in attributes.columns] + timed
    known = list(dict.fromkeys([*keys, *described, *fit.seen.contexts]))
    if isinstance(by, str) and by == "graph" and by not in table:
        raise ValueError("by='graph' needs a dict of graphs, as in graph={'name': graph, ...}.")
    if isinstance(by, list) or by not in known or by not in table:
        raise ValueError(
            f"by must name the environment's column, or one context in X; got {by!r}. Nothing that "
            f"follows the action will do. {suggestion(by, known)}"
        )
    groups = []
    for label, select in _parts(table[by], cuts=by not in described):
        if by in described:
            environment = read_description(sem.schema, attributes, {by: label}, "by")
            groups.append(Group(label, environment, select(table)))
        else:
            groups.append(Group(label, target, rows & select(table), selecting([by], select)))
    return groups


def _parts(column: pd.Series, *, cuts: bool) -> Iterator[tuple[Any, Any]]:
    """Each label, and a function from a frame to whether its rows have it. Gaps come last."""
    name, values = column.name, column.dropna().drop_duplicates()
    if cuts and len(values) > FEW_VALUES and column.dtype.kind in "iuf":
        edges = _quartiles(column.dropna().to_numpy(float))
        for low, high in zip([-np.inf, *edges], [*edges, np.inf], strict=True):
            yield pd.Interval(low, high), partial(_is_between, name, low, high)
    elif len(values) > MOST_GROUPS:
        raise ValueError(
            f"by={name!r} has {len(values):,} values, and the limit is {MOST_GROUPS}. Group them "
            "in a column of their own."
        )
    elif cuts and column.dtype.kind in "iuf":
        # If it is modelled as continuous, shifts give it values in between.
        numbers = np.sort(values.to_numpy(float))
        edges = [-np.inf, *(numbers[1:] + numbers[:-1]) / 2, np.inf]
        for value, low, high in zip(values.sort_values(), edges, edges[1:], strict=False):
            yield value, partial(_is_between, name, low, high)
    else:
        for value in pd.Categorical(values).remove_unused_categories().categories:
            yield value, lambda frame, value=value: frame[name].isin([value]).to_numpy(bool)
    if column.isna().any():
        yield np.nan, lambda frame: frame[name].isna().to_numpy()


def _quartiles(numbers: np.ndarray) -> list[float]:
    """Rounded to a hundredth of the spread or finer. Each part between them has a row."""
    decimals = 2 - int(np.floor(np.log10(numbers.std())))
    edges = np.unique(np.quantile(numbers, [0.25, 0.5, 0.75]).round(decimals))
    counts = (numbers[:, None] <= edges).sum(axis=0)
    return edges[(np.diff(counts, prepend=0) > 0) & (counts < len(numbers))].tolist()


def _is_between(name: Hashable, low: float, high: float, frame: pd.DataFrame) -> Bools:
    numbers = frame[name].to_numpy(float, na_value=np.nan)
    return (numbers > low) & (numbers <= high)
