"""Sharing out the drop from the nominal value among the mechanisms, by Shapley's rule."""

import functools
import itertools
import math

import numpy as np

from .._state import Floats
from .._value.objective import Objective

MOST_ENUMERATED = 10
SAMPLED_VALUES = 2000


def shapley_shares(objective: Objective, model: Floats, seed: int) -> dict[int, float]:
    """What each mechanism adds to the drop, averaged over the orders in which they may turn bad.

    With many mechanisms the orders are sampled. The shares sum to the drop either way.
    """
    layout, variables = objective.layout, range(len(objective.sem.fits))
    masks = {index: layout.mask([index], with_sources=True) for index in variables}
    moved = [index for index in variables if (model != layout.nominal)[masks[index]].any()]

    @functools.cache
    def value(turned: frozenset[int]) -> float:
        return objective.value(
            np.where(layout.mask(turned, with_sources=True), model, layout.nominal)
        )

    def drop(index: int, before: frozenset[int]) -> float:
        return value(before) - value(before | {index})

    shares, count = dict.fromkeys(moved, 0.0), len(moved)
    if count <= MOST_ENUMERATED:
        for index, size in itertools.product(moved, range(count)):
            for before in itertools.combinations(sorted(set(moved) - {index}), size):
                shares[index] += drop(index, frozenset(before)) / count / math.comb(count - 1, size)
        return shares
    rng, n_pairs = np.random.default_rng(seed), max(SAMPLED_VALUES // (2 * count), 2)
    for _ in range(n_pairs):
        drawn = rng.permutation(moved).tolist()
        # An order and its reverse split every interaction of two mechanisms evenly.
        for order in (drawn, drawn[::-1]):
            for place, index in enumerate(order):
                shares[index] += drop(index, frozenset(order[:place])) / (2 * n_pairs)
    return shares
