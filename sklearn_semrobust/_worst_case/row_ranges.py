"""The range of each row's expected reward over the uncertainty set."""

import itertools

import numpy as np

from .._inputs.messages import listing
from .._state import Floats
from .hull_axes import Axes
from .layout import Layout
from .relaxation import reward_ranges
from .rewards import RewardModel

MOST_ENUMERATED = 2000


def row_ranges(rewards: RewardModel, features: Floats, action: int) -> Floats:
    """Rows by (lower, upper) for one action, with the contexts held at `features`."""
    sem, actions = rewards.sem, np.array([action])
    layout = Layout(sem)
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
