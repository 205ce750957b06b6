"""The worst case of one policy: an exact solve where the equations allow, and else a search."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._state import Floats
from .linear import linear_block, minimise_block
from .objective import Objective
from .relaxation import relaxed_bound
from .search import Search

# In the outcome's standard deviations, or its range if it is discrete.
EXACT_GAP = 1e-5
SEARCH_ROWS = 3000
RANDOM_STARTS = 8


@dataclass(frozen=True)
class Minimum:
    """The worst SEM found, its value and a proved bound, in the outcome's coded units."""

    model: Floats
    value: float
    bound: float
    timed_out: bool

    @property
    def exact(self) -> bool:
        return self.value - self.bound <= EXACT_GAP * max(1.0, abs(self.value))


def minimise(
    objective: Objective, seed: int, deadline: float, hints: Sequence[Floats] = ()
) -> Minimum:
    """Find the lowest value. `hints` are SEMs of the set that are worth starting from."""
    layout, free = objective.layout, objective.free
    if not free.any():
        value = objective.value(layout.nominal)
        return Minimum(layout.nominal, value, value, False)
    block = layout.mask(linear_block(objective))
    if not (free & ~block).any():
        return _linear_minimum(objective, deadline)

    search = Search(objective, deadline)
    bound = relaxed_bound(objective)
    starts = [search.point(model) for model in (layout.nominal, *hints)]
    corners = np.random.default_rng(seed).integers(0, 2, (RANDOM_STARTS, len(search.free)))
    ends = Search(objective.thinned(SEARCH_ROWS), deadline).explore(
        [*starts, *corners.astype(float)], n_kept=2
    )
    points = [*starts, *(point for _, point in ends)]
    value, point = search.descend(min(points, key=search.value))
    if search.rough.any():
        value, point = search.descend(search.refine(value, point)[1], hold_rough=True)
    if (free & block).any() and not search.expired:
        polished = search.point(minimise_block(objective, search.model(point), deadline).model)
        if search.value(polished) < value - EXACT_GAP / 10:
            value, point = search.descend(polished)
    return Minimum(search.model(point), value, min(bound, value), time.monotonic() > deadline)


def _linear_minimum(objective: Objective, deadline: float) -> Minimum:
    solved = minimise_block(objective, objective.layout.nominal, deadline)
    model, value = solved.model, objective.value(solved.model)
    if not solved.optimal:
        # A few steps of descent often improve on the incumbent of a solver that was cut short.
        search = Search(objective, time.monotonic() + 1)
        starts = [search.point(model), search.point(objective.layout.nominal)]
        value, point = min(map(search.descend, starts), key=lambda end: end[0])
        model = search.model(point)
    return Minimum(model, value, min(solved.bound, value), not solved.optimal)
