"""Several graphs' sets behind one schema, in which a learned policy is written."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._state import (
    Box,
    Floats,
    Ints,
    MechanismFit,
    Sample,
    Schema,
    UncertainSEM,
    Untried,
    Variable,
)
from ..contexts import ContextModel
from ..layout import feature_rows, stacked
from ..logged import logging_policy
from ..objective import Policy
from ..variables import with_outcome
from .confounding import Confounding, is_logger


@dataclass(frozen=True, eq=False)
class JoinedSEM(UncertainSEM):
    """It has the `common_schema` of the `graphs`, and no equations of its own.

    Each graph has the `confoundings` of some variables' means. A policy may not read the `hidden`
    contexts, which follow the action in some graph.
    """

    graphs: tuple[UncertainSEM, ...] = ()
    confoundings: tuple[Mapping[Hashable, Confounding], ...] = ()
    hidden: frozenset[int] = frozenset()

    @cached_property
    def members(self) -> list["Member"]:
        """The graphs, with the outcome that the schema has now."""
        name, members = self.schema.names[self.schema.outcome], []
        for sem, confoundings in zip(self.graphs, self.confoundings, strict=True):
            if name != sem.schema.names[sem.schema.outcome]:
                sem = with_outcome(sem, name, "guardrails")
            if sem.schema.costs != self.schema.costs and not self.schema.cost_columns:
                sem = replace(sem, schema=replace(sem.schema, costs=self.schema.costs))
            members.append(Member(self, sem, confoundings.get(name)))
        return members

    def as_moving(self) -> UncertainSEM:
        """A copy in which a user's policy is shown whatever moves in some graph."""
        moving = {
            index
            for it in self.members
            for index in it.common(ContextModel(it.sem, tuple(it.sem.schema.contexts)).moving)
        }
        twice = replace(self.fits[0], estimates=np.zeros((2, 1, 1, 1)))
        fits = tuple(twice if at in moving else it for at, it in enumerate(self.fits))
        return replace(self, fits=fits)


class Member:
    """One graph. `places` has its index for each common context that is a context in it."""

    def __init__(
        self, joined: UncertainSEM, sem: UncertainSEM, confounding: Confounding | None
    ) -> None:
        self.schema, self.codes = joined.schema, joined.sample.codes
        self.sem, self.confounding = sem, confounding
        self.places = _places(joined.schema, sem.schema)

    def common(self, indices: Sequence[int]) -> list[int]:
        """The common indices of the graph's contexts."""
        return [self.schema.names.index(self.sem.schema.names[index]) for index in indices]

    @cached_property
    def logger(self) -> Policy:
        return logging_policy(self.sem)

    def policy(self, policy: Policy) -> Policy:
        """The same choices. A context that the graph lacks keeps its logged values."""
        return self.logger if is_logger(policy) else self.reader(policy)

    def reader(self, policy: Policy) -> Policy:
        reads = tuple(self.places[index] for index in policy.reads if index in self.places)
        lacking = [self.codes[:, index] for index in policy.reads if index not in self.places]
        if policy.act is None or not lacking:
            return Policy(policy.act, reads, [*policy.also_distinct, *lacking])
        own, layout = policy.act, feature_rows(self.sem.schema, reads)

        def act(rows: Ints, features: Floats) -> Floats:
            return own(rows, self.features(policy.reads, rows, features, layout))

        return Policy(act, reads, [*policy.also_distinct, *lacking])

    def features(
        self, indices: Sequence[int], rows: Ints, own: Floats, layout: Mapping[int, Ints]
    ) -> Floats:
        """Those of the common contexts, from the graph's `own`, which have that `layout`."""
        blocks = [
            own[layout[self.places[index]]]
            if index in self.places
            else self.schema.variables[index].features(self.codes[rows, index]).T
            for index in indices
        ]
        return np.vstack([np.empty((0, len(rows))), *blocks])


