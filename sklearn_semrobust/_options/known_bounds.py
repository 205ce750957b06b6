"""Reading background knowledge, and placing it among the coefficients.

The rules for users are in doc/api_inputs.rst.
"""

import os
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._families.terms import INTERCEPT, NOISE_SCALE, Term, level_term, terms_of
from .._inputs.files import parse_numbers, read_table
from .._inputs.messages import as_text, listing, suggestion, warn
from .._inputs.tables import as_frame, has_names
from .._state import Floats, Schema

MOST_BYTES = 20_000_000
REQUIRED = ("variable", "term", "lower", "upper")
OPTIONAL = ("action", "level", "center", "graph")
# Passing over a misspelt optional column would silently change what the rows mean.
OTHER_SPELLINGS = {"actions": "action", "levels": "level", "centre": "center"}


@dataclass(frozen=True)
class KnownBound:
    """One row of the table. A blank label is None, and a blank centre NaN."""

    row: Hashable
    variable: Any
    action: Any
    level: Any
    term: Any
    lower: float
    upper: float
    center: float
    graph: Any = None

    def error(self, problem: str) -> ValueError:
        return ValueError(f"Row {self.row} of known_bounds {problem}")


@dataclass(frozen=True)
class Knowledge:
    """Coded ends and centres for one variable, NaN where nothing is known."""

    lower: Floats
    upper: Floats
    center: Floats


def read_known_bounds(table: Any) -> list[KnownBound]:
    if table is None:
        return []
    if isinstance(table, str | os.PathLike):
        frame, source = (
            read_table(table, [REQUIRED], [*OPTIONAL, *OTHER_SPELLINGS], MOST_BYTES),
            table,
        )
    else:
        frame, source = _as_table(table), "known_bounds"
    if frame.empty:
        warn(f"{source} has a header but no rows, so nothing is known. Add them, or leave it out.")
    frame = frame.rename(columns=OTHER_SPELLINGS)
    columns = [*REQUIRED, *OPTIONAL]
    if repeated := [name for name in columns if list(frame.columns).count(name) > 1]:
        raise ValueError(f"{source} has several columns for {listing(repeated)}. Keep one of each.")
    frame = frame.loc[:, frame.columns.isin(columns)].reindex(columns=columns).astype(object)
    numbers = parse_numbers(frame, ["lower", "upper", "center"], source).to_numpy()
    labels = frame[["variable", "action", "level", "term", "graph"]].to_numpy()
    bounds = []
    for row, cells, (lower, upper, center) in zip(frame.index, labels, numbers, strict=True):
        variable, action, level, term, graph = (None if _is_blank(cell) else cell for cell in cells)
        bound = KnownBound(row, variable, action, level, term, lower, upper, center, graph)
        if variable is None or term is None:
            raise bound.error("lacks its variable or its term. Fill in both.")
        if not np.isfinite([lower, upper]).all() or np.isinf(center):
            raise bound.error(f"({variable}, {term}) needs a finite number at each end.")
        if lower > upper:
            raise bound.error(f"({variable}, {term}) has lower {lower:g} above upper {upper:g}.")
        bounds.append(bound)
    return bounds


def known_bounds_in(
    bounds: list[KnownBound],
    name: Hashable,
    graphs: Sequence[Hashable],
    absent: Collection[Hashable],
    lacking: Collection[tuple[Hashable, Hashable]],
) -> pd.DataFrame | None:
    """The rows for one of the `graphs`, from which some nodes are `absent` and edges `lacking`."""

    def applies(bound: KnownBound) -> bool:
        if bound.graph is not None:
            return graphs[_find(bound, "graph", bound.graph, graphs, "the graphs")] == name
        parents = [cause for cause, effect in lacking if _same(bound.variable, effect)]
        return not any(_same(bound.variable, it) for it in absent) and not any(
            _same(bound.term, it) or str(bound.term).startswith((f"{it}=", f"{it} is missing"))
            for it in parents
        )

    rows = [vars(it) for it in bounds if applies(it)]
    return pd.DataFrame(rows, dtype=object).set_index("row") if rows else None


def has_own_term(bounds: list[KnownBound], variable: Hashable, level: Any) -> bool:
    """Whether the table gives this level a coefficient, which a reference level cannot have."""
    return any(
        _same(bound.term, level_term(variable, level))
        or (_same(bound.variable, variable) and _same(bound.level, level))
        for bound in bounds
    )


def place_known_bounds(bounds: list[KnownBound], schema: Schema) -> dict[int, Knowledge]:
    by_variable: dict[int, list[KnownBound]] = {}
    for bound in bounds:
        index = _find(bound, "variable", bound.variable, schema.names, "the graph's variables")
        by_variable.setdefault(index, []).append(bound)
    return {index: _place(rows, schema, index) for index, rows in by_variable.items()}


