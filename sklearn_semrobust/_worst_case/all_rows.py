"""The figures on all the rows, where the search saw only a sample of them."""

from dataclasses import replace

import numpy as np

from .._solvers import Settings
from .minimum import Minimum
from .objective import Objective
from .relaxation import relaxed_bound


def on_all_rows(
    objective: Objective, minimum: Minimum, settings: Settings | None
) -> tuple[Minimum, float]:
    """The minimum and the nominal value, from one block of rows at a time."""
    nominal, whole = objective.layout.nominal, objective.population.whole
    if whole is None:
        return minimum, objective.value(nominal)
    values, weights, bounds = [], [], []
    for population in whole.blocks():
        block = replace(objective, population=population).under(objective.policy)
        values.append([block.value(model) for model in (minimum.model, nominal)])
        weights.append([block.state(model).coverage for model in (minimum.model, nominal)])
        if not (block.free.any() or block.bent):
            bounds.append(values[-1][0])
        elif settings is None:
            bounds.append(-np.inf)
        else:
            bounds.append(relaxed_bound(block, minimum.model, replace(settings, thorough=False)))
    value, at_nominal = map(float, np.average(values, axis=0, weights=weights))
    # An SEM that reweights the rows may favour any block.
    steady = not (objective.free & objective.layout.mask(_weighing(objective))).any()
    bound = float(np.average(bounds, weights=np.array(weights)[:, 0])) if steady else min(bounds)
    return Minimum(minimum.model, value, min(bound, value), minimum.timed_out), at_nominal


def _weighing(objective: Objective) -> list[int]:
    return objective.contexts.sem.schema.with_ancestors(objective.contexts.reweighted)
