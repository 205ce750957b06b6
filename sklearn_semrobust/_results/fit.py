"""Fitted bounds, as the layers below the estimators see them: one fit for each graph."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from .._inputs.graph import for_each_graph
from .._mechanisms.uncertain import Uncertain
from .._options.fitted import Seen
from .._sets.base import SetOptions
from .._state import FirstStage, UncertainSEM
from .._value.doubt.joined import common_schema

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Fit:
    """`graph` is its name in a dict. Logged propensities keep `confounding` off the `protected`
    actions. The published method has one worst SEM for every policy, its first `stage`.
    """

    sem: UncertainSEM
    seen: Seen
    options: SetOptions
    uncertain: Uncertain
    graph: Hashable = None
    confounding: float = 0.0
    protected: tuple[bool, ...] = ()
    stage: FirstStage | None = None


Fits = Sequence[Fit]


def for_each(fits: Fits, work: Callable[[Fit], T]) -> list[T]:
    """An error names its graph, and so does a warning unless all graphs have it."""
    return for_each_graph({fit.graph: fit for fit in fits}, work)


def seen_in_all(fits: Fits) -> Seen:
    """Its schema has the contexts of any graph, but as contexts only those that none disputes."""
    seen = fits[0].seen
    if len(fits) == 1:
        return seen
    schema = common_schema([fit.sem.schema for fit in fits])
    variables = (replace(it, context=it.column in seen.contexts) for it in schema.variables)
    return replace(seen, schema=replace(schema, variables=tuple(variables)))
