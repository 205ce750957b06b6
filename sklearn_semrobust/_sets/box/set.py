"""The box behind the sets' interface."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.solvers import Settings
from ..._state import Floats, UncertainSEM
from ..._value.objective import Objective, Policy
from ..base import SEARCH_ROWS, Adversary, Minimum, SetOptions
from ..spanning import SpanningSet
from .contrasts import with_tied_actions
from .intervals import fitted_box
from .minimum import explore
from .ranges import Ranges
from .search import Search


class BoxSet(SpanningSet):
    name = "box"

    @classmethod
    def check(cls, options: SetOptions) -> None:
        super().check(options)
        if options.mechanisms is not None:
            raise ValueError(
                "A box is made of linear coefficients, which the models in `mechanisms` lack. Set "
                "uncertainty_set='hull' or 'ellipsoid', or leave them out."
            )

    def spanned(self, percentile: float) -> UncertainSEM:
        pairs = zip(self.sem.schema.variables, self.sem.fits, strict=True)
        boxes = (fitted_box(fit, percentile, after_action=not it.context) for it, fit in pairs)
        return replace(self.sem, boxes=tuple(boxes))

    def adversary(self, settings: Settings) -> Adversary:
        return BoxAdversary(self.sem, settings)

    @property
    def is_product(self) -> bool:
        return not self.sem.ranges

    def as_published(self) -> UncertainSEM:
        return self.sem

    def compared_with(self, reference: Policy | None) -> UncertainSEM:
        if reference is None:
            return self.sem
        sample = self.sem.sample
        if reference.act is None:
            shares = np.bincount(sample.actions + 1, sample.weights)[1:]
        else:
            features = self.sem.schema.features(sample.codes, reference.reads).T
            shares = reference.act(np.arange(len(sample.weights)), features) @ sample.weights
        return with_tied_actions(self.sem, shares)


class BoxAdversary(Adversary):
    def __init__(self, sem: UncertainSEM, settings: Settings) -> None:
        super().__init__(sem, settings)
        self.ranges = Ranges(sem, settings)
        self.lowest_reward = self.ranges.lowest_reward

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        return self.ranges.minimise(objective, hints)

    def probe(self, objective: Objective, model: Floats) -> Floats:
        search = Search(objective, self.settings.deadline)
        start = search.point(model)
        local = search.sampled(SEARCH_ROWS, [start])
        return self.ranges.admit(objective, search.model(local.settle(*local.descend(start))[1]))

    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        # Most of the time must be left for the worst case of the policy that is chosen.
        deadline = time.monotonic() + self.settings.seconds_left / 3
        search = Search(smooth, deadline)
        corners = search.random_corners(self.settings.seed, 2)
        point = explore(search, [search.point(smooth.layout.nominal), *corners])
        closer = Search(sharp, deadline).sampled(5 * SEARCH_ROWS, [point])
        return self.ranges.admit(sharp, search.model(closer.descend(point)[1]))

    def opponent(self, objective: Objective, model: Floats, saddle: Floats) -> Floats:
        # A blend may break a range.
        return model if self.ranges.limits else np.where(objective.free, model, saddle)
