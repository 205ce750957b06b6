"""The rows of a fit as they were given, to which `partial_fit` adds."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .problem import Ints


@dataclass(frozen=True, eq=False)
class Batch:
    """The arguments of one call: `X`, and the `vectors` beside it by keyword. None are None."""

    X: pd.DataFrame
    vectors: dict[str, pd.Series | pd.DataFrame]
    is_named: bool


@dataclass(frozen=True)
class Outline:
    """Each variable's levels, the actions, the environments and the names of their attributes."""

    levels: dict[Hashable, frozenset[Any]]
    actions: frozenset[Any]
    environments: frozenset[Any]
    attributes: frozenset[Hashable]


@dataclass(frozen=True, eq=False)
class History:
    """All the `rows`. The few `exemplars` among them show everything that is in the `outline`."""

    rows: Batch
    exemplars: Ints | None = None
    outline: Outline | None = None
