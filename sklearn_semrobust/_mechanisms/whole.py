"""A table that is held in parts, of which the `Sample` has only some rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._families.base import Family
from .._numerics.regression.cells import Cells
from .._state import Floats, Sample, Schema
from .cells import mechanism_cells

Sums = tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class Whole:
    """Sums over all the rows, and `add_up`, which makes a pass for others.

    Each variable has its cells' `products` and its `action_counts`, and each context its
    `environment_sums`. A mechanism of few distinct rows has them all as `tabulated`.
    `context_error` is the covariance of the mean of the contexts' features. Unless it
    `is_weighted`, all its rounds weigh the same, though the sample's do not.
    """

    products: list[Floats]
    action_counts: list[Floats]
    environment_sums: dict[int, Floats]
    tabulated: dict[int, Sample]
    is_weighted: bool
    context_error: Floats
    add_up: Callable[[Callable[[Sample], Sums]], Sums]

    def behind(self, cells: Cells, schema: Schema, index: int, family: Family) -> Cells:
        """The sample's `cells`, which then answer for all the rows."""
        apart, products = cells.shape[0] > 1, self.products[index]

        def whole(sums_of: Callable[[Cells], Sums]) -> Sums:
            work = partial(_of_part, sums_of, schema, index, family, apart)
            return work(self.tabulated[index]) if index in self.tabulated else self.add_up(work)

        products = products if apart else np.sum(products, axis=0, keepdims=True)
        each = cells.unit_weights if self.is_weighted else None
        return replace(cells, whole=whole, known_products=products, unit_weights=each)


def _of_part(
    sums_of: Callable[[Cells], Sums],
    schema: Schema,
    index: int,
    family: Family,
    apart: bool,
    part: Sample,
) -> Sums:
    return sums_of(mechanism_cells(schema, part, index, family, by_environment=apart))
