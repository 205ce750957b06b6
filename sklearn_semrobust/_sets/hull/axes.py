"""The hull as a product of finite choices."""

import math
from collections.abc import Sequence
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

    `stated` are the coefficients with a known interval, which stay free within each choice. With
    `lower_is_worse`, only the lower end of the outcome's margins is an option.
    """

    def __init__(
        self, sem: UncertainSEM, layout: Layout, felt: Bools, *, lower_is_worse: bool
    ) -> None:
        assert sem.hull is not None
        self.layout, self.axes = layout, list[Axis]()
        known = np.zeros(len(layout.nominal), dtype=bool)
        for index, box in sem.known.items():
            layout.split(known)[index][:] = ~np.isnan(box.lower)
        self.stated = known & felt & (layout.upper > layout.lower)
        *places, sources = layout.split(np.arange(len(known)))
        for index, (vertices, place) in enumerate(zip(sem.hull, places, strict=True)):
            own = place.ravel()
            offsets = vertices.coefficients.reshape(len(vertices.sources), -1) - layout.nominal[own]
            offsets[:, known[own]] = 0
            bent = sem.fits[index].curve is not None
            if len(offsets) > 1 and (felt[own].any() if bent else offsets[:, felt[own]].any()):
                with_source = np.column_stack([offsets, vertices.sources + 1])
                self.axes.append(Axis(index, np.r_[own, sources[index]], with_source))
            rising = lower_is_worse and index == sem.schema.outcome and place.shape[1] == 1
            rising = rising and family_of(sem.schema.variables[index]).rises
            margins = sem.fits[index].margin[..., 0]
            for position, margin in zip(place[..., 0].ravel(), margins.ravel(), strict=True):
                if margin > 0 and not known[position] and (rising or felt[position]):
                    ends = np.array([[-margin], [margin]])[: 1 if rising else 2]
                    self.axes.append(Axis(index, np.array([position]), ends))
        # Neighbours in an enumeration then differ downstream, and share the work upstream.
        self.sizes = [len(axis.offsets) for axis in self.axes]
        self.count = math.prod(self.sizes)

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
            offsets = axis.offsets[[fixed[number]]] if number in fixed else axis.offsets
            lower[axis.positions] += offsets.min(axis=0)
            upper[axis.positions] += offsets.max(axis=0)
        lower[self.stated] = self.layout.lower[self.stated]
        upper[self.stated] = self.layout.upper[self.stated]
        return self.layout.narrowed(lower, upper)