def joined_sem(
    graphs: Sequence[UncertainSEM],
    confoundings: Sequence[Mapping[Hashable, Confounding]],
    guarded: Collection[Hashable],
    readable: Collection[Hashable],
) -> JoinedSEM:
    """`guarded` are the variables beside the outcome whose means count."""
    schema = common_schema([it.schema for it in graphs], guarded)
    codes = np.full((len(graphs[0].weights), len(schema.variables)), np.nan, order="F")
    for sem in reversed(graphs):
        for index, place in _places(schema, sem.schema).items():
            codes[:, index] = sem.sample.codes[:, place]
    blank = blank_sem(schema, replace(graphs[0].sample, codes=codes))
    fits = list(blank.fits)
    fits[schema.outcome] = replace(fits[0], untried=_untried(schema, graphs))
    columns = [at for at in schema.contexts if schema.names[at] in readable]
    shown = {*columns, *(schema.variables[at].gap for at in columns)}
    return JoinedSEM(
        **vars(replace(blank, fits=tuple(fits))),
        graphs=tuple(graphs),
        confoundings=tuple(confoundings),
        hidden=frozenset(schema.contexts) - shown,
    )


def common_schema(schemas: Sequence[Schema], guarded: Collection[Hashable] = ()) -> Schema:
    """Every graph's contexts, then the outcome and the `guarded`, with those that cause them."""
    first, found = schemas[0], dict[Hashable, tuple[Variable, Hashable]]()
    for schema in schemas:
        for it in (it for it in schema.variables if it.context):
            found.setdefault(it.name, (it, None if it.gap is None else schema.names[it.gap]))
    place = {name: at for at, name in enumerate(found)}
    variables = [replace(it, parents=(), gap=place.get(gap)) for it, gap in found.values()]
    for name in dict.fromkeys([first.names[first.outcome], *guarded]):
        causes = {
            place[it.names[index]]
            for it in schemas
            for index in it.with_ancestors([it.names.index(name)])
            if it.variables[index].context
        }
        own = first.variables[first.names.index(name)]
        variables.append(replace(own, parents=tuple(sorted(causes)), intervened=True))

    def moved(index: int | None) -> int | None:
        return None if index is None else place[first.names[index]]

    return replace(
        first,
        variables=tuple(variables),
        outcome=len(found),
        logging_parents=(),
        costs=tuple(replace(it, column=moved(it.column)) for it in first.costs),
        eligible=tuple(map(moved, first.eligible)),
    )


def blank_sem(schema: Schema, sample: Sample) -> UncertainSEM:
    """Without coefficients. Trees and projected rules need none."""
    none, count = np.zeros((1, 1, 1)), len(schema.variables)
    fit = MechanismFit(np.empty(0), none, none[None], none[None], none, np.empty(0), 0.0)
    return UncertainSEM(
        schema, sample, (fit,) * count, (Box(none, none, none),) * count, {}, {}, {}
    )


def _places(common: Schema, own: Schema) -> dict[int, int]:
    by_name = {own.names[index]: index for index in own.contexts}
    names = common.names
    places = {at: by_name[names[at]] for at in common.contexts if names[at] in by_name}
    # Columns that are missing together share an indicator, which each graph may name otherwise.
    gaps = ((common.variables[at].gap, own.variables[place].gap) for at, place in places.items())
    return {at: place for at, place in gaps if at is not None and place is not None} | places


def _untried(schema: Schema, graphs: Sequence[UncertainSEM]) -> tuple[Untried, ...]:
    """Every graph's regions, with their directions among the common outcome's parents."""
    parents, regions = schema.variables[schema.outcome].parents, []
    rows, size = feature_rows(schema, parents), len(schema.owners(parents))
    for sem in graphs:
        own = sem.schema
        for index in own.with_ancestors([own.outcome]):
            inputs = own.variables[index].parents
            read = [it for it in inputs if own.variables[it].context]
            for region in sem.fits[index].untried:
                direction = np.zeros(size)
                places = stacked(rows, [schema.names.index(own.names[it]) for it in read])
                direction[places] = region.direction[np.isin(own.owners(inputs), read)]
                regions.append(replace(region, direction=direction))
    return tuple(regions)
