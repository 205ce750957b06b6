"""The worst case of one policy: an exact solve where the equations allow, and else a search.

- Every uncertain coefficient reaches the outcome through linear equations alone, and the policy
  reads no continuous context that moves. `value`: Exact. Means obey the same equations as rows, so
  one mixed-integer program of the graph's size solves it, with a binary for each slope of open
  sign. `lower_bound`: The solver's bound. It equals `value` unless `time_limit` is reached.
- Anything else. `value`: The best of a search: gradient descent from 13 starts, or up to 37 while
  new basins turn up, scans of each interval, flips of each upstream intercept, a grid and each
  environment's own SEM where the policy reads a moving context, and exact solves of the linear
  part. `lower_bound`: A relaxation, in which groups of rows may have their own SEMs.

The relaxation has three steps. Rows that agree in all that comes before a discrete context share
its probabilities, so a backward pass over those contexts finds their worst weights. If the outcome
has no mediators, lines below its sigmoid make the reward linear in its coefficients, so that all
rows share them and their corners can be tried. Last, the contexts' intervals are halved until the
gap is under 2% of the reward's range, or a fixed amount of work is done. The learner skips the
costlier steps. The bound stays loose where a policy reads a continuous context that moves, and
where the logs are too sparse to hold every combination of the discrete contexts' levels, as on the
stroke trial: each row is then weighed on its own.

Beyond 100,000 distinct rows, a search sees a systematic sample of 50,000. `value`, `nominal` and
`lower_bound` still come from all the rows, but the search can miss an SEM that is lower by less
than the sample's error.
"""

import time
from collections.abc import Sequence

import numpy as np

from ..._numerics.rows.progress import tracked
from ..._numerics.solvers import Settings
from ..._state import Floats
from ..._value.objective import Objective
from ..._value.proofs.linear import linear_block, minimise_block
from ..._value.proofs.relaxation import relaxed_bound
from ..base import EXACT_GAP, SEARCH_ROWS, Minimum
from .search import Search

START_PAIRS = 6
SPARE_PAIRS = 12
SAME_BASIN = 1e-3
INNER_STARTS = 3
# With few rows, each one that crosses a policy's boundary leaves a bump in the value.
BUMPY_ROWS, BUMPY_STARTS = 1000, 8
FINALISTS = 2
GRACE_SECONDS = 0.3


def minimise(objective: Objective, settings: Settings, hints: Sequence[Floats] = ()) -> Minimum:
    """Find the lowest value. `hints` are SEMs of the set that are worth starting from."""
    layout, free = objective.layout, objective.free
    if not free.any() or not (objective.responsive or objective.population.choices.any()):
        value = objective.value(layout.nominal)
        return Minimum(layout.nominal, value, value, False)
    if is_linear(objective):
        return _linear_minimum(objective, settings)

    search = Search(objective, settings.deadline)
    if search.expired:
        return _late_minimum(search, settings, hints)
    starts = [search.point(model) for model in (layout.nominal, *hints)]
    corners = search.random_corners(settings.seed, START_PAIRS)
    if search.rough.any():
        # The policy's bad regions can lie anywhere inside the box, where no gradient leads.
        coarse = search.sampled(SEARCH_ROWS, corners)
        inner = search.inner_points(settings.seed)
        inner.sort(key=lambda point: np.inf if search.expired else coarse.value(point))
        starts += inner[: BUMPY_STARTS if len(objective.population) < BUMPY_ROWS else INNER_STARTS]
    warm = None if search.rough.any() else settings.start
    if warm is not None:
        # A narrower box is more nearly linear, and a full search has been made of the wider one.
        starts.append(warm[search.free])
        coarse = search.sampled(SEARCH_ROWS, starts).hasty()
        ends = [
            coarse.plunge(start)[1] for start in (*starts, 1 - starts[-1], *corners[::START_PAIRS])
        ]
        point = min(ends, key=search.value)
    else:
        spare = search.random_corners(settings.seed + 1, SPARE_PAIRS)
        point = explore(search, [*starts, *corners], spare, kicks=True)
    # A small sample can mistake which end of an interval is the lower.
    closer = search.sampled(10 * SEARCH_ROWS, [point])
    if warm is not None or len(objective.population) > SEARCH_ROWS:
        point = min(*starts, point, closer.settle(*closer.descend(point))[1], key=search.value)
    value, point = search.descend(point)
    if search.rough.any():
        value, point = search.refine(value, point)
    if (free & layout.mask(linear_block(objective))).any() and not search.expired:
        polished = search.point(minimise_block(objective, search.model(point), settings).model)
        if search.value(polished) < value - EXACT_GAP / 10:
            value, point = search.descend(polished)
    model, late = search.model(point), search.expired
    return Minimum(model, value, min(relaxed_bound(objective, model, settings), value), late)


