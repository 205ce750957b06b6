"""A regression's rows in cells of environment by action, and each cell's normal equations.

Coefficients have the axes (environment, action, output x term), the terms being the intercept and
the slopes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._state import Floats, Ints
from .batches import Batch, batches_of
from .cluster_errors import ClusterErrors
from .dispersion import Dispersion
from .likelihood import Curvature, fisher_information

LEAST_RESIDUE = 1e-6


@dataclass(frozen=True)
class Cells:
    """The rows of one mechanism, sorted by cell, and merged if many are identical.

    `rows` are the sample's rows that inform it, and `group` is the merged row of each.
    `offset` is a part of the predictor that has no coefficient. Without a `curvature`, the
    regression is least squares. A `penalty`, terms by terms, is added to the information of every
    cell and output.

    `unit_weights` are as in a `Sample`. A cell's estimates vary `design_effect` times as much as
    its weights say, and further by any `dispersion`.

    If the rows are only a sample, `whole` adds up a function's results over all the parts of the
    table, and `known_products` are its `products`.
    """

    design: Floats
    target: Floats
    weights: Floats
    cell: Ints
    shape: tuple[int, int]
    rows: Ints
    group: Ints
    offset: Floats | float = 0.0
    curvature: Curvature | None = None
    cluster_errors: ClusterErrors | None = None
    penalty: Floats | float = 0.0
    whole: "Callable[[Callable[[Cells], tuple[Floats, ...]]], tuple[Floats, ...]] | None" = None
    known_products: Floats | None = None
    unit_weights: Floats | None = None
    design_effect: Floats | float = 1.0
    dispersion: Dispersion | None = None

    @property
    def is_linear(self) -> bool:
        return self.curvature is None

    @property
    def shared_error(self) -> Floats | float:
        return 0.0 if self.cluster_errors is None else self.cluster_errors.shared

    def with_design_effects(self, precision: Floats, information: Floats) -> tuple[Floats, Floats]:
        if self.cluster_errors is not None:
            return self.cluster_errors.of_cells(precision, information)
        effect = np.asarray(self.design_effect)[..., None]
        return precision / effect[..., None], information / effect

    @cached_property
    def counts(self) -> Floats:
        if self.known_products is not None:
            return self.known_products[..., 0, 0]
        return self.total(np.ones(len(self.cell)))

    def summed(self, sums_of: "Callable[[Cells], tuple[Floats, ...]]") -> tuple[Floats, ...]:
        """Every figure that a fit takes from the rows comes this way, or from `products`."""
        return sums_of(self) if self.whole is None else self.whole(sums_of)

    @cached_property
    def batches(self) -> list[Batch]:
        offset = np.broadcast_to(self.offset, self.target.shape)
        return batches_of(self.cell, self.design, self.target, self.weights, offset)

    def total(self, values: Floats) -> Floats:
        """The weighted sum of `values` in each cell."""
        size = self.shape[0] * self.shape[1]
        return np.bincount(self.cell, self.weights * values, size).reshape(self.shape)

    def slices(self) -> Iterator[tuple[tuple[int, int], slice]]:
        sizes = np.bincount(self.cell)
        stops = np.cumsum(sizes)
        for cell in np.flatnonzero(sizes).tolist():
            yield divmod(cell, self.shape[1]), slice(stops[cell] - sizes[cell], stops[cell])

    def predict(self, coefficients: Floats) -> Floats:
        """The linear predictor, as rows by outputs."""
        slopes, result = self.by_cell(coefficients), np.empty(self.target.shape)
        for batch in self.batches:
            result[batch.rows] = batch.predict(slopes).swapaxes(1, 2)
        return result

    def by_cell(self, coefficients: Floats) -> Floats:
        """Give coefficients the axes (cell, output, term)."""
        coefficients = np.broadcast_to(coefficients, (*self.shape, coefficients.shape[-1]))
        n_cells = self.shape[0] * self.shape[1]
        return coefficients.reshape(n_cells, self.target.shape[1], self.design.shape[1])

    @cached_property
    def products(self) -> Floats:
        """Each cell's sums of products of the terms and, last, the first output less its offset."""
        if self.known_products is not None:
            return self.known_products
        size = self.design.shape[1] + 1
        sums = np.zeros((self.shape[0] * self.shape[1], size, size))
        for batch in self.batches:
            both = np.concatenate([batch.design, (batch.target - batch.offset)[:, :1]], axis=1)
            sums[batch.cells, : both.shape[1], : both.shape[1]] += both * batch.weights @ both.mT
        return sums.reshape(*self.shape, size, size)

    @cached_property
    def normal_equations(self) -> tuple[Floats, Floats]:
        """Each cell's ``X'WX + penalty`` and X'Wy. They are cached, so must not be changed."""
        return self.products[..., :-1, :-1] + self.penalty, self.products[..., :-1, -1]

    def squares(self, coefficients: Floats) -> Floats:
        """Each cell's sum of squared residuals, in a linear regression."""
        both = np.concatenate([coefficients, -np.ones((*coefficients.shape[:-1], 1))], axis=-1)
        squares = (apply(self.products, both) * both).sum(axis=-1)
        # Where next to nothing is left, the products have lost its digits.
        if (squares < LEAST_RESIDUE * self.products[..., -1, -1]).any():
            return self.powers(coefficients, 1)
        return squares

    def powers(self, coefficients: Floats, power: int) -> Floats:
        """Each cell's sum of this power of the squared residuals."""

        def sums_of(part: Cells) -> tuple[Floats]:
            return (
                part.total(np.square((part.target - part.predict(coefficients))[:, 0]) ** power),
            )

        return self.summed(sums_of)[0]

    def slopes_at(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Each cell's Fisher information, score ``X'W(y - mu)`` and ``sum(w (y - mu)²)``."""
        assert self.curvature is not None
        slopes, size = self.by_cell(coefficients), coefficients.shape[-1]
        precision, score = np.zeros((len(slopes), size, size)), np.zeros(slopes.shape)
        squares = np.zeros(len(slopes))
        for batch in self.batches:
            local = self.curvature(batch.predict(slopes).swapaxes(0, 1))
            means, variances = (it.swapaxes(0, 1) for it in local)
            errors = batch.target - means
            score[batch.cells] += (errors * batch.weights) @ batch.design.mT
            squares[batch.cells] += (errors**2 * batch.weights).sum(axis=(1, 2))
            precision[batch.cells] += fisher_information(
                batch.design, batch.design, variances, batch.weights
            )
        shape = (*self.shape, size)
        return precision.reshape(*shape, size), score.reshape(shape), squares.reshape(self.shape)

    def normal_equations_at(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Those of a step of Fisher scoring from the `coefficients` b, for each cell.

        With Fisher's information I and the score U at b, the precision is ``I + penalty`` and the
        information vector ``U + I b``. Both allow for the dispersion and the design effects.
        """
        precision, score, squares = self.summed(partial(Cells.slopes_at, coefficients=coefficients))
        if self.dispersion is not None:
            own = self.dispersion.of_cells(self.counts, precision[..., 0, 0], squares)[..., None]
            precision, score = precision / own[..., None], score / own
        information = score + apply(precision, coefficients)
        if np.any(self.penalty):
            precision = precision + np.kron(np.eye(self.target.shape[1]), self.penalty)
        return self.with_design_effects(precision, information)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
