"""Finding each role's values, in columns or in metadata."""

from collections.abc import Collection, Hashable, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from .columns import combinations
from .messages import listing, suggestion
from .tables import as_column, as_columns, index_hint, is_table

ROLES = ("action", "environment", "propensity", "cluster", "trials", "y_std", "time")
# These may be several columns, each combination of which is a label.
GROUPINGS = ("environment", "cluster")
# A column may have several of these roles: whole environments can be clusters, or periods.
SHARING = (*GROUPINGS, "time")

# Each role's column, or its list of columns, or None.
Names = Mapping[str, Any]


def roles(*values: Any) -> dict[str, Any]:
    """Key names, or values, that are in the order of `ROLES`. The last may be left out."""
    return dict(zip_longest(ROLES, values))


def columns_named(name: Any, columns: Collection[Hashable]) -> list[Hashable]:
    """The columns that a role's parameter names. A tuple may be one of the `columns`."""
    if isinstance(name, list) or (isinstance(name, tuple) and name not in list(columns)):
        return list(name)
    return [name] if isinstance(name, Hashable) and name is not None else []


def role_columns(names: Names, columns: Collection[Hashable]) -> list[Hashable]:
    return [it for name in names.values() for it in columns_named(name, columns)]


def read_role(frame: pd.DataFrame, role: str, name: Any, given: Any) -> pd.Series | None:
    """A role's values, from metadata if `given`, and else from the columns that `name` names."""
    table = read_role_table(frame, role, name, given)
    return None if table is None else combinations(table)


def read_role_table(frame: pd.DataFrame, role: str, name: Any, given: Any) -> pd.DataFrame | None:
    """As `read_role`, with the columns apart."""
    names = columns_named(name, frame.columns)
    if given is not None and isinstance(name, tuple) and not is_table(given):
        names = [name]
    if name is not None and not _are_names(names, role, len(frame), frame.columns):
        several = ", or a list of different names" if role in GROUPINGS else ""
        raise TypeError(
            f"The parameter {role} takes a column's name{several}. Pass values as "
            f"fit(X, y, {role}=...)."
        )
    if given is not None:
        table = _as_metadata(given, role, names, len(frame))
        for it, values in table.items():
            if it in frame.columns and (names or table.shape[1] > 1):
                _check_agreement(frame[it], values, role)
        return table
    for it in names:
        if it not in frame.columns:
            raise ValueError(
                f"The {role} column {it!r} is not in X. Add it, or pass its values as "
                f"{role}=... {index_hint(frame, it) or suggestion(it, frame.columns)}"
            )
    return pd.DataFrame(frame[names]) if names else None


def _are_names(names: list[Hashable], role: str, n_rows: int, columns: pd.Index) -> bool:
    if not all(isinstance(it, Hashable) for it in names) or len(set(names)) < max(len(names), 1):
        return False
    are_values = len(names) == n_rows and not any(it in columns for it in names)
    return len(names) == 1 or (role in GROUPINGS and not are_values)


def _as_metadata(given: Any, role: str, names: list[Hashable], n_rows: int) -> pd.DataFrame:
    if role in GROUPINGS and is_table(given):
        table = as_columns(given, role, n_rows)
    else:
        table = as_column(given, role, n_rows).to_frame(role)
    if not names:
        return table
    if len(names) != table.shape[1]:
        raise ValueError(
            f"The parameter {role} names {listing(names)}, but the {role} that came as metadata "
            f"has {table.shape[1]} columns. Give one column for each name."
        )
    if set(names) == set(table.columns):
        return table[names]
    return table.set_axis(pd.Index(names, tupleize_cols=False), axis=1)


def environment_role(names: Names, values: Mapping[str, Any]) -> str:
    """The role that tells the environments apart. Where none is named, each time is one."""
    unset = names.get("environment") is None and values.get("environment") is None
    return "time" if unset else "environment"


def check_own_columns(names: Names, columns: pd.Index) -> None:
    used = role_columns({role: it for role, it in names.items() if role not in SHARING}, columns)
    shared = role_columns({role: names.get(role) for role in SHARING}, columns)
    if any(it in shared or used.count(it) > 1 for it in used):
        named = {role: name for role, name in names.items() if name is not None}
        raise ValueError(f"Each role needs a column of its own; got {named}.")


def _check_agreement(column: pd.Series, values: pd.Series, role: str) -> None:
    """A transformer may have rescaled the column, but it must still split the rows alike."""
    if not np.array_equal(pd.factorize(column)[0], pd.factorize(values)[0]):
        raise ValueError(
            f"The {role} is given both as column {column.name!r} and as metadata, and the two "
            "disagree. Give only one."
        )
