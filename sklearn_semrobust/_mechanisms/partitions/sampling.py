"""A weighted sample of a partitioned table, from which nothing rare is missing."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..._inputs.columns import MAX_LEVELS, as_numbers
from ..._inputs.encoding import MAX_ACTIONS, MOST_COUNTED
from ..._inputs.logs import FitArguments, read_reward
from ..._inputs.roles import Names
from ..._inputs.rounds.counts import Means, are_counts
from ..._numerics.rows.clusters import combined
from ..._state import Floats, Ints
from .passes import OTHER_ROWS, Partitions, Rows, refuse

SAMPLE_ROWS = 200_000
# So much more goes to small cells of environment by action.
FOR_SMALL_CELLS = 0.25
# A column with more values is numeric, an identifier, or will be refused.
MOST_VALUES = MAX_ACTIONS + 1
PROBED_ROWS = 5000
# A row's label is its partition's number, shifted by this many bits, plus its position.
POSITION_BITS = 40

Cell = tuple[Hashable, ...]


@dataclass(frozen=True)
class Survey:
    """`witnesses` are the first rows to show each cell, label, extreme and pattern of gaps.

    `weights` has the sums of w t, w t^2, w^2 t and w^2 t^2, for a row's weight w and trials t, as a
    matrix by their powers. `are_shares` says that any trials count rounds of 0 or 1, and
    `are_rounds` that they count rounds of any kind.
    """

    lengths: dict[int, int]
    cells: Counter[Cell]
    witnesses: Rows
    weights: Floats
    are_counts: bool
    are_shares: bool
    are_rounds: bool


@dataclass(frozen=True)
class Sampled:
    """A sample of `partitions`, `given` as if in memory. It may be `complete`."""

    partitions: Partitions
    names: Names
    survey: Survey
    given: FitArguments
    complete: bool

    @property
    def n_rows(self) -> int:
        return sum(self.survey.lengths.values())

    @property
    def weight_scale(self) -> float:
        """What turns weights times trials into counts, as `read_logs` and `encode` do."""
        survey, total = self.survey, self.survey.weights[0, 0]
        if survey.are_counts and survey.are_rounds:
            return min(1, MOST_COUNTED / total)
        # Whichever of the two is relative enters the effective sample size with its square.
        return total / survey.weights[int(not survey.are_counts), int(not survey.are_rounds)]


def draw_sample(given: FitArguments, names: Names, seed: int) -> Sampled:
    """It depends on the order of the rows, but not on how they are cut into partitions."""
    refuse(cluster=names.get("cluster") is not None or given.roles.get("cluster") is not None)
    partitions = Partitions(given)
    survey = partitions.gather(partial(_survey, names), partial(_joined, names))
    if survey is None:
        raise ValueError("X has no rows of positive weight; at least 1 sample is required.")
    n_rows, least = sum(survey.lengths.values()), FOR_SMALL_CELLS * SAMPLE_ROWS / len(survey.cells)
    if len(survey.cells) > FOR_SMALL_CELLS * SAMPLE_ROWS and n_rows > SAMPLE_ROWS:
        raise ValueError(_too_many_cells())
    rates = {cell: max(SAMPLE_ROWS / n_rows, least / size) for cell, size in survey.cells.items()}
    starts = dict(zip(survey.lengths, np.cumsum([0, *survey.lengths.values()]), strict=False))
    certain = survey.witnesses.frame.index.to_numpy()
    draw = partial(_draw, names, rates, starts, seed)
    rows = partitions.gather(partial(draw, certain), Rows.then)
    assert rows is not None
    if len(rows) < n_rows and not _holds(rows, survey.witnesses):
        rows, certain = _with_own_witnesses(partitions, names, draw)
    weights, complete = rows.weights, len(rows) == n_rows
    if not complete:
        cell, cells = _cells(rows, names)
        if set(cells) != set(survey.cells):
            raise ValueError(OTHER_ROWS)
        drawn, sizes = ~rows.frame.index.isin(certain), [survey.cells[it] for it in cells]
        expansion = (sizes - np.bincount(cell, ~drawn)) / np.maximum(np.bincount(cell, drawn), 1)
        # The factor keeps them from being whole numbers, which would count as so many rows.
        weights = weights * np.where(drawn, expansion[cell], 1) / np.pi
    return Sampled(partitions, names, survey, rows.as_given(given, weights), complete)


def _too_many_cells() -> str:
    return (
        f"The environment and the action have over {FOR_SMALL_CELLS * SAMPLE_ROWS:,.0f} "
        "combinations, the limit for a Dask DataFrame. Group them, as days into months."
    )


def _labelled(rows: Rows, number: int) -> Rows:
    index = pd.Index(np.arange(len(rows)) + (number << POSITION_BITS))
    return Rows(rows.frame.set_axis(index), rows.vectors.set_axis(index))


def _cells(rows: Rows, names: Names) -> tuple[Ints, list[Cell]]:
    """Each row's cell of environment, action and whether it has a reward, and those cells."""
    roles = (rows.role(role, names) for role in ("environment", "action"))
    columns = [rows.vectors["y"].notna(), *(it for it in roles if it is not None)]
    cell = np.zeros(len(rows), dtype=np.intp)
    for column in columns:
        cell = combined(cell, pd.factorize(column)[0] + 1)
    first = _firsts(cell)
    labels = zip(*(column.iloc[first[np.argsort(cell[first])]] for column in columns), strict=True)
    return cell, [tuple(None if pd.isna(label) else label for label in it) for it in labels]


