"""Reading `where`: a function of the contexts, or a query string, that selects rows."""

from collections.abc import Callable, Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from .._inputs.messages import listing
from .._options.fitted import Seen
from .._options.policies import PROBE_ROWS, ReadPolicy
from .._state import Attributes, Bools

Select = Callable[[pd.DataFrame], Bools]


def read_where(where: object, seen: Seen, attributes: Attributes) -> ReadPolicy:
    """The columns that it reads, and its choice as one column of 0 and 1."""
    select, table = _selector(where), seen.table.reset_index(drop=True)
    try:
        chosen = select(table[seen.contexts])
    except SyntaxError as error:
        raise ValueError(
            f"where={where!r} is no query, such as 'age > 60'. Put a name with spaces in backticks."
        ) from error
    except (KeyError, AttributeError, NameError) as error:
        hidden = []
        with suppress(KeyError, AttributeError, NameError):
            columns = _columns_read(select, table, select(table))
            hidden = [name for name in columns if name not in seen.contexts]
        fault = f"reads {listing(hidden)}" if hidden else f"failed with {error!r}"
        raise ValueError(
            f"where {fault}. It may read only the contexts, {listing(seen.contexts) or 'none'}: "
            "nothing that follows the action, which would change who is selected, and no role. "
            "For one environment, use `environment`."
        ) from error
    if not chosen.any():
        raise ValueError("where selects no logged row. Check its labels and units, or widen it.")
    table = table[seen.contexts]
    if not select(table[chosen]).all() or (not chosen.all() and select(table[~chosen]).any()):
        raise ValueError(
            "The choice of a row by `where` is random, or depends on the other rows given with "
            "it. Fix any threshold, such as a median, in advance."
        )
    columns = _columns_read(select, table, chosen)
    if described := [it.name for it in attributes.columns if it.name in columns]:
        raise ValueError(
            f"where reads {listing(described)}, which is the same throughout an environment. "
            f"Describe the environment instead, as in environment={{{described[0]!r}: ...}}."
        )
    return selecting(columns, select)


def selecting(columns: list[Hashable], select: Select) -> ReadPolicy:
    return ReadPolicy(columns, lambda frame: select(frame[columns])[:, None].astype(float))


def _selector(where: object) -> Select:
    if not (isinstance(where, str) or callable(where)):
        raise TypeError(
            "where must be a query string, such as 'age > 60', or a function from a frame of "
            f"contexts to booleans; got {type(where).__name__}."
        )

    def select(frame: pd.DataFrame) -> Bools:
        frame = frame.reset_index(drop=True)
        if isinstance(where, str):
            found = frame.eval(where, engine="python", local_dict={}, global_dict={})
        else:
            found = where(frame)
        kind = pd.api.types.infer_dtype(found) if np.ndim(found) == 1 else None
        if kind != "boolean" or len(found) != len(frame):
            raise ValueError(
                "where must give True or False for each row, as 'age > 60' and 'sex == 1' do."
            )
        return np.asarray(pd.array(found, dtype="boolean").fillna(False), dtype=bool)

    return select


def _columns_read(select: Select, table: pd.DataFrame, chosen: Bools) -> list[Hashable]:
    """Those without which it fails or selects other rows. Only their shifts need be followed."""

    def needs_only(frame: pd.DataFrame, columns: list[Hashable]) -> bool:
        with suppress(Exception):
            return np.array_equal(select(frame[columns]), chosen[frame.index])
        return False

    parts = (np.flatnonzero(it)[:PROBE_ROWS] for it in (chosen, ~chosen))
    probe, columns = table.take(np.concatenate(list(parts))), list(table.columns)
    for name in table.columns:
        if needs_only(probe, others := [it for it in columns if it != name]):
            columns = others
    return columns if needs_only(table, columns) else list(table.columns)
