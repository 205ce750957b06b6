"""The figures on all the rows, where the search saw only a sample of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._numerics.solvers import Settings
from .._sets import set_of
from .._sets.base import Minimum
from .._sets.confounded import moves_contexts
from .._sets.union import lowest_minimum
from .._state import Floats
from .._value.doubt.mixture import MixedObjective
from .._value.objective import Objective
from .._value.proofs.relaxation import relaxed_bound


def on_all_rows(
    objective: Objective, minimum: Minimum, settings: Settings | None
) -> tuple[Minimum, float]:
    """The minimum and the nominal value, from one block of rows at a time."""
    layout, sem = objective.layout, objective.sem
    if isinstance(objective, MixedObjective):
        found = (
            on_all_rows(*it, settings) for it in zip(objective.parts, minimum.each, strict=True)
        )
        each, nominals = zip(*found, strict=True)
        return lowest_minimum(objective.layout, each), float(np.mean(nominals))
    if objective.population.whole is None:
        return minimum, objective.value(layout.nominal)
    models = [layout.nominal, minimum.model]
    if settings is not None and set_of(sem).is_product:
        models.append(_with_ends_checked(objective, minimum.model))
    values, weights, bounds = [], [], []
    for block in _blocks(objective):
        values.append([block.value(model) for model in models])
        weights.append([block.state(model).coverage for model in models])
        if not (block.free.any() or block.corrected):
            bounds.append(values[-1][0])
        elif settings is None:
            bounds.append(-np.inf)
        else:
            bounds.append(relaxed_bound(block, minimum.model, replace(settings, thorough=False)))
    means = np.average(values, axis=0, weights=weights)
    best = 1 + int(means[1:].argmin())
    # An SEM that reweights the rows may favour any block.
    steady = not (objective.free & layout.mask(_weighing(objective))).any()
    bound = np.average(bounds, weights=np.array(weights)[:, 1]) if steady else min(bounds)
    value = float(means[best]) - minimum.drop
    if minimum.drop:  # it is the sample's
        bound = -np.inf if moves_contexts(objective) else bound - minimum.drop
    return replace(minimum, model=models[best], value=value, bound=min(bound, value)), means[0]


def _blocks(objective: Objective) -> Iterator[Objective]:
    assert objective.population.whole is not None
    for population in objective.population.whole.blocks():
        yield replace(objective, population=population).under(objective.policy)


def _with_ends_checked(objective: Objective, model: Floats) -> Floats:
    """A sample can mistake which end of an interval is the lower, if it hardly matters."""
    layout = objective.layout
    slope = sum(
        block.state(model).coverage * block.value_and_gradient(model, respond=False)[1]
        for block in _blocks(objective)
    )
    steering = layout.mask(objective.sem.schema.with_ancestors(list(objective.responsive)))
    at_an_end = objective.free & ~steering & ((model == layout.lower) | (model == layout.upper))
    return np.where(at_an_end, np.where(slope < 0, layout.upper, layout.lower), model)


def _weighing(objective: Objective) -> list[int]:
    return objective.sem.schema.with_ancestors(list(objective.contexts.reweighted))