def _firsts(values: np.ndarray | pd.Series) -> Ints:
    return np.flatnonzero(~pd.Series(values).duplicated().to_numpy())


def _survey(names: Names, rows: Rows, number: int) -> Survey:
    rows, means = _labelled(rows, number), means_of(rows, names)
    cell, cells = _cells(rows, names)
    trials = 1 if means is None else means.trials
    sums = [[np.sum(rows.weights**i * trials**j) for j in (1, 2)] for i in (1, 2)]
    counts = Counter(dict(zip(cells, np.bincount(cell).tolist(), strict=True)))
    return Survey(
        {number: len(rows)},
        counts,
        _witnesses(rows, names, cell),
        np.array(sums),
        are_counts(rows.weights),
        means is None or bool(means.are_shares().all()),
        means is None or means.are_rounds,
    )


def means_of(rows: Rows, names: Names) -> Means | None:
    if (trials := rows.role("trials", names)) is None:
        return None  # reading the sample refuses a y_std without them
    reward = read_reward(rows.vectors["y"], len(rows)).to_numpy()
    return Means.of(reward, trials, rows.role("y_std", names))


def _joined(names: Names, first: Survey, second: Survey) -> Survey:
    if len(cells := first.cells + second.cells) > 2 * SAMPLE_ROWS:
        raise ValueError(_too_many_cells())
    rows = first.witnesses.then(second.witnesses)
    return Survey(
        first.lengths | second.lengths,
        cells,
        _witnesses(rows, names),
        first.weights + second.weights,
        first.are_counts and second.are_counts,
        first.are_shares and second.are_shares,
        first.are_rounds and second.are_rounds,
    )


def _witnesses(rows: Rows, names: Names, cell: Ints | None = None) -> Rows:
    cell = _cells(rows, names)[0] if cell is None else cell
    found, pattern = [_firsts(cell)], np.zeros(len(rows), dtype=np.intp)
    # Any rows that include these read the trials as all the rows would.
    if (means := means_of(rows, names)) is not None:
        found += map(_firsts, means.kinds)
    for _, column in (*rows.frame.items(), *rows.vectors.items()):
        found += _telling_rows(column)
        if (gaps := column.isna().to_numpy()).any():
            found.append(_firsts(gaps))
            pattern = combined(pattern, gaps)
    return rows.take(np.unique(np.concatenate([*found, _firsts(pattern)[:MOST_VALUES]])))


def _telling_rows(column: pd.Series) -> Iterator[Ints]:
    numbers = as_numbers(column) if column.dtype.kind in "iuf" else None
    if numbers is not None and not np.isnan(numbers).all():
        yield np.array(
            [np.nanargmin(numbers), np.nanargmax(numbers), np.argmax(numbers > np.floor(numbers))]
        )
    try:
        firsts = _firsts(column.iloc[:PROBED_ROWS])
        firsts = firsts if len(firsts) >= MOST_VALUES else _firsts(column)
    except (TypeError, NotImplementedError):  # lists and the like
        return
    # Numbers can be at most so many levels, and a witness stands for no other row.
    yield firsts[: MOST_VALUES if numbers is None else MAX_LEVELS + 2]


def _draw(
    names: Names,
    rates: dict[Cell, float],
    starts: dict[int, int],
    seed: int,
    certain: Ints,
    rows: Rows,
    number: int,
) -> Rows:
    rows, (cell, cells) = _labelled(rows, number), _cells(rows, names)
    bits = pd.util.hash_array(np.arange(len(rows)) + starts.get(number, 0) + (seed << 32))
    drawn = bits / 2.0**64 <= np.array([rates.get(it, 0) for it in cells])[cell]
    return rows.take(np.flatnonzero(drawn | rows.frame.index.isin(certain)))


def _holds(rows: Rows, witnesses: Rows) -> bool:
    """Whether the witnesses were still in their places. A shuffle moves them between passes."""
    found = rows.take(np.flatnonzero(rows.frame.index.isin(witnesses.frame.index)))
    # As objects, since a column's categories and dtype depend on the partitions that gave rows.
    return all(
        one.astype(object).equals(other.astype(object))
        for one, other in [(found.frame, witnesses.frame), (found.vectors, witnesses.vectors)]
    )


def _with_own_witnesses(
    partitions: Partitions, names: Names, draw: Callable[[Ints, Rows, int], Rows]
) -> tuple[Rows, Ints]:
    """A sample and its witnesses' labels from one pass, which is slower but needs no order."""
    found = partitions.gather(partial(_draw_both, names, draw), partial(_join_both, names))
    assert found is not None
    drawn, witnesses = found
    rows = drawn.then(witnesses)
    firsts = np.unique(rows.frame.index, return_index=True)[1]
    return rows.take(firsts), witnesses.frame.index.to_numpy()


def _draw_both(
    names: Names, draw: Callable[[Ints, Rows, int], Rows], rows: Rows, number: int
) -> tuple[Rows, Rows]:
    return draw(np.arange(0), rows, number), _witnesses(_labelled(rows, number), names)


def _join_both(
    names: Names, first: tuple[Rows, Rows], second: tuple[Rows, Rows]
) -> tuple[Rows, Rows]:
    return first[0].then(second[0]), _witnesses(first[1].then(second[1]), names)
