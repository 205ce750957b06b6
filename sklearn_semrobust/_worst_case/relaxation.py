"""Proved bounds, from letting every row have an SEM of its own."""

import itertools
from typing import Any

import numpy as np

from .._state import Floats, Ints
from .contexts import ContextModel
from .intervals import (
    Interval,
    level_chances,
    level_weights,
    lowest_mean,
    plus,
    product,
    weighted_mean,
)
from .layout import Layout
from .objective import Objective
from .population import Population
from .rewards import Branches, Noise, RewardModel, spread

# Each fork that is followed to both of its ends doubles the work.
MOST_FORKS = 6
Ends = tuple[list[Floats], list[Floats]]


def relaxed_bound(objective: Objective) -> float:
    """A number that the objective cannot fall below."""
    if objective.bent:
        return -np.inf
    layout, population = objective.layout, objective.population
    features, weights = _context_ranges(objective.contexts, population, _ends(layout))
    lowest, highest = reward_ranges(
        objective.rewards, layout, features, objective.noise, objective.actions
    )
    if objective.responsive:
        values = lowest.min(axis=0) - (highest.max(axis=0) if objective.reference else 0)
    else:
        choices = population.choices[objective.actions]
        values = objective.row_values(choices, np.where(choices < 0, highest, lowest))
    return float(lowest_mean(values, weights))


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
        if not rewards.variables[index].discrete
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
    """The reward's range in each branch, and that of the summed mediators' log-odds."""
    values: dict[int, Interval] = {}
    log_odds = {}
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
        values[index] = (total[sides[index]],) * 2 if index in sides else total
        if index in rewards.summed:
            log_odds[index], values[index] = total, (branches.indicators[index][1:],) * 2
        elif rewards.variables[index].discrete and index != rewards.outcome:
            least, most = level_chances(total)
            values[index] = least[1:], most[1:]
    if rewards.variables[rewards.outcome].discrete:
        levels = rewards.level_rewards[:, None, None, None]
        return weighted_mean((levels, levels), level_weights(total)), log_odds
    return (total[0][0], total[1][0]), log_odds


def _average(
    rewards: RewardModel, branches: Branches, reward: Interval, log_odds: dict[int, Interval]
) -> Interval:
    """Average over the branches, the last mediator first."""

    def unfold(array: Floats) -> Floats:
        lead, n_rows = array.shape[:-2], array.shape[-1]
        whole = np.broadcast_to(array, (*lead, branches.count, n_rows))
        return whole.reshape(*lead, branches.n_draws, *rewards.sizes, n_rows)

    low, high = unfold(reward[0]), unfold(reward[1])
    for depth, index in enumerate(reversed(rewards.summed), start=1):
        # A mediator's odds depend on neither its own level nor those after it.
        earlier: Any = (..., *[0] * depth, slice(None))
        least, most = level_weights(log_odds[index])
        weights = unfold(least)[earlier], unfold(most)[earlier]
        low, high = weighted_mean((np.moveaxis(low, -2, 0), np.moveaxis(high, -2, 0)), weights)
    return low.mean(axis=1), high.mean(axis=1)


def _context_ranges(
    contexts: ContextModel, population: Population, ends: Ends
) -> tuple[Interval, Interval]:
    """The ranges of each row's features and of its weight."""
    least, most = population.features.copy(), population.features.copy()
    light, heavy = population.mass.copy(), population.mass.copy()
    for index in contexts.moving:
        low, high = (end[index][0].T[..., None] for end in ends)
        parents = contexts.centred_parents(index, least), contexts.centred_parents(index, most)
        total = low[0] + 0 * light, high[0] + 0 * light
        for term, factor in enumerate(zip(*parents, strict=True), start=1):
            total = plus(total, product((low[term], high[term]), factor))
        if index in contexts.recomputed:
            noise = population.noise[index]
            total = plus(total, product((low[-1], high[-1]), (noise, noise)))
            least[contexts.rows[index]], most[contexts.rows[index]] = total
        else:
            rarest, commonest = level_chances(total)
            light *= contexts.at_level(index, rarest, least)
            heavy *= contexts.at_level(index, commonest, least)
    return (least, most), (np.maximum(light, 1e-250), np.maximum(heavy, 1e-250))
