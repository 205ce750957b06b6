"""The exact minimum over the linear mechanisms, with all the others held fixed.

Means obey the same linear equations as rows do, so the program has one copy of the graph for each
action and does not grow with the rows. The value is linear in each coefficient alone, so some
corner is lowest, and an uncertain slope on an uncertain mean needs just one binary.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..._families.intervals import Interval, plus, product
from ..._numerics.solvers import Settings, solve
from ..._numerics.solvers.program import Expression, Program
from ..._state import Floats, Ints
from ..objective import Objective


@dataclass(frozen=True)
class Term:
    """A coefficient times (the parent's mean, if it is in the block, plus `offset`).

    `position` in the flat vector and `offset` have one entry for each group of rows. The
    position -1 stands for a coefficient of zero.
    """

    position: Ints
    offset: Floats
    parent: int | None = None


@dataclass(frozen=True)
class BlockMinimum:
    model: Floats
    bound: float
    optimal: bool


Equations = dict[int, list[Term]]


def linear_block(objective: Objective) -> list[int]:
    """The continuous variables that reach the outcome by linear equations alone."""
    schema = objective.sem.schema
    nonlinear = schema.with_ancestors(
        [*objective.nonlinear, *objective.responsive, *schema.cost_columns]
    )
    ancestors = schema.with_ancestors([schema.outcome])
    return [index for index in objective.modelled if index in ancestors and index not in nonlinear]


def minimise_block(objective: Objective, model: Floats, settings: Settings) -> BlockMinimum:
    equations, shares, cost = _equations(objective, model)
    block = objective.free & objective.layout.mask(equations)
    lower = np.append(np.where(block, objective.layout.lower, model), 0)
    upper = np.append(np.where(block, objective.layout.upper, model), 0)
    while (lower < upper).any() and _fix_monotone(equations, shares, lower, upper):
        pass
    means = _mean_ranges(equations, lower, upper)
    bound = float(product((shares, shares), means[max(equations)])[0].sum())
    best = np.clip(np.append(model, 0), lower, upper)
    if (lower == upper).all():
        return BlockMinimum(best[:-1], bound - cost, True)

    program, fractions = _program(equations, shares, lower, upper, means)
    solution = solve(program, settings)
    if solution.point is not None:
        for position, variable in fractions.items():
            fraction = np.clip(solution.point[variable], 0, 1)
            fraction = fraction.round() if program.binary[variable] else fraction
            best[position] = (1 - fraction) * lower[position] + fraction * upper[position]
    bound = max(bound, solution.bound) - cost
    return BlockMinimum(np.clip(best, lower, upper)[:-1], bound, solution.optimal)


def _equations(objective: Objective, model: Floats) -> tuple[Equations, Floats, float]:
    """The block's equations for the mean of each group of rows, their shares, and the mean cost.

    A group is the rows that get one action. Those that a reference gives it have a negative share.
    """
    sem, actions = objective.sem, objective.actions
    state = objective.state(model)
    features = state.realised.features
    weights = objective.choices(state) * state.weights
    cost = float((weights * objective.rewards.costs.of(features, actions)).sum())
    if objective.reference is not None:
        actions = np.tile(actions, 2)
        weights = np.vstack([np.maximum(weights, 0), np.minimum(weights, 0)])
    shares = weights.sum(axis=1)
    weights = weights / np.where(shares != 0, shares, 1)[:, None]
    means = objective.rewards.feature_totals(
        state.parts, features, objective.noise, actions, weights
    )
    means |= {index: features[rows] @ weights.T for index, rows in objective.contexts.rows.items()}

    positions = objective.layout.split(np.arange(len(model)))
    ones = np.ones(len(actions))
    equations: Equations = {}
    for index in sorted(linear_block(objective)):
        variable = sem.schema.variables[index]
        own = positions[index][actions * variable.intervened, 0].T
        terms = [Term(own[0], ones)]
        inputs = [(parent, mean) for parent in variable.parents for mean in means[parent]]
        for position, center, (parent, mean) in zip(
            own[1:-1], sem.fits[index].center, inputs, strict=True
        ):
            inside = parent in equations
            terms.append(
                Term(position, -center * ones, parent) if inside else Term(position, mean - center)
            )
        if variable.context:
            terms.append(Term(own[-1], weights @ objective.population.noise[index]))
        anchored = [replace(t, position=objective.layout.anchors[t.position]) for t in terms]
        equations[index] = terms + [term for term in anchored if term.position.max() >= 0]
    return equations, shares, cost


def _input(term: Term, means: dict[int, Interval]) -> Interval:
    offset = (term.offset, term.offset)
    return offset if term.parent is None else plus(means[term.parent], offset)


def _mean_ranges(equations: Equations, lower: Floats, upper: Floats) -> dict[int, Interval]:
    means: dict[int, Interval] = {}
    for index, terms in equations.items():
        parts = [product((lower[t.position], upper[t.position]), _input(t, means)) for t in terms]
        means[index] = functools.reduce(plus, parts)
    return means


def _fix_monotone(equations: Equations, shares: Floats, lower: Floats, upper: Floats) -> bool:
    """Fix each coefficient whose derivative has one sign throughout. Say whether any was."""
    means = _mean_ranges(equations, lower, upper)
    effects = dict.fromkeys(equations, (0 * shares, 0 * shares))
    effects[max(equations)] = (shares, shares)
    least, most = np.zeros((2, len(lower)))
    for index, terms in reversed(equations.items()):
        for term in terms:
            low, high = product(effects[index], _input(term, means))
            np.add.at(least, term.position, low)
            np.add.at(most, term.position, high)
            if term.parent is not None:
                through = product(effects[index], (lower[term.position], upper[term.position]))
                effects[term.parent] = plus(effects[term.parent], through)
    rising = (lower < upper) & (least >= 0)
    falling = (lower < upper) & (most <= 0) & ~rising
    upper[rising], lower[falling] = lower[rising], upper[falling]
    return bool(rising.any() or falling.any())


def _program(
    equations: Equations, shares: Floats, lower: Floats, upper: Floats, means: dict[int, Interval]
) -> tuple[Program, dict[int, int]]:
    """The program, and for each open coefficient the variable of how far up its interval it is."""
    program, outcome = Program(), max(equations)
    fractions: dict[int, int] = {}
    mean_of: dict[tuple[int, int], int] = {}
    for index, terms in equations.items():
        for group, share in enumerate(shares):
            low, high = (end[group] for end in means[index])
            own = mean_of[index, group] = program.variable(
                low, high, cost=share * (index == outcome)
            )
            row: Expression = [(own, -1.0)]
            constant = 0.0
            for term in terms:
                position, offset = term.position[group], term.offset[group]
                width = upper[position] - lower[position]
                constant += lower[position] * offset
                parent = None if term.parent is None else mean_of[term.parent, group]
                if parent is not None:
                    row.append((parent, lower[position]))
                if width == 0:
                    continue
                if position not in fractions:
                    fractions[position] = program.variable(0, 1, binary=parent is not None)
                row.append((fractions[position], width * offset))
                if parent is not None:
                    row.append((_switched(program, fractions[position], parent), width))
            program.constrain(row, -constant, -constant)
    return program, fractions


def _switched(program: Program, switch: int, value: int) -> int:
    """A variable that equals the product of a binary and a bounded variable."""
    low, high = program.bounds[value]
    result = program.variable(min(low, 0), max(high, 0))
    program.constrain([(result, 1), (switch, -low)], lower=0)
    program.constrain([(result, 1), (switch, -high)], upper=0)
    program.constrain([(result, 1), (value, -1), (switch, -high)], lower=-high)
    program.constrain([(result, 1), (value, -1), (switch, -low)], upper=-low)
    return result
