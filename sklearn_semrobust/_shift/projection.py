"""Least squares on a basis that may be too large to hold in memory."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._state import Floats
from .basis import Functions

MOST_STORED_NUMBERS = 8_000_000
CHUNK_ROWS = 1024
RANK_TOLERANCE = 1e-11


def chunks(length: int) -> Iterator[slice]:
    return (slice(start, start + CHUNK_ROWS) for start in range(0, length, CHUNK_ROWS))


class Design:
    """A matrix of points by functions: stored if it is small, and else evaluated in chunks."""

    def __init__(self, functions: Functions, n_points: int):
        self.size, self.n_points, self.at = functions.size, n_points, functions.at
        if self.size * n_points <= MOST_STORED_NUMBERS:
            stored = np.empty((n_points, self.size))
            for points, block in self.blocks():
                stored[points] = block
            self.at = stored.__getitem__

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        return ((points, self.at(points)) for points in chunks(self.n_points))

    def times(self, coefficients: Floats) -> Floats:
        return np.concatenate([block @ coefficients for _, block in self.blocks()])

    def transposed_times(self, values: Floats) -> Floats:
        return np.sum([block.T @ values[points] for points, block in self.blocks()], axis=0)

    def gram(self, weights: Floats) -> Floats:
        total = np.zeros((self.size, self.size))
        for points, block in self.blocks():
            scaled = block * np.sqrt(weights[points, None])
            total += scaled.T @ scaled
        return total

    def squared_norms(self, matrices: list[Floats]) -> Floats:
        """The squared length of each point's row times each matrix, as matrices by points."""
        result = np.empty((len(matrices), self.n_points))
        for points, block in self.blocks():
            for norms, matrix in zip(result, matrices, strict=True):
                image = block @ matrix
                norms[points] = np.einsum("ij,ij->i", image, image)
        return result


class Projection:
    """Weighted least squares. The design times `whitener` is orthonormal under the weights."""

    def __init__(self, design: Design, weights: Floats):
        self.design = design
        gram = design.gram(weights)
        lengths = np.sqrt(np.diag(gram))
        lengths[lengths == 0] = 1.0
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = values > RANK_TOLERANCE * values[-1]
        self.whitener = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]

    @property
    def rank(self) -> int:
        return self.whitener.shape[1]

    @cached_property
    def leverage(self) -> Floats:
        """The leverage that a row of unit weight has at each point."""
        return self.design.squared_norms([self.whitener])[0]

    def fit(self, totals: Floats) -> Floats:
        """Fitted values at the points, from each point's weighted total of the response."""
        coordinates = self.whitener.T @ self.design.transposed_times(totals)
        return self.design.times(self.whitener @ coordinates)
