"""The hull behind the sets' interface."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._inputs.messages import listing
from ..._solvers import Settings
from ..._state import Floats, Ints, UncertainSEM
from ..._value.layout import Layout
from ..._value.objective import Objective
from ..._value.rewards import RewardModel
from ..base import Adversary, Minimum, SetOptions
from ..spanning import SpanningSet
from .axes import Axes
from .minimum import axes_of, minimise_over_hull
from .search import HullSearch
from .vertices import enclosing_box, fitted_vertices

MOST_ENUMERATED = 2000


class HullSet(SpanningSet):
    name = "hull"
    has_vertices = True

    @classmethod
    def check(cls, options: SetOptions) -> None:
        super().check(options)
        if options.value_ranges is not None:
            raise ValueError(
                "value_ranges cut the corners off a box, and the hull has only mechanisms that "
                "were seen. Leave them out, or set uncertainty_set='box'."
            )

    def spanned(self, percentile: float) -> UncertainSEM:
        sem = self.sem
        hull = tuple(fitted_vertices(sem, index, percentile) for index in range(len(sem.fits)))
        return replace(sem, hull=hull, boxes=tuple(map(enclosing_box, hull, sem.fits)))

    def adversary(self, settings: Settings) -> Adversary:
        return HullAdversary(self.sem, settings)

    def row_ranges(self, rewards: RewardModel, features: Floats, actions: Ints) -> Floats:
        layout = Layout(self.sem)
        axes = Axes(self.sem, layout, layout.mask(rewards.order), lower_is_worse=False)
        if axes.count <= MOST_ENUMERATED and not axes.stated.any():
            lowest = np.full((1, features.shape[1]), np.inf)
            highest = -lowest
            for choice in itertools.product(*map(range, axes.sizes)):
                own = rewards.expected(layout.split(axes.model(choice)), features, None, actions)
                lowest, highest = np.minimum(lowest, own), np.maximum(highest, own)
            return np.vstack([lowest, highest]).T
        if names := listing(self.sem.schema.names[index] for index in rewards.bent):
            raise ValueError(
                f"The scikit-learn models of {names} have a range only in a hull of at most "
                f"{MOST_ENUMERATED} combinations, with no known intervals after the action. Make "
                "fewer mediators uncertain."
            )
        return super().row_ranges(rewards, features, actions)

    def followed(self, objective: Objective, model: Floats) -> dict[int, int]:
        sources = objective.layout.split(model)[-1]
        return {axis.variable: int(sources[axis.variable]) for axis in axes_of(objective).axes}


class HullAdversary(Adversary):
    def has_choice(self, objective: Objective) -> bool:
        axes = axes_of(objective)
        return bool(axes.axes or axes.stated.any())

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        return minimise_over_hull(objective, replace(self.settings, start=None), hints)

    def probe(self, objective: Objective, model: Floats) -> Floats:
        axes = axes_of(objective)
        search = HullSearch(objective, axes, self.settings, model)
        return search.model(search.sample.descend(axes.nearest(model)))

    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        return self.probe(sharp, sharp.layout.nominal)