def is_linear(objective: Objective) -> bool:
    """Whether every free coefficient reaches the outcome by linear equations alone."""
    return not (objective.free & ~objective.layout.mask(linear_block(objective))).any()


def proved_bound(objective: Objective, settings: Settings) -> float:
    """A number that the objective cannot fall below, without a search."""
    if objective.corrected or not objective.free.any() or not is_linear(objective):
        return relaxed_bound(objective)
    return minimise_block(objective, objective.layout.nominal, settings).bound


def explore(
    search: Search, starts: list[Floats], spare: Sequence[Floats] = (), *, kicks: bool = False
) -> Floats:
    """Descend from every start on a sample of the rows, and judge the ends on all of them.

    The `spare` starts are used as long as the number of basins found suggests that there are more.
    """
    coarse = search.sampled(SEARCH_ROWS, starts).hasty()
    descents = [coarse.plunge(starts[0])]
    descents += [
        coarse.plunge(start) for start in tracked(starts[1:], "Searches") if not search.expired
    ]
    for start in spare:
        basins = 1 + (np.diff(sorted(value for value, _ in descents)) > SAME_BASIN).sum()
        # Boender and Rinnooy Kan's rule: fewer than half a basin is expected to be unseen.
        if search.expired or len(descents) > 2 * basins**2 + 3 * basins + 2:
            break
        descents.append(coarse.plunge(start))
    if search.expired:
        return min(descents, key=lambda end: end[0])[1]
    ends = {round(value, 4): point for value, point in descents}
    finalists = []
    for point in sorted(ends.values(), key=search.value)[:FINALISTS]:
        local = search.sampled(SEARCH_ROWS, [point])
        finalists += [point, local.settle(*local.descend(point))[1]]
    best = min(finalists, key=search.value)
    return min(best, coarse.kick(coarse.value(best), best)[1], key=search.value) if kicks else best


def _late_minimum(search: Search, settings: Settings, hints: Sequence[Floats]) -> Minimum:
    """With no time left, a moment's descent from the best SEM at hand."""
    objective = search.objective
    start = min(map(search.point, (objective.layout.nominal, *hints)), key=search.value)
    brief = Search(objective, time.monotonic() + GRACE_SECONDS).sampled(SEARCH_ROWS, [start])
    model = min(map(search.model, (start, brief.plunge(start)[1])), key=objective.value)
    value = objective.value(model)
    return Minimum(model, value, min(relaxed_bound(objective, model, settings), value), True)


def _linear_minimum(objective: Objective, settings: Settings) -> Minimum:
    solved = minimise_block(objective, objective.layout.nominal, settings)
    model, value = solved.model, objective.value(solved.model)
    if not solved.optimal:
        # A few steps of descent often improve on the incumbent of a solver that was cut short.
        search = Search(objective, time.monotonic() + GRACE_SECONDS)
        starts = [search.point(model), search.point(objective.layout.nominal)]
        value, point = min(map(search.descend, starts), key=lambda end: end[0])
        model = search.model(point)
    return Minimum(model, value, min(solved.bound, value), not solved.optimal)
