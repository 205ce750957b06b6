"""Choosing a category's reference level. A box depends on it, and must not on spelling."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from .._state import Floats, Ints
from .columns import MISSING


def level_totals(
    codes: Floats,
    n_levels: int,
    sites: Ints | int,
    weights: Floats,
    reward: Floats,
    ends: tuple[float, float],
    n_sites: int = 0,
) -> Floats:
    """The weight, and then the reward as a share of its range, by site and level."""
    cell = sites * (n_levels + 1) + np.nan_to_num(codes, nan=n_levels).astype(np.intp)
    size = max(n_sites, int(np.max(sites)) + 1) * (n_levels + 1)
    shares = np.nan_to_num((reward - ends[0]) / (ends[1] - ends[0] or 1), nan=0.5)
    totals = [np.bincount(cell, it, size) for it in (weights, weights * shares)]
    return np.reshape(totals, (2, -1, n_levels + 1))[..., :-1]


def reference_level(
    levels: Sequence[Hashable], totals: Floats, has_own_term: Callable[[Hashable], bool]
) -> int:
    """The commonest level or, among those that are about as common, the best rewarded."""
    usable = [(not has_own_term(level), level != MISSING) for level in levels]
    candidates = [code for code, it in enumerate(usable) if it == max(usable)]
    mass, earned = totals.sum(axis=1)
    most = mass[candidates].max()
    # In a balanced design, the loss of one row must not decide.
    tied = [code for code in candidates if mass[code] >= most - np.sqrt(most) / 5]
    ranks = np.round([earned / mass, mass, *(totals**2).sum(axis=1)], 8)
    return max(tied, key=lambda code: ranks[:, code].tolist())
