"""The worst case over the hull: by enumeration if it is small, and else by search and branching.

The value is linear in each variable's mixture of environments, so some pure choice is lowest.
"""

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._solvers import Settings
from ..._state import Floats
from ..._value.objective import Objective
from ..base import EXACT_GAP, Minimum
from ..box.minimum import is_linear, minimise, proved_bound
from .axes import Axes, Choice
from .search import HullSearch

# Work is counted in rows by actions, with a fixed charge for each SEM, so it is reproducible.
ENUMERATION_WORK = 3e7
CHARGE_PER_SEM = 3000
ALWAYS_ENUMERATED = 200
# How many times more a model, a bound, or a search within known intervals costs than one value.
MODEL_COST, BOUND_COST, INNER_COST = 20, 10, 40


def axes_of(objective: Objective) -> Axes:
    sem, layout = objective.sem, objective.layout
    modelled = layout.mask(objective.modelled)
    felt = objective.free | (modelled & layout.mask(objective.rewards.bend.indices))
    return Axes(sem, layout, felt, lower_is_worse=objective.reference is None)


def can_enumerate(objective: Objective, axes: Axes) -> bool:
    return axes.count <= _affordable_values(objective, axes)


def _affordable_values(objective: Objective, axes: Axes) -> float:
    work = len(objective.population) * len(objective.actions) + CHARGE_PER_SEM
    count = ENUMERATION_WORK / work / (MODEL_COST if objective.bent else 1)
    return max(count, ALWAYS_ENUMERATED) / (INNER_COST if axes.stated.any() else 1)


def minimise_over_hull(
    objective: Objective, settings: Settings, hints: Sequence[Floats] = ()
) -> Minimum:
    axes, nominal = axes_of(objective), objective.layout.nominal
    starts = [axes.nearest(model) for model in (nominal, *hints)]
    if can_enumerate(objective, axes):
        return _enumerate(objective, axes, settings, starts, hints)
    search = HullSearch(objective, axes, settings, hints[0] if len(hints) else nominal)
    choice = search.explore(starts)
    best = minimise_within(objective, axes, choice, settings, [search.start])
    while axes.stated.any() and settings.seconds_left > 0:
        choice = HullSearch(objective, axes, settings, best.model).explore([choice])
        found = minimise_within(objective, axes, choice, settings, [best.model])
        if found.value > best.value - EXACT_GAP / 10:
            break
        best = found
    # With a model, or a policy that reads a moving context, a node's bound could never close.
    if objective.bent or objective.responsive or not settings.thorough:
        bound = _bound_within(objective, axes, {}, settings)
        return replace(best, bound=min(bound, best.value), timed_out=settings.seconds_left < 0)
    # Where the equations are linear a node's bound is tight, and branching soon pays.
    budget = _affordable_values(objective, axes) / (1 if is_linear(objective) else BOUND_COST)
    budget = max(budget, *axes.sizes)
    return _branch(search, choice, best, int(budget))


def minimise_within(
    objective: Objective, axes: Axes, choice: Choice, settings: Settings, hints: Sequence[Floats]
) -> Minimum:
    """The minimum for one choice of environments, over any known intervals."""
    if not axes.stated.any():
        model = axes.model(choice)
        value = objective.value(model)
        return Minimum(model, value, value, False)
    layout = axes.enclosure(dict(enumerate(choice)))
    return minimise(replace(objective, layout=layout), settings, hints)


def _bound_within(
    objective: Objective, axes: Axes, fixed: dict[int, int], settings: Settings
) -> float:
    """A bound on every choice that has the `fixed` options."""
    return proved_bound(replace(objective, layout=axes.enclosure(fixed)), settings)


def _enumerate(
    objective: Objective,
    axes: Axes,
    settings: Settings,
    starts: list[Choice],
    hints: Sequence[Floats],
) -> Minimum:
    """The `starts` are solved whatever the time, so that nothing known is lost."""
    solved = [minimise_within(objective, axes, start, settings, hints) for start in starts]
    best, bound = min(solved, key=lambda it: it.value), min(it.bound for it in solved)
    choices = (it for it in itertools.product(*map(range, axes.sizes)) if it not in starts)
    for choice in choices:
        if settings.seconds_left < 0:
            bound = _bound_within(objective, axes, {}, settings)
            break
        found = minimise_within(objective, axes, choice, settings, ())
        best, bound = min(best, found, key=lambda it: it.value), min(bound, found.bound)
    return Minimum(best.model, best.value, min(bound, best.value), settings.seconds_left < 0)


def _branch(search: HullSearch, choice: Choice, best: Minimum, budget: int) -> Minimum:
    """Fix the axes that matter most first, and bound the rest by the box around them."""
    objective, axes, settings = search.objective, search.axes, search.settings

    def spread(number: int) -> float:
        values = [search.sample.value(trial) for trial in search.neighbours(choice, number)]
        return float(np.ptp(np.nan_to_num(values, posinf=0)))

    def bound_of(options: Choice) -> float:
        nonlocal best
        fixed = dict(zip(order, options, strict=False))
        if len(options) < len(order):
            return _bound_within(objective, axes, fixed, settings)
        leaf = tuple(fixed[number] for number in range(len(order)))
        found = minimise_within(objective, axes, leaf, settings, [best.model])
        best = min(best, found, key=lambda minimum: minimum.value)
        return found.bound

    order = sorted(range(len(choice)), key=spread, reverse=True)
    nodes: list[tuple[float, Choice]] = [(bound_of(()), ())]
    while settings.seconds_left > 0:
        bound, options = nodes[0]
        if replace(best, bound=bound).exact or len(options) == len(order):
            break
        size = axes.sizes[order[len(options)]]
        if (budget := budget - size) < 0:
            break
        heapq.heappop(nodes)
        for child in ((*options, option) for option in range(size)):
            own = bound_of(child) if settings.seconds_left > 0 else bound
            heapq.heappush(nodes, (max(bound, own), child))
    return Minimum(best.model, best.value, min(nodes[0][0], best.value), settings.seconds_left < 0)