def _as_table(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        if not has_names(table) and not isinstance(table, list | tuple | dict):
            raise TypeError(f"known_bounds must be a table or a CSV file's path; got {table!r}.")
        table = as_frame(table) if has_names(table) else pd.DataFrame(table)
    table = table.rename(columns=lambda name: str(name).strip().casefold())
    missing = [name for name in REQUIRED if name not in table.columns]
    if missing:
        raise ValueError(
            f"known_bounds lacks the columns {listing(missing)}. It needs variable, term, lower "
            "and upper, and may have action, level and center."
        )
    return table


def _place(bounds: list[KnownBound], schema: Schema, index: int) -> Knowledge:
    variable, terms = schema.variables[index], terms_of(schema, index)
    n_slopes = sum(schema.variables[parent].width for parent in variable.parents)
    shape = (schema.n_actions if variable.intervened else 1, variable.width, n_slopes + 2)
    ends, center = np.full((2, *shape), np.nan), np.full(n_slopes, np.nan)
    # A row that names its action, level or parent's level overrides one that leaves it blank.
    precedence = np.full(shape, -1)
    for bound in bounds:
        actions, outputs = _actions_and_outputs(bound, schema, index)
        positions, named_exactly = _positions(bound, terms, schema, index)
        rank = 4 * (bound.action is not None) + 2 * (bound.level is not None) + named_exactly
        for position in positions:
            term = terms[position]
            if term.name == NOISE_SCALE and position > n_slopes and bound.lower < 0:
                raise bound.error("gives a negative noise scale. Use 0 or more.")
            coded = (np.array([[bound.lower], [bound.upper]]) - term.offset) / term.factor
            cells = np.zeros(shape, dtype=bool)
            cells[actions, outputs, position] = True
            if (ends[:, cells & (precedence == rank)] != coded).any():
                raise bound.error(f"({bound.variable}, {bound.term}) contradicts an earlier row.")
            cells &= precedence <= rank
            ends[:, cells], precedence[cells] = coded, rank
            if 0 < position <= n_slopes and not np.isnan(bound.center):
                point = (bound.center - term.location) / term.scale
                if abs(center[position - 1] - point) > 1e-9:
                    raise bound.error("has another center than an earlier row of the same term.")
                center[position - 1] = point
    return Knowledge(ends[0], ends[1], center)


def _actions_and_outputs(
    bound: KnownBound, schema: Schema, index: int
) -> tuple[int | slice, int | slice]:
    variable = schema.variables[index]
    actions: int | slice = slice(None)
    outputs: int | slice = slice(None)
    if bound.action is not None:
        if not variable.intervened:
            raise bound.error(
                f"names an action, but the action does not intervene on {variable.name!r}. Leave "
                "the action empty, or add that edge to the graph."
            )
        actions = _find(bound, "action", bound.action, schema.actions, "the actions")
    if bound.level is not None:
        where = f"the levels of {variable.name!r} that have log-odds against its reference"
        outputs = _find(bound, "level", bound.level, variable.levels[1:], where)
    return actions, outputs


def _positions(
    bound: KnownBound, terms: list[Term], schema: Schema, index: int
) -> tuple[list[int], bool]:
    names = [term.name for term in terms]
    if not any(_same(bound.term, name) for name in names):
        aliased = [
            position
            for position, term in enumerate(terms)
            if any(_same(bound.term, alias) for alias in term.aliases)
        ]
        if aliased:
            return aliased, False
        if (own := "_".join(str(bound.term).casefold().split())) in (INTERCEPT, NOISE_SCALE):
            bound = replace(bound, term=own)
    where = f"the terms of {schema.names[index]!r} (for a new parent, add its edge to the graph)"
    return [_find(bound, "term", bound.term, names, where)], True


def _find(bound: KnownBound, column: str, label: Any, known: Sequence[Any], where: str) -> int:
    matches = [position for position, name in enumerate(known) if str(name) == str(label)]
    matches = matches or [position for position, name in enumerate(known) if _same(label, name)]
    if len(matches) > 1:
        raise bound.error(f"has the {column} {label!r}, which matches several of {where}.")
    if not matches:
        raise bound.error(
            f"has the {column} {label!r}, which is not among {where}. {suggestion(label, known)}"
        )
    return matches[0]


def _is_blank(cell: Any) -> bool:
    return bool(pd.isna(cell)) or not str(cell).strip()


def _same(cell: Any, label: Any) -> bool:
    """A file turns labels into text, and a spreadsheet turns 1 into 1.0 and True into TRUE."""
    if cell is None:
        return False
    text = as_text(cell).strip()
    if isinstance(label, bool | int | float):
        try:
            number = {"true": 1.0, "false": 0.0}.get(text.casefold())
            return label == (float(text.replace(",", ".")) if number is None else number)
        except ValueError:
            return False
    return bool(
        text == as_text(label).strip() or (isinstance(cell, float) and f"{cell:g}" == label)
    )
