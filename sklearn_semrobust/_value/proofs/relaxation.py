"""Proved bounds, from letting rows or groups of them have SEMs of their own."""

import itertools
from types import EllipsisType

import numpy as np

from ..._families.base import Unproved
from ..._families.intervals import (
    Interval,
    affine_range,
    plus,
    product,
    weighted_mean,
)
from ..._numerics.solvers import Settings
from ..._state import Floats, Ints
from ..contexts import ContextModel
from ..layout import Layout, stacked
from ..objective import Objective
from ..population import Population
from ..rewards import Branches, Noise, RewardModel, spread
from .branching import branched_bound
from .level_tree import LevelTree
from .tangents import corner_totals, has_tangents

# Each fork that is followed to both of its ends doubles the work.
MOST_FORKS = 6
# The corners of the outcome's box that are tried, times the size of the tree of levels.
THOROUGH_ENTRIES, QUICK_ENTRIES = 4_000_000, 200_000
# Branching stops at this gap, as a share of the reward's range. It cannot close one that is more
# than a few times as wide.
WANTED_GAP, WITHIN_REACH = 0.019, 2
Ends = tuple[list[Floats], list[Floats]]


def relaxed_bound(
    objective: Objective, near: Floats | None = None, settings: Settings | None = None
) -> float:
    """A number that the objective cannot fall below. `near` is the lowest SEM known, if any."""
    try:
        return -np.inf if objective.corrected else _bound(objective, near, settings)
    except Unproved:
        return -np.inf


