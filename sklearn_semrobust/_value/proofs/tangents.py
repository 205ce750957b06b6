"""A bound on each row's reward that is linear in the outcome's coefficients.

All rows then share those coefficients, and some corner of their box is the lowest.
"""

import numpy as np

from ..._families.intervals import Interval, affine_range
from ..._state import Floats
from ..objective import Objective
from .level_tree import LevelTree

MOST_CORNERS = 1024


def has_tangents(objective: Objective) -> bool:
    rewards = objective.rewards
    direct = rewards.order == [rewards.outcome] and rewards.variables[rewards.outcome].width == 1
    return direct and not objective.responsive


def corner_totals(
    objective: Objective, features: Interval, tree: LevelTree, near: Floats, most: int
) -> Floats:
    """Each leaf's total at up to `most` corners. The tangents are taken at the SEM `near`."""
    layout, rewards, actions = objective.layout, objective.rewards, objective.actions
    outcome, choices = rewards.outcome, objective.population.choices[actions]
    places = rewards.terms(layout.split(np.arange(len(near))), outcome, actions)[:, 0, :-1]
    lower, upper = layout.lower, layout.upper.copy()
    if objective.reference is None and rewards.families[outcome].rises:
        upper[places[:, 0]] = lower[places[:, 0]]

    def inputs(of: Floats) -> Floats:
        centred = of[rewards.context_rows[outcome]] - rewards.sem.fits[outcome].center[:, None]
        return np.vstack([np.ones(of.shape[1]), centred])

    state = objective.state(near)
    ranges = inputs(features[0]), inputs(features[1])
    low, high = (layout.resolve(end)[places] for end in (lower, upper))
    span = affine_range((low, high), (ranges[0][1:], ranges[1][1:]))
    at = layout.resolve(near)[places] @ inputs(state.realised.features)
    offsets, slopes = rewards.families[outcome].lines(span, at, choices >= 0)
    cheapest, dearest = rewards.costs.ranges(features, actions)
    base = (choices * (offsets - np.where(choices >= 0, dearest, cheapest))).sum(axis=0)

    ends, regrets = [], []
    for term, own in enumerate(places.T):
        anchors = layout.anchors[own]
        for position in np.setdiff1d([own, anchors], [-1]):
            pull = ((own == position) | (anchors == position)) @ (choices * slopes)
            low, high = (
                np.minimum(*(end[position] * pull * it[term] for it in ranges))
                for end in (lower, upper)
            )
            base += np.minimum(low, high)
            gaps = np.maximum([low - high, high - low], 0)
            ends.append(tree.to_leaves @ gaps.T)
            regrets.append((gaps @ state.weights).min())
    # Each row picks its own end of the coefficients for which that makes the least difference.
    totals = (tree.to_leaves @ base)[:, None]
    for position in np.argsort(regrets)[::-1]:
        if regrets[position] > 0 and 2 * totals.shape[1] <= min(most, MOST_CORNERS):
            totals = np.hstack([totals + end[:, None] for end in ends[position].T])
    return totals
