"""The searches that a learner needs, for each kind of uncertainty set."""

import time
from collections.abc import Sequence

import numpy as np

from .._solvers import Settings
from .._state import Floats, UncertainSEM
from .._value.objective import Objective
from .box.minimum import SEARCH_ROWS, Minimum, explore
from .box.ranges import Ranges
from .box.search import Search
from .ellipsoid.minimum import EllipsoidAdversary
from .hull.minimum import axes_of, minimise_over_hull
from .hull.search import HullSearch


class BoxAdversary:
    def __init__(self, sem: UncertainSEM, settings: Settings) -> None:
        self.settings, self.ranges = settings, Ranges(sem, settings)
        self.lowest_reward = self.ranges.lowest_reward

    def has_choice(self, objective: Objective) -> bool:
        return bool(objective.free.any())

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        return self.ranges.minimise(objective, hints)

    def probe(self, objective: Objective, model: Floats) -> Floats:
        """A low SEM, by a quick search from `model`."""
        search = Search(objective, self.settings.deadline)
        start = search.point(model)
        local = search.sampled(SEARCH_ROWS, [start])
        return self.ranges.admit(objective, search.model(local.settle(*local.descend(start))[1]))

    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        """The minimum of `sharp`, found by way of its `smooth` version."""
        # Most of the time must be left for the worst case of the policy that is chosen.
        deadline = time.monotonic() + self.settings.seconds_left / 3
        search = Search(smooth, deadline)
        corners = search.random_corners(self.settings.seed, 2)
        point = explore(search, [search.point(smooth.layout.nominal), *corners])
        closer = Search(sharp, deadline).sampled(5 * SEARCH_ROWS, [point])
        return self.ranges.admit(sharp, search.model(closer.descend(point)[1]))

    def opponent(self, objective: Objective, model: Floats, saddle: Floats) -> Floats:
        """`model`, but as harsh as `saddle` in the coefficients that `objective` does not feel."""
        # A blend may break a range.
        return model if self.ranges.limits else np.where(objective.free, model, saddle)


class HullAdversary:
    lowest_reward = -np.inf

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def has_choice(self, objective: Objective) -> bool:
        axes = axes_of(objective)
        return bool(axes.axes or axes.stated.any())

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        return minimise_over_hull(objective, self.settings, hints)

    def probe(self, objective: Objective, model: Floats) -> Floats:
        axes = axes_of(objective)
        search = HullSearch(objective, axes, self.settings, model)
        return search.model(search.sample.descend(axes.nearest(model)))

    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        return self.probe(sharp, sharp.layout.nominal)

    def opponent(self, objective: Objective, model: Floats, saddle: Floats) -> Floats:
        return model


def adversary_of(
    sem: UncertainSEM, settings: Settings
) -> BoxAdversary | HullAdversary | EllipsoidAdversary:
    if sem.ellipsoid is not None:
        return EllipsoidAdversary(sem, settings)
    return BoxAdversary(sem, settings) if sem.hull is None else HullAdversary(settings)