def _bound(objective: Objective, near: Floats | None, settings: Settings | None) -> float:
    layout, population = objective.layout, objective.population
    features = _context_ranges(objective.contexts, population, _ends(layout))
    lowest, highest = reward_ranges(
        objective.rewards, layout, features, objective.noise, objective.actions
    )
    read = stacked(objective.contexts.rows, objective.responsive)
    choices = objective.choices(objective.state(layout.nominal))
    if (features[0][read] < features[1][read]).any():
        values = lowest.min(axis=0)
        if objective.reference is not None:  # an upper limit sets it against no policy at all
            values = values * (1 + choices.sum(axis=0)).round() - highest.max(axis=0)
    else:  # what the policy reads cannot move within these intervals
        values = objective.row_values(choices, np.where(choices < 0, highest, lowest))
    tree, box = LevelTree(objective, features), (layout.lower, layout.upper)
    totals = (tree.to_leaves @ values)[:, None]
    if near is None or settings is None or objective.responsive:
        return tree.lowest_mean(totals, box, float(values.max()))[0]
    # Where rows lack the other levels of their contexts, each is weighed on its own, and more work
    # gains next to nothing.
    thorough = settings.thorough and (population.complete or not tree.stages)
    value, sem = objective.value(near), objective.sem
    goal = value - WANTED_GAP * np.ptp(np.nan_to_num(sem.sample.codes[:, sem.schema.outcome]))
    bound = tighter = tree.lowest_mean(totals, box, value)[0]
    efforts = [QUICK_ENTRIES, THOROUGH_ENTRIES] if thorough else [QUICK_ENTRIES]
    for entries in efforts if has_tangents(objective) else []:
        totals = corner_totals(objective, features, tree, near, entries // tree.size)
        tighter, below = tree.lowest_mean(totals, box, value)
        totals = totals[:, below]
        if tighter >= goal:
            break
    if thorough and value - WITHIN_REACH * (value - goal) < tighter < goal:
        tighter = branched_bound(tree, totals, box, near, goal, settings)
    return max(bound, tighter)


def _ends(layout: Layout) -> Ends:
    return layout.split(layout.resolve(layout.lower)), layout.split(layout.resolve(layout.upper))


def reward_ranges(
    rewards: RewardModel, layout: Layout, features: Interval, noise: Noise, actions: Ints
) -> Interval:
    """Enclose each row's expected reward, as actions by rows.

    Interval arithmetic forgets that a mediator with several children has one value for all of
    them. A linear one is therefore set to either end in turn, which makes linear equations exact.
    """
    ends = _ends(layout)
    forks = [
        index
        for index in rewards.order
        if rewards.families[index].is_linear
        and index not in rewards.noisy
        and sum(index in parents for parents in rewards.mediator_slopes.values()) > 1
    ][:MOST_FORKS]
    lowest = np.full((len(actions), features[0].shape[1]), np.inf)
    highest = -lowest
    for rows, branches in rewards.chunks(features[0], noise, actions):
        chunk = features[0][:, rows], features[1][:, rows]
        # Where branches or rows share a fork, its lowest end need not be the same for them all,
        # and letting each choose its own only widens the range.
        results = [
            _reward_range(rewards, ends, chunk, branches, actions, dict(zip(forks, s, strict=True)))
            for s in itertools.product((0, 1), repeat=len(forks))
        ]
        low = np.min([reward[0] for reward, _ in results], axis=0)
        high = np.max([reward[1] for reward, _ in results], axis=0)
        lowest[:, rows], highest[:, rows] = _average(rewards, branches, (low, high), results[0][1])
    cheapest, dearest = rewards.costs.ranges(features, actions)
    return lowest - dearest, highest - cheapest


def _reward_range(
    rewards: RewardModel,
    ends: Ends,
    features: Interval,
    branches: Branches,
    actions: Ints,
    sides: dict[int, int],
) -> tuple[Interval, dict[int, Interval]]:
    """The reward's range in each branch, and that of the summed mediators' predictors."""
    values: dict[int, Interval] = {}
    predictors = {}
    for index in rewards.order:
        low, high = (rewards.terms(end, index, actions) for end in ends)
        center = rewards.sem.fits[index].center
        pairs = zip(rewards.context_slopes[index], rewards.context_rows[index], strict=True)
        inputs = {column: (features[0][row], features[1][row]) for column, row in pairs}
        for parent, columns in rewards.mediator_slopes[index].items():
            inputs |= dict(zip(columns, zip(*values[parent], strict=True), strict=True))
        factors = {1 + c: (a - center[c], b - center[c]) for c, (a, b) in inputs.items()}
        if index in rewards.noisy:
            factors[-1] = branches.noise[index], branches.noise[index]
        total = spread(low[..., 0]), spread(high[..., 0])
        for term, factor in factors.items():
            total = plus(total, product((spread(low[..., term]), spread(high[..., term])), factor))
        if index in rewards.summed:
            predictors[index], values[index] = total, (branches.levels[index],) * 2
        elif index in sides:
            values[index] = (total[sides[index]],) * 2
        elif index != rewards.outcome:
            values[index] = rewards.families[index].mean_range(total)
    return rewards.families[rewards.outcome].reward_range(total), predictors


def _average(
    rewards: RewardModel, branches: Branches, reward: Interval, predictors: dict[int, Interval]
) -> Interval:
    """Average over the branches, the last mediator first."""

    def unfold(array: Floats) -> Floats:
        leading, n_rows = array.shape[:-2], array.shape[-1]
        whole = np.broadcast_to(array, (*leading, branches.count, n_rows))
        return whole.reshape(*leading, branches.n_draws, *rewards.sizes, n_rows)

    low, high = unfold(reward[0]), unfold(reward[1])
    for depth, index in enumerate(reversed(rewards.summed), start=1):
        # A mediator's odds depend on neither its own level nor those after it.
        earlier: tuple[EllipsisType | int | slice, ...] = (..., *[0] * depth, slice(None))
        least, most = rewards.summed[index].weight_ranges(predictors[index])
        weights = unfold(least)[earlier], unfold(most)[earlier]
        low, high = weighted_mean((np.moveaxis(low, -2, 0), np.moveaxis(high, -2, 0)), weights)
    return low.mean(axis=1), high.mean(axis=1)


def _context_ranges(contexts: ContextModel, population: Population, ends: Ends) -> Interval:
    """The range of each row's features."""
    least, most = population.features.copy(), population.features.copy()
    for index in contexts.recomputed:
        low, high = (end[index][0] for end in ends)
        inputs = [
            np.vstack([contexts.regressors(index, end), population.noise[index]])
            for end in (least, most)
        ]
        rows = contexts.rows[index]
        least[rows], most[rows] = affine_range((low, high), (inputs[0], inputs[1]))
    return least, most
