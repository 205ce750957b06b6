"""The worst case over the hull: by enumeration if it is small, and else by search and branching.

A policy's value is linear in each variable's mixture of environments, so the minimum lies at one
environment for each variable. Up to a few thousand combinations are enumerated, which is exact.
Beyond that, a search changes one variable's environment at a time, from about ten starts. Branching
then fixes the variables that matter most, bounds the rest by the box around them, and stops after a
fixed amount of work. It often proves the minimum of linear equations; the learner skips it. With
your own models, only enumeration proves anything.

Partial pooling would make the hull too narrow, so it gets the box's two safeguards. The intercepts
of the outcome and the mediators are spread as widely as their posteriors expect the true ones to
lie, but no further than the box's ends. A little-known action's intercept may also move by its
margin. Where the reward need not be monotone in it, the margin is searched and bounded like a box,
so the result may not be `exact`. At `percentile=100` the hull therefore lies inside the box.
"""

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.solvers import Settings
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
MARGIN_SEARCHES = 4


def axes_of(objective: Objective) -> Axes:
    sem, layout = objective.sem, objective.layout
    modelled = layout.mask(objective.modelled)
    felt = objective.free | (modelled & layout.mask(objective.rewards.corrector.indices))
    choices, plain = objective.population.choices, objective.reference is None
    one_sided = ((choices >= 0).all(axis=1) | (choices <= 0).all(axis=1)) & (
        not objective.responsive
    )
    return Axes(sem, layout, felt, np.asarray(one_sided | plain), lower_is_worse=plain)


def can_enumerate(objective: Objective, axes: Axes) -> bool:
    return axes.count <= _affordable_values(objective, axes)


def _affordable_values(objective: Objective, axes: Axes) -> float:
    work = len(objective.population) * len(objective.actions) + CHARGE_PER_SEM
    count = ENUMERATION_WORK / work / (MODEL_COST if objective.corrected else 1)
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
    if objective.corrected or objective.responsive or not settings.thorough:
        bound = _bound_within(objective, axes, {}, settings)
        return replace(best, bound=min(bound, best.value), timed_out=settings.seconds_left < 0)
    # Where the equations are linear a node's bound is tight, and branching soon pays.
    budget = _affordable_values(objective, axes) / (1 if is_linear(objective) else BOUND_COST)
    budget = max(budget, *axes.sizes)
    return _branch(search, choice, best, int(budget))


def minimise_within(
    objective: Objective, axes: Axes, choice: Choice, settings: Settings, hints: Sequence[Floats]
) -> Minimum:
    """The minimum for one choice of environments, over any known intervals and loose margins."""
    if not (axes.stated.any() or axes.loose):
        return _at_ends(objective, axes, choice)
    layout = axes.enclosure(dict(enumerate(choice)))
    return minimise(replace(objective, layout=layout), settings, [axes.model(choice), *hints])


def _at_ends(objective: Objective, axes: Axes, choice: Choice) -> Minimum:
    model = axes.model(choice)
    value = objective.value(model)
    return Minimum(model, value, value, False)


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
    searched = axes.stated.any()
    every = axes.firm_choices() if searched else itertools.product(*map(range, axes.sizes))
    solved: dict[Choice, Minimum] = {}
    for choice in itertools.chain(starts, (it for it in every if it not in starts)):
        if late := choice not in starts and settings.seconds_left < 0:
            break
        solved[choice] = (
            minimise_within(objective, axes, choice, settings, hints if choice in starts else ())
            if searched
            else _at_ends(objective, axes, choice)
        )
    found = list(solved.values())
    if axes.loose and not searched:
        found = _between_ends(objective, axes, settings, solved, hints)
    best, bound = min(found, key=lambda it: it.value), min(it.bound for it in found)
    bound = _bound_within(objective, axes, {}, settings) if late else bound
    return Minimum(best.model, best.value, min(bound, best.value), settings.seconds_left < 0)


def _between_ends(
    objective: Objective,
    axes: Axes,
    settings: Settings,
    at_ends: dict[Choice, Minimum],
    hints: Sequence[Floats],
) -> list[Minimum]:
    """Bound the loose margins in each choice of environments, and search those that may win."""
    lowest: dict[Choice, Choice] = {}
    for choice in sorted(at_ends, key=lambda it: at_ends[it].value):
        firm = tuple(it for number, it in enumerate(choice) if number not in axes.loose)
        lowest.setdefault(firm, choice)
    found, best, searches = [], min(at_ends.values(), key=lambda it: it.value), 0
    for choice in lowest.values():
        fixed = dict(enumerate(choice)) if (in_time := settings.seconds_left > 0) else {}
        own = replace(at_ends[choice], bound=_bound_within(objective, axes, fixed, settings))
        if in_time and searches < MARGIN_SEARCHES and not replace(best, bound=own.bound).exact:
            own, searches = minimise_within(objective, axes, choice, settings, hints), searches + 1
            best = min(best, own, key=lambda it: it.value)
        found.append(own)
        if not in_time:
            break
    return found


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
        leaf = tuple(fixed.get(number, option) for number, option in enumerate(choice))
        found = minimise_within(objective, axes, leaf, settings, [best.model])
        best = min(best, found, key=lambda minimum: minimum.value)
        return found.bound

    order = sorted(
        (it for it in range(len(choice)) if it not in axes.loose), key=spread, reverse=True
    )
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
