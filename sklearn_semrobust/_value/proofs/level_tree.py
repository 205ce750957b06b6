"""The lowest weighted mean of the rows' values, over the discrete contexts' mechanisms.

Rows that agree in all that comes before a discrete context share its probabilities, which sum to
one. Each such group may still have a mechanism of its own, so a backward pass gives a bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..._families.base import Levelled, Unproved
from ..._families.intervals import (
    MAX_RATIO_STEPS,
    Interval,
    affine_range,
    lowest_mean,
)
from ..._numerics.rows.grouping import group_identical
from ..._state import Bools, Floats, Ints
from ..objective import Objective

MOST_LEAVES = 20_000_000


@dataclass(frozen=True)
class Stage:
    """One context, with its parents' ranges in each group, and its coefficients' `positions`.

    `gather` sums its groups into the levels by groups of the stage before.
    """

    gather: csr_array
    parents: Interval
    positions: Ints
    family: Levelled

    def weights(self, box: Interval) -> Interval:
        terms = box[0][self.positions], box[1][self.positions]
        return self.family.weight_ranges(affine_range(terms, self.parents))


class LevelTree:
    """Its leaves are the groups of rows that every SEM weighs alike."""

    def __init__(self, objective: Objective, features: Interval) -> None:
        contexts, population, layout = objective.contexts, objective.population, objective.layout
        positions = layout.split(np.arange(len(layout.nominal)))
        self.stages: list[Stage] = []
        leaf: Ints = np.zeros(len(population), dtype=np.intp)
        self.size = n_cells = 1
        for index, family in contexts.reweighted.items():
            first, group = group_identical([leaf * 1.0, *_steering(objective, index)], len(leaf))
            least, most = (contexts.regressors(index, end)[:, first] for end in features)
            gather = _summing(leaf[first], n_cells)
            self.stages.append(Stage(gather, (least, most), positions[index][0, :, :-1], family))
            level = family.level_of(population.features[contexts.rows[index]])
            leaf, n_cells = level * len(first) + group, len(family.codes) * len(first)
            self.size += n_cells
            if n_cells > MOST_LEAVES:
                raise Unproved
        self.to_leaves = _summing(leaf, n_cells).multiply(population.mass).tocsr()
        self.masses = self.to_leaves.sum(axis=1)[:, None]

    def lowest_mean(self, totals: Floats, box: Interval, ceiling: float) -> tuple[float, Bools]:
        """The lowest mean or the `ceiling`, and which cases can get below that ceiling.

        `totals` are `to_leaves` times the rows' values, with one column for each case.
        """
        weights, mean = [stage.weights(box) for stage in self.stages], ceiling
        change = self._step(totals, weights, mean)
        below = change < 0
        # Dinkelbach's iteration. A case that cannot get below the mean never will again.
        for _ in range(MAX_RATIO_STEPS):
            mean, totals = mean + min(float(change.min()), 0), totals[:, change < 0]
            if change.min() > -1e-10:
                return mean, below
            change = self._step(totals, weights, mean)
        return -np.inf, below

    def _step(self, totals: Floats, weights: list[Interval], mean: float) -> Floats:
        """How far each case's mean lies above `mean`, where the weighted excess is least."""
        excess, mass = totals - mean * self.masses, self.masses
        for stage, ends in zip(reversed(self.stages), reversed(weights), strict=True):
            least, most = (end[..., None] for end in ends)
            excess, mass = (it.reshape(*least.shape[:2], -1) for it in (excess, mass))
            if len(excess) == 2:
                rarest, commonest = least[1] / (least[1] + most[0]), most[1] / (most[1] + least[0])
                chance = np.where(excess[1] < excess[0], commonest, rarest)
                excess, mass = (it[0] + chance * (it[1] - it[0]) for it in (excess, mass))
            else:
                chances = np.where(excess <= lowest_mean(excess, (least, most)), most, least)
                chances /= chances.sum(axis=0)
                excess, mass = (chances * excess).sum(axis=0), (chances * mass).sum(axis=0)
            excess, mass = stage.gather @ excess, stage.gather @ mass
        return excess[0] / np.maximum(mass[0], 1e-300)


def _steering(objective: Objective, index: int) -> list[Floats]:
    """What sets a context's parents in each row, apart from the levels of those before it."""
    contexts, population = objective.contexts, objective.population
    schema, columns = contexts.sem.schema, []
    for other in schema.with_ancestors(list(schema.variables[index].parents)):
        if other in contexts.recomputed:
            columns.append(population.noise[other])
        elif other not in contexts.reweighted:
            columns.extend(population.features[contexts.rows[other]])
    return columns


def _summing(target: Ints, size: int) -> csr_array:
    return csr_array((np.ones(len(target)), (target, np.arange(len(target)))), (size, len(target)))
