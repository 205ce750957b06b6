"""The range of each row's expected reward over the ellipsoid."""

import numpy as np

from ..._numerics.rows.grouping import group_identical
from ..._state import Floats, Ints
from ..._value.layout import Layout
from ..._value.rewards import RewardModel
from .ball import Coordinates, unit

MOST_TURNS, DIFFERENCE_STEP = 20, 1e-6


def ranges_of_rows(rewards: RewardModel, features: Floats, actions: Ints) -> Floats:
    """Each row turns to the point that its own gradient favours, until none gains by it."""
    coordinates, layout = Coordinates(rewards.sem), Layout(rewards.sem)
    radius = coordinates.ellipsoid.radius(rewards.sem.percentile)
    read = layout.mask(rewards.order) & (layout.upper > layout.lower)
    for index, part in enumerate(layout.split(read)):
        part[..., -1] &= index in rewards.noisy
        if len(part) > 1:
            part[np.arange(len(part)) != actions[0]] = False

    def expected(models: Floats, rows: Floats) -> Floats:
        return rewards.expected(layout.split(models), rows, None, actions)[0]

    def extreme(rows: Floats, sign: float) -> Floats:
        models = np.tile(layout.nominal, (rows.shape[1], 1))
        best = values = sign * expected(models, rows)
        for _ in range(MOST_TURNS if read.any() else 0):
            changes = []
            for position in np.flatnonzero(read):
                models[:, position] += DIFFERENCE_STEP
                changes.append(sign * expected(models, rows) - values)
                models[:, position] -= DIFFERENCE_STEP
            slopes = np.transpose(changes) @ coordinates.ellipsoid.axes[read]
            models = coordinates.model(radius * unit(slopes))
            values = sign * expected(models, rows)
            best, gain = np.maximum(best, values), (values - best).max()
            if gain < DIFFERENCE_STEP:
                break
        return sign * best

    first, group = group_identical(list(features), features.shape[1])
    step = min(rewards.batch_size(1, actions, drawn=True), 10**6 // len(layout.nominal) + 1)
    chunks = np.split(features[:, first], range(step, len(first), step), axis=1)
    ends = [np.concatenate([extreme(rows, sign) for rows in chunks]) for sign in (-1, 1)]
    return np.transpose(ends)[group]
