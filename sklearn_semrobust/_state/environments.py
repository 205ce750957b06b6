"""What is known of whole environments: the logged ones, and one that is asked about."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any
from zlib import crc32

from .problem import Floats


@dataclass(frozen=True, eq=False)
class Attribute:
    """A column that is constant within every environment, with its `values` in each.

    They are numbers in the user's units, with NaN for gaps, or positions in `levels`. Dates are
    numbers too, as in a `Timeline`.
    """

    name: Hashable
    values: Floats
    levels: tuple[Any, ...] = ()
    is_date: bool = False


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each environment's time, the usual `step` between periods, and the period `following` all.

    Dates are days since 1970-01-01 on the wall clock of their `zone`.
    """

    name: Hashable
    values: Floats
    step: float
    following: float
    is_date: bool = False
    zone: Any = None


@dataclass(frozen=True)
class Attributes:
    """The `columns` that describe the environments, and their `time`, which is not among them.

    `keys` name the columns that define an environment. The `constants` have one value in all.
    """

    columns: tuple[Attribute, ...] = ()
    time: Timeline | None = None
    keys: tuple[Hashable, ...] = ()
    constants: Mapping[Hashable, Any] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.columns or self.time)


NO_ATTRIBUTES = Attributes()


@dataclass(frozen=True, eq=False)
class Description:
    """The `logged` environment of that code, or a new one with these `values` at this `time`.

    Values are by attribute: a float, or a label, which may be no level of the logs. Those that are
    left out are unknown. Without a time, it is the period that follows the logs.
    """

    values: Mapping[Hashable, Any] = field(default_factory=dict)
    time: float | None = None
    logged: int | None = None

    @property
    def identity(self) -> int:
        """A number that like descriptions share in any process, and 0 if nothing is said."""
        parts = [*sorted(map(repr, self.values.items())), self.time, self.logged]
        return crc32("".join(str(it) for it in parts if it is not None).encode())
