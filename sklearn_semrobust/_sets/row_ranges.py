"""The range of each row's expected reward over the uncertainty set."""

import itertools

import numpy as np

from .._inputs.messages import listing
from .._proofs.relaxation import reward_ranges
from .._rows.grouping import group_identical
from .._state import Floats, Ints
from .._value.layout import Layout
from .._value.rewards import RewardModel
from .ellipsoid.ball import Coordinates, unit
from .hull.axes import Axes

MOST_ENUMERATED = 2000
MOST_TURNS, DIFFERENCE_STEP = 20, 1e-6


def row_ranges(rewards: RewardModel, features: Floats, action: int) -> Floats:
    """Rows by (lower, upper) for one action, with the contexts held at `features`."""
    sem, actions = rewards.sem, np.array([action])
    layout = Layout(sem)
    if sem.ellipsoid is not None:
        return _over_ellipsoid(rewards, layout, features, actions)
    if sem.hull is not None:
        axes = Axes(sem, layout, layout.mask(rewards.order), lower_is_worse=False)
        if axes.count <= MOST_ENUMERATED and not axes.stated.any():
            lowest = np.full((1, features.shape[1]), np.inf)
            highest = -lowest
            for choice in itertools.product(*map(range, axes.sizes)):
                own = rewards.expected(layout.split(axes.model(choice)), features, None, actions)
                lowest, highest = np.minimum(lowest, own), np.maximum(highest, own)
            return np.vstack([lowest, highest]).T
    if rewards.bent:
        raise ValueError(
            f"The scikit-learn models of {listing(sem.schema.names[i] for i in rewards.bent)} have "
            f"a range only in a hull of at most {MOST_ENUMERATED} combinations, with no known "
            "intervals after the action. Make fewer mediators uncertain."
        )
    ranges = np.vstack(reward_ranges(rewards, layout, (features, features), None, actions))
    low, high = sem.ranges.get(sem.schema.outcome, (-np.inf, np.inf))
    cost = rewards.costs.of(features, actions)
    return np.clip(ranges, low - cost, high - cost).T


def _over_ellipsoid(
    rewards: RewardModel, layout: Layout, features: Floats, actions: Ints
) -> Floats:
    """Each row turns to the point that its own gradient favours, until none gains by it."""
    coordinates = Coordinates(rewards.sem)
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
