"""Raising the bound of a `LevelTree` by halving the intervals of the contexts' slopes."""

import heapq
import itertools

import numpy as np

from ..._families.intervals import Interval
from ..._numerics.solvers import Settings
from ..._state import Floats
from .level_tree import LevelTree

# In entries of the tree by cases, with a fixed charge for each box, so that it is reproducible.
WORK = 1.5e8
CHARGE_PER_BOX = 30_000


def branched_bound(
    tree: LevelTree, totals: Floats, box: Interval, near: Floats, goal: float, settings: Settings
) -> float:
    """A bound of at most `goal`. `near` is the lowest SEM known."""
    work = WORK

    def solve(within: Interval, cases: Floats) -> tuple[float, Floats]:
        nonlocal work
        work -= tree.size * cases.shape[1] + CHARGE_PER_BOX
        bound, below = tree.lowest_mean(cases, within, goal)
        return bound, cases[:, below]

    root, totals = solve(box, totals)
    if root >= goal:
        return root
    # A coefficient is worth halving as far as the bound gains when the groups must agree on it.
    slopes = [int(position) for stage in tree.stages for position in stage.positions.ravel()]
    gains, widths = np.zeros(len(near)), box[1] - box[0]
    for position in (position for position in slopes if widths[position] > 0 and work > WORK / 2):
        pinned = _narrowed(box, position, near[position], near[position])
        gains[position] = (solve(pinned, totals)[0] - root) / widths[position]
    if not gains.any():
        return root
    order = itertools.count()
    nodes = [(root, next(order), box, totals)]
    while nodes[0][0] < goal and work > 0 and settings.seconds_left > 0:
        _, _, box, totals = heapq.heappop(nodes)
        position = int((gains * (box[1] - box[0])).argmax())
        low, high = box[0][position], box[1][position]
        for half in itertools.pairwise([low, (low + high) / 2, high]):
            bound, cases = solve(child := _narrowed(box, position, *half), totals)
            heapq.heappush(nodes, (bound, next(order), child, cases))
    return nodes[0][0]


def _narrowed(box: Interval, position: int, low: float, high: float) -> Interval:
    lower, upper = box[0].copy(), box[1].copy()
    lower[position], upper[position] = low, high
    return lower, upper
