"""The hull as a product of finite choices."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._families import family_of
from ..._state import Bools, Floats, Ints, UncertainSEM
from ..._value.layout import Layout

Choice = tuple[int, ...]


@dataclass(frozen=True)
class Axis:
    """Each row of `offsets` is one option: what it adds to the nominal SEM at `positions`."""

    variable: int
    positions: Ints
    offsets: Floats


class Axes:
    """An environment for each variable, and an end for each margin of a little-known action.

    `stated` are the coefficients with a known interval, which stay free within each choice. So do
    the margins whose axes are `loose`, since the value may dip between their ends. A `one_sided`
    action's reward counts with one sign in all rows. With `lower_is_worse`, that sign is positive.
    """

    def __init__(
        self,
        sem: UncertainSEM,
        layout: Layout,
        felt: Bools,
        one_sided: Bools,
        *,
        lower_is_worse: bool,
    ) -> None:
        assert sem.hull is not None
        self.layout, self.axes, self.loose = layout, list[Axis](), list[int]()
        known = np.zeros(len(layout.nominal), dtype=bool)
        for index, box in sem.known.items():
            layout.split(known)[index][:] = ~np.isnan(box.lower)
        self.stated = known & felt & (layout.upper > layout.lower)
        *places, sources = layout.split(np.arange(len(known)))
        for index, (vertices, place) in enumerate(zip(sem.hull, places, strict=True)):
            own = place.ravel()
            offsets = vertices.coefficients.reshape(len(vertices.sources), -1) - layout.nominal[own]
            offsets[:, known[own]] = 0
            corrected = sem.fits[index].curve is not None
            if len(offsets) > 1 and (felt[own].any() if corrected else offsets[:, felt[own]].any()):
                with_source = np.column_stack([offsets, vertices.sources + 1])
                self.axes.append(Axis(index, np.r_[own, sources[index]], with_source))
            straight, rises = _dependence(sem, index)
            for (action, output), margin in np.ndenumerate(sem.fits[index].margin[..., 0]):
                position, ends = place[action, output, 0], np.array([[-margin], [margin]])
                ends = ends[:1] if rises and lower_is_worse else ends
                if margin > 0 and not known[position] and (len(ends) == 1 or felt[position]):
                    if not (straight or (rises and one_sided[action])):
                        self.loose.append(len(self.axes))
                    self.axes.append(Axis(index, np.array([position]), ends))
        # Neighbours in an enumeration then differ downstream, and share the work upstream.
        self.sizes = [len(axis.offsets) for axis in self.axes]
        self.count = math.prod(self.sizes)

    def firm_choices(self) -> Iterator[Choice]:
        """One choice for each `enclosure`, which leaves the loose axes open."""
        sizes = (1 if number in self.loose else size for number, size in enumerate(self.sizes))
        return itertools.product(*map(range, sizes))

    def model(self, choice: Sequence[int], start: Floats | None = None) -> Floats:
        """The SEM of a choice. Its `stated` coefficients are those of `start`."""
        model = self.layout.nominal.copy()
        if start is not None:
            model[self.stated] = start[self.stated]
        for axis, option in zip(self.axes, choice, strict=True):
            model[axis.positions] += axis.offsets[option]
        return model

    def nearest(self, model: Floats) -> Choice:
        rest, choice = model - self.layout.nominal, []
        for axis in self.axes:
            choice.append(int(((axis.offsets - rest[axis.positions]) ** 2).sum(axis=1).argmin()))
            rest[axis.positions] -= axis.offsets[choice[-1]]
        return tuple(choice)

    def enclosure(self, fixed: dict[int, int]) -> Layout:
        """The smallest box around the choices that have the `fixed` options on some axes."""
        lower, upper = self.layout.nominal.copy(), self.layout.nominal.copy()
        for number, axis in enumerate(self.axes):
            firm = number in fixed and number not in self.loose
            offsets = axis.offsets[[fixed[number]]] if firm else axis.offsets
            lower[axis.positions] += offsets.min(axis=0)
            upper[axis.positions] += offsets.max(axis=0)
        lower[self.stated] = self.layout.lower[self.stated]
        upper[self.stated] = self.layout.upper[self.stated]
        return self.layout.narrowed(lower, upper)


def _dependence(sem: UncertainSEM, index: int) -> tuple[bool, bool]:
    """Whether a reward is linear in the variable's intercept, and whether it rises with it."""
    schema, variable = sem.schema, sem.schema.variables[index]
    path = set(schema.with_descendants([index])) & set(schema.with_ancestors([schema.outcome]))
    linear = all(family_of(schema.variables[it]).is_linear for it in path)
    corrected = any(sem.fits[it].curve for it in path - {index})
    rises = index == schema.outcome and variable.width == 1 and family_of(variable).rises
    return linear and not corrected, rises
