"""The weighted rows over which a policy's value is averaged."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from .._numerics.rows.grouping import group_identical
from .._numerics.rows.weights import systematic_sample
from .._state import Floats, Ints, MechanismFit
from .contexts import ContextModel
from .layout import environment_parts

# Reweighting cannot reach a combination of levels that was never logged. So, if it is cheap, rows
# are copied into each one with fewer than this many rows and this share of an even split. A copy
# keeps the rest of its row, which is wrong for whatever depends on the levels outside the graph.
RARE_ROWS = 50
RARE_SHARE = 0.25
MOST_COPIES = 100_000
# A search holds many copies of its rows. Beyond this many it sees a sample, of the size of a block.
MOST_SEARCHED = 100_000
BLOCK_ROWS = 50_000
# So many stay in the processor's cache.
CACHED_ROWS = 6250


@dataclass(frozen=True)
class Population:
    """Distinct rows, along the last axis of every array.

    Under an SEM, a row weighs `mass` times the probability of its levels. `prominence` is its
    weight as logged, `rows` a row of the sample that it stands for, and `logged` the probability
    of each action in the logs. `choices` are those of the policy at hand, less its reference's.
    `borrowed` is the share of its weight that was copied from other levels, and `complete` says
    that every combination of moving levels is present. A mere sample has the `whole`.
    """

    rows: Ints
    features: Floats
    noise: dict[int, Floats]
    logged: Floats
    choices: Floats
    prominence: Floats
    mass: Floats
    borrowed: Floats
    complete: bool
    whole: "MergedRows | None" = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, picked: Ints) -> "Population":
        return Population(
            rows=self.rows[picked],
            features=self.features[:, picked],
            noise={index: noise[picked] for index, noise in self.noise.items()},
            logged=self.logged[:, picked],
            choices=self.choices[:, picked],
            prominence=self.prominence[picked],
            mass=self.mass[picked],
            borrowed=self.borrowed[picked],
            complete=self.complete,
        )

    def thinned(self, size: int, emphasis: Floats) -> "Population":
        """A sample that favours the rows that were logged often, and those with `emphasis`."""
        picked, factors = systematic_sample(self.prominence + 3 * emphasis, size)
        part = self.take(picked)
        return replace(part, prominence=part.prominence * factors, mass=part.mass * factors)


# Kept beside the fit and not in it, so that it is neither pickled nor outlives the fit.
_LAST_OF_FIT: WeakKeyDictionary[MechanismFit, tuple[object, Population]] = WeakKeyDictionary()


def mean_row(contexts: ContextModel) -> Population:
    """One row that stands for all, where every equation is linear and no policy reads any."""
    schema, one = contexts.sem.schema, np.ones(1)
    means = [mean for index in contexts.indices for mean in schema.variables[index].feature_means]
    noise, sem = {index: np.zeros(1) for index in contexts.recomputed}, contexts.sem
    if sem.row_weights is not None:
        features = schema.features(sem.sample.codes, contexts.indices)
        means = list(np.average(features, axis=0, weights=sem.weights))
    for index in (index for index in noise if schema.variables[index].gap is not None):
        noise[index] += np.average(sem.fits[index].residuals, weights=sem.weights)
    choices = np.full((schema.n_actions, 1), 1 / schema.n_actions)
    features = np.array(means, dtype=float)[:, None]
    return Population(
        np.zeros(1, np.intp), features, noise, choices, choices, one, one, 0 * one, True
    )


def means_by_action(population: Population) -> Population:
    """The counterpart of `mean_row` for the logging policy: one row for each logged action."""
    weights = population.logged * population.mass
    shares = weights.sum(axis=1)
    weights, own = (weights / shares[:, None]).T, np.eye(len(shares))
    noise = {index: noise @ weights for index, noise in population.noise.items()}
    rows, features = np.zeros(len(shares), np.intp), population.features @ weights
    return Population(rows, features, noise, own, own, shares, shares, 0 * shares, True)


def logged_population(
    contexts: ContextModel,
    noisy: Sequence[int],
    also_distinct: Sequence[Floats] = (),
    *,
    searched: bool = False,
) -> Population:
    """The merged rows, which are the same for most policies and percentiles of one fit."""
    fit = contexts.sem.fits[-1]
    key = contexts.indices, contexts.moving, contexts.reweighted, list(noisy), searched
    last = _LAST_OF_FIT.get(fit)
    is_usual = not len(also_distinct) and contexts.sem.row_weights is None
    if last is not None and last[0] == key and is_usual:
        return last[1]
    merged = MergedRows(contexts, noisy, also_distinct)
    if searched and merged.size > MOST_SEARCHED:
        return merged.sample()
    population = merged.population(np.arange(len(merged.rows)), 1.0)
    if is_usual:
        _LAST_OF_FIT[fit] = key, population
    return population


class MergedRows:
    """The groups of rows that agree in their contexts, their noise and `also_distinct` columns."""

    def __init__(
        self, contexts: ContextModel, noisy: Sequence[int], also_distinct: Sequence[Floats]
    ) -> None:
        sample, self.contexts = contexts.sem.sample, contexts
        self.residuals = {i: contexts.sem.fits[i].residuals for i in (*contexts.recomputed, *noisy)}
        fixed = [sample.codes[:, i] for i in contexts.indices if i not in contexts.moving]
        kept = [*fixed, *self.residuals.values(), *also_distinct]
        self.sizes = [len(family.codes) for family in contexts.reweighted.values()]
        self.rows, self.group = group_identical(kept, len(sample.weights))
        self.size = len(self.rows) * math.prod(self.sizes)
        self.chances: dict[bytes, Floats] = {}
        self.complete = self.size <= max(MOST_COPIES, 4 * len(self.rows))
        if not self.complete:
            levels = [sample.codes[:, index] for index in contexts.reweighted]
            self.rows, self.group = group_identical([*kept, *levels], len(self.group))
            self.size = len(self.rows)

    def sample(self) -> Population:
        mass = np.bincount(self.group, self.contexts.sem.weights)
        picked, factors = systematic_sample(mass, BLOCK_ROWS * len(self.rows) // self.size)
        return replace(self.population(picked, factors), whole=self)

    def blocks(self) -> Iterator[Population]:
        """All the rows, in parts that are alike."""
        count = math.ceil(self.size / BLOCK_ROWS)
        for start in range(min(count, len(self.rows))):
            yield self.population(np.arange(start, len(self.rows), count), 1.0)

    def population(self, picked: Ints, factors: Floats | float) -> Population:
        """The `picked` groups, with their weights multiplied by `factors`."""
        contexts, sample, sizes = self.contexts, self.contexts.sem.sample, self.sizes
        place = np.full(len(self.rows), -1)
        place[picked] = np.arange(len(picked))
        members = np.flatnonzero(place[self.group] >= 0)
        rows, group = self.rows[picked], place[self.group[members]]
        weights = contexts.sem.weights[members] * np.broadcast_to(factors, picked.shape)[group]
        codes, n_combinations = sample.codes[rows], math.prod(sizes)
        overall = by_action = _by_action(contexts, members, weights, group, len(rows))
        if copied := self.complete and n_combinations > 1:
            levels = [
                family.level_of(family.variable.features(sample.codes[members, index]).T)
                for index, family in contexts.reweighted.items()
            ]
            group = group + len(picked) * np.ravel_multi_index(levels, sizes)
            rows, codes = np.tile(rows, n_combinations), np.tile(codes, (n_combinations, 1))
            every = np.indices((*sizes, len(picked)))[:-1]
            for (index, family), own in zip(contexts.reweighted.items(), every, strict=True):
                codes[:, index] = family.codes[own.ravel()]
            by_action = _by_action(contexts, members, weights, group, len(rows))

        features = np.ascontiguousarray(contexts.sem.schema.features(codes, contexts.indices).T)
        noise = {index: residual[rows] for index, residual in self.residuals.items()}
        # It takes a pass for each environment, and the blocks are visited twice.
        if (key := picked.tobytes()) not in self.chances:
            self.chances[key] = _logged_likelihood(contexts, features, noise)
        logged_chance = self.chances[key]
        as_logged = by_action.sum(axis=0)
        if copied:
            rare = min(RARE_SHARE / n_combinations, RARE_ROWS / sample.weights.sum())
            top_up = np.maximum(rare - logged_chance, 0)
            by_action = by_action + top_up * np.tile(overall, n_combinations)
            logged_chance = logged_chance + top_up
        prominence = by_action.sum(axis=0)
        choices = by_action / np.where(prominence > 0, prominence, 1)
        mass = prominence / np.maximum(logged_chance, 1e-200)
        borrowed = 1 - as_logged / np.where(prominence > 0, prominence, 1)
        population = Population(
            rows, features, noise, choices, choices, prominence, mass, borrowed, self.complete
        )
        return population.take(np.flatnonzero(prominence > 0)) if copied else population


def _by_action(
    contexts: ContextModel, members: Ints, weights: Floats, group: Ints, n_groups: int
) -> Floats:
    """Each group's share of the logs, split by action. Rows with no action split as the rest do."""
    sample, n_actions = contexts.sem.sample, contexts.sem.schema.n_actions
    cell = (sample.actions[members] + 1) * n_groups + group
    totals = np.bincount(cell, weights / contexts.sem.weights.sum(), (n_actions + 1) * n_groups)
    usual = np.bincount(sample.actions + 1, sample.weights, n_actions + 1)[1:, None]
    return totals[n_groups:].reshape(n_actions, n_groups) + totals[:n_groups] * usual / usual.sum()


def _logged_likelihood(
    contexts: ContextModel, features: Floats, noise: dict[int, Floats]
) -> Floats:
    """The probability of each row's levels in the mixture of environments that was logged."""
    sem, total = contexts.sem, np.zeros(features.shape[1])
    if not contexts.reweighted:
        return total + 1
    shares = np.bincount(sem.sample.environments, sem.weights) / sem.weights.sum()
    contexts = copy.copy(contexts)
    weighing = sem.schema.with_ancestors(list(contexts.reweighted))
    contexts.moving = [index for index in contexts.moving if index in weighing]
    environments = [environment_parts(sem, environment) for environment in range(len(shares))]
    for start in range(0, len(total), CACHED_ROWS):
        rows, last = slice(start, start + CACHED_ROWS), None
        own = features[:, rows], {index: it[rows] for index, it in noise.items()}
        for parts, share in zip(environments, shares, strict=True):
            last = contexts.realise(parts, *own, last)
            total[rows] += share * last.likelihood
    return total
