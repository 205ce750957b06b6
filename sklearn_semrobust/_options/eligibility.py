"""Reading which rows may get which actions."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._inputs.columns import as_numbers
from .._inputs.encoding import require_contexts
from .._inputs.logs import Logs
from .._inputs.messages import check_named, listing, suggestion
from .._state import Bools, Schema
from .costs import read_by_action
from .policies import ReadPolicy

# The name of a column, by action.
Eligible = dict[Hashable, Hashable]


def read_eligible(given: object, logs: Logs) -> Eligible:
    eligible = read_by_action("eligible", given, "{'drug': 'adult'}")
    if eligible and logs.action is None:
        raise ValueError(
            "eligible is about actions, and none were given. Name them with action=..."
        )
    for action, name in eligible.items():
        if not isinstance(name, Hashable) or name not in logs.columns:
            raise ValueError(
                f"eligible must name a context column of X for {action!r}; got {name!r:.60}. "
                f"{suggestion(name, logs.columns)}"
            )
        _flags(logs.columns[name])
    return eligible


def with_eligible(schema: Schema, eligible: Eligible, logs: Logs) -> Schema:
    check_named("eligible", eligible, schema.actions, "action")
    if not eligible:
        return schema
    names = [eligible.get(action) for action in schema.actions]
    schema = replace(
        schema, eligible=tuple(None if it is None else schema.names.index(it) for it in names)
    )
    allowed_rows(schema, logs.columns)
    # Whatever made the logs had to read these columns too.
    return replace(
        schema,
        logging_parents=tuple(sorted({*schema.logging_parents, *schema.eligibility_columns})),
    )


def allowed_rows(schema: Schema, frame: pd.DataFrame) -> Bools:
    """As rows by actions. It refuses a table that does not say so clearly."""
    allowed = np.ones((len(frame), schema.n_actions), dtype=bool)
    names = [schema.names[index] for index in schema.eligibility_columns]
    require_contexts(names, frame)
    for action, index in enumerate(schema.eligible):
        if index is not None:
            allowed[:, action] = _flags(frame[schema.names[index]])
    if stranded := np.count_nonzero(~allowed.any(axis=1)):
        raise ValueError(
            f"By the columns {listing(names)}, {stranded} rows are eligible for no action. Leave "
            "one action, such as doing nothing, out of `eligible`, or remove those rows."
        )
    return allowed


def check_kept(schema: Schema, policy: ReadPolicy, table: pd.DataFrame) -> None:
    if not schema.eligible:
        return
    broken = ((policy.probabilities(table) > 1e-9) & ~allowed_rows(schema, table)).sum(axis=0)
    for action, index, count in zip(schema.actions, schema.eligible, broken, strict=True):
        if count and index is not None:
            name = schema.names[index]
            raise ValueError(
                f"The policy gives {action!r} to {count} logged rows that are not eligible for it, "
                f"by the column {name!r}. Give one that reads that column, such as lambda X: "
                f"np.where(X[{name!r}], {action!r}, ...)."
            )


def _flags(column: pd.Series) -> Bools:
    numbers = as_numbers(column)
    if numbers is None or not np.isin(numbers, (0, 1)).all():
        raise ValueError(
            f"The eligibility column {column.name!r} must be True or False in every row, with no "
            "gaps. Make it a comparison, such as X['age'] >= 18, and decide for the unknown."
        )
    return numbers == 1
