"""The hull behind the sets' interface.

The box combines every coefficient's extreme, which no site does. With ``uncertainty_set="hull"``,
each uncertain variable instead follows the whole mechanism of any one environment, or a mixture of
them, independently of the other variables. The set is smaller, keeps the ties between an equation's
coefficients, does not depend on ``center``, and allows nonlinear mechanisms. Its worst case names
the environments.

The rules for users are in doc/api_methods.rst.
"""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._families.base import Unproved
from ..._families.intervals import Interval
from ..._inputs.messages import listing
from ..._numerics.solvers import Settings
from ..._state import Floats, Ints, UncertainSEM
from ..._value.layout import Layout
from ..._value.objective import Objective
from ..._value.proofs.relaxation import reward_ranges
from ..._value.rewards import RewardModel
from ..base import Adversary, Minimum, SetOptions
from ..spanning import SpanningSet
from .axes import Axes, Choice
from .minimum import axes_of, minimise_over_hull
from .search import HullSearch
from .vertices import enclosing_box, fitted_vertices

MOST_ENUMERATED = 2000
# Where nothing can be proved, each loose margin is tried at these points, and at its ends.
BETWEEN_ENDS = np.linspace(0, 1, 9)[1:-1]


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
        felt = layout.mask(rewards.order)
        for part in layout.split(felt)[:-1]:
            if len(part) > 1:
                part[np.arange(len(part)) != actions[0]] = False
        one_sided = np.ones(self.sem.schema.n_actions, dtype=bool)
        axes = Axes(self.sem, layout, felt, one_sided, lower_is_worse=False)
        if axes.count <= MOST_ENUMERATED and not axes.stated.any():
            lowest, highest = np.outer([np.inf, -np.inf], np.ones(features.shape[1]))
            for choice in axes.firm_choices():
                ends = _row_ends(rewards, axes, choice, features, actions)
                lowest, highest = np.minimum(lowest, ends[0][0]), np.maximum(highest, ends[1][0])
            return np.column_stack([lowest, highest])
        if names := listing(self.sem.schema.names[index] for index in rewards.corrected):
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


def _row_ends(
    rewards: RewardModel, axes: Axes, choice: Choice, features: Floats, actions: Ints
) -> Interval:
    """Each row's range in one choice of environments, over the loose margins."""
    box = axes.enclosure(dict(enumerate(choice)))
    if axes.loose and not rewards.corrected:
        with suppress(Unproved):
            return reward_ranges(rewards, box, (features, features), None, actions)
    corners = itertools.product((0.0, 1.0), repeat=len(axes.loose))
    middle = np.full(len(axes.loose), 0.5)
    inner = [middle + (it - 0.5) * way for way in np.eye(len(middle)) for it in BETWEEN_ENDS]
    positions, values = [axes.axes[number].positions[0] for number in axes.loose], []
    for point in (*corners, *inner):
        model = box.lower.copy()
        model[positions] += np.array(point) * (box.upper - box.lower)[positions]
        values.append(rewards.expected(box.split(model), features, None, actions))
    return np.min(values, axis=0), np.max(values, axis=0)
