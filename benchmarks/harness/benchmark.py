"""How a benchmark describes itself to the command line."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .run import Run


@dataclass(frozen=True)
class Part:
    """`measure` gives the text of each of `tables` in turn, or None to leave one as it is."""

    tables: tuple[str, ...]
    measure: Callable[[Run], Iterable[str | None]]

    @property
    def name(self) -> str:
        return self.measure.__name__


def writes(*tables: str) -> Callable[[Callable], Part]:
    """Make a function a part, which fills the page's `<!-- table: name -->` of these names."""
    return partial(Part, tables)


@dataclass(frozen=True)
class Option:
    """`--name`, with further `settings` for argparse.

    The pages hold the defaults' figures, so a run with another value only prints, unless the
    option has the `same_figures`.
    """

    name: str
    default: Any
    help: str
    settings: dict[str, Any] = field(default_factory=dict)
    same_figures: bool = False


@dataclass(frozen=True)
class Benchmark:
    """`pages` has the parts that write to each page in doc/. It cannot run without `needs`."""

    name: str
    purpose: str
    pages: dict[str, Sequence[Part]]
    needs: Sequence[str] = ()
    options: Sequence[Option] = ()

    @property
    def parts(self) -> dict[str, tuple[str, Part]]:
        return {part.name: (page, part) for page, parts in self.pages.items() for part in parts}
