"""Dealing a regression's rows into batches that NumPy handles in one call each.

Many small cells share a batch, which spares a loop over them. A large cell is cut into several,
which bounds the memory of whatever is computed for each row.
"""

from dataclasses import dataclass

import numpy as np

from ..._state import Floats, Ints

SMALL_CELL = 256
# Rows times coefficients in a batch. So many stay in the processor's cache.
BATCH_NUMBERS = 2**16


@dataclass(frozen=True)
class Batch:
    """Equally many rows of each of `cells`, with the axes (cell, column, row).

    A shorter cell is padded with copies of its last row, which have no weight.
    """

    cells: Ints
    rows: Ints | slice
    design: Floats
    target: Floats
    weights: Floats
    offset: Floats

    def predict(self, slopes: Floats) -> Floats:
        """The linear predictor, given `slopes` with the axes (cell, output, term)."""
        return slopes[self.cells] @ self.design + self.offset


def batches_of(
    cell: Ints, design: Floats, target: Floats, weights: Floats, offset: Floats
) -> list[Batch]:
    """The arrays have rows along their first axis, and are sorted by `cell`."""
    sizes = np.bincount(cell)
    stops = np.cumsum(sizes)
    starts = stops - sizes
    most_rows = max(BATCH_NUMBERS // max(design.shape[1] * target.shape[1], 1), 4 * SMALL_CELL)
    arrays = design, target, weights[:, None], offset

    batches = []
    for large in np.flatnonzero(sizes > SMALL_CELL):
        for start in range(starts[large], stops[large], most_rows):
            run = slice(start, min(start + most_rows, stops[large]))
            batches.append(Batch(np.array([large]), run, *(array[run].T[None] for array in arrays)))

    small = np.flatnonzero((sizes > 0) & (sizes <= SMALL_CELL))
    classes = np.ceil(np.log2(sizes[small]))
    for size_class in np.unique(classes):
        alike = small[classes == size_class]
        step = most_rows // sizes[alike].max()
        for cells in np.split(alike, range(step, len(alike), step)):
            places = np.arange(sizes[cells].max())
            rows = np.minimum(starts[cells, None] + places, stops[cells, None] - 1)
            parts = [np.ascontiguousarray(array[rows].swapaxes(1, 2)) for array in arrays]
            parts[2] = parts[2] * (places < sizes[cells, None, None])
            batches.append(Batch(cells, rows, *parts))
    return batches
