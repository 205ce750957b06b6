"""Reading which contexts a policy may read, and which means it must keep within limits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._inputs.encoding import graph_contexts, variable_index
from .._inputs.messages import check_named, listing, one_or_several
from .._state import Schema
from .ranges import read_ends


@dataclass(frozen=True)
class Guardrail:
    """One end: ``sign * (mean - limit)`` must not be negative. `limit` is in the user's units."""

    variable: int
    sign: int
    limit: float

    @property
    def end(self) -> str:
        return "lower" if self.sign > 0 else "upper"


def read_guardrails(given: object, schema: Schema) -> list[Guardrail]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise TypeError(
            "guardrails must be a dict of (lower, upper) pairs, as in {'bleed': (None, 0.02)}; got "
            f"{given!r}."
        )
    guardrails = []
    for name, ends in given.items():
        index = variable_index(schema, name, "guardrails")
        if schema.variables[index].context:
            raise ValueError(
                f"guardrails names {name!r}, which the action does not affect in the graph, so no "
                f"policy can move it. Give a graph with a path from {schema.action_name!r} to it."
            )
        pairs = zip((1, -1), read_ends("guardrails", name, ends), strict=True)
        own = [Guardrail(index, sign, limit) for sign, limit in pairs if limit != -sign * np.inf]
        if not own or not np.isfinite([it.limit for it in own]).all():
            raise ValueError(
                f"The guardrail on {name!r} needs a finite end; got {ends!r}. State one, or leave "
                "it out."
            )
        guardrails += own
    return guardrails


def read_features(given: object, schema: Schema) -> list[int] | None:
    """The contexts that those columns give, with the indicators of their gaps."""
    if given is None:
        return None
    names, contexts = one_or_several(given), graph_contexts(schema)[0]
    if late := [name for name in names if name in schema.names and name not in contexts]:
        raise ValueError(
            f"features names {listing(late)}, which a policy cannot know when it acts. Name only "
            f"contexts: {listing(contexts) or 'the graph has none'}."
        )
    check_named("features", names, contexts, "context of the graph")
    indices = {schema.names.index(name) for name in names}
    if unread := [schema.names[it] for it in schema.eligibility_columns if it not in indices]:
        raise ValueError(
            f"A policy must read {listing(unread)} to keep to `eligible`. Add them to features."
        )
    gaps = (schema.variables[index].gap for index in indices)
    return sorted(indices.union(gap for gap in gaps if gap is not None))


def as_read(schema: Schema, features: list[int] | None) -> Schema:
    """Columns that are missing together share an indicator, which must show a feature's gaps."""
    variables = list(schema.variables)
    names = [schema.names[index] for index in features or ()]
    for own in (schema.variables[index] for index in features or ()):
        if own.gap is not None and variables[own.gap].gaps_of not in names:
            variables[own.gap] = replace(variables[own.gap], gaps_of=own.name)
    return replace(schema, variables=tuple(variables))
