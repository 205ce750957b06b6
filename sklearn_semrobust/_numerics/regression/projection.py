"""Least squares on a basis that may be too large to hold in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._state import Floats, Ints
from .fitting import RANK_TOLERANCE

MOST_STORED_NUMBERS = 3_000_000
CHUNK_ROWS = 2048
BAND = 32


Rows = slice | Ints


@dataclass(frozen=True)
class Functions:
    """`size` functions, evaluated on demand as points by functions."""

    size: int
    at: Callable[[Rows], Floats]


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
        result = np.empty((self.n_points, *coefficients.shape[1:]))
        for points, block in self.blocks():
            result[points] = block @ coefficients
        return result

    def transposed_times(self, values: Floats) -> Floats:
        return np.sum([block.T @ values[points] for points, block in self.blocks()], axis=0)

    def gram(self, weights: Floats) -> Floats:
        total = np.zeros((self.size, self.size))
        for points, block in self.blocks():
            scaled = block * np.sqrt(weights[points, None])
            total += scaled.T @ scaled
        return total

    def squared_norms(self, forms: list["SquaredNorm"]) -> Floats:
        """Each form of each point's row, as forms by points."""
        result = np.empty((len(forms), self.n_points))
        for points, block in self.blocks():
            for norms, form in zip(result, forms, strict=True):
                norms[points] = form(block)
        return result


class SquaredNorm:
    """The squared length of a row times a matrix.

    A triangular root with the same products takes its place, and most of its zeros are skipped.
    """

    def __init__(self, matrix: Floats):
        root = np.asarray(np.linalg.qr(matrix.T, "r"))
        self.bands = [
            (start, np.ascontiguousarray(root[start : start + BAND, start:]))
            for start in range(0, len(root), BAND)
        ]

    def __call__(self, block: Floats) -> Floats:
        total = np.zeros(len(block))
        for start, band in self.bands:
            image = band @ block.T[start:]
            total += np.einsum("ij,ij->j", image, image)
        return total


class Projection:
    """Weighted least squares. The design times `whitener` is orthonormal under the weights."""

    def __init__(self, design: Design, weights: Floats):
        self.design, self.whitener = design, whitener_of(design.gram(weights))

    @property
    def rank(self) -> int:
        return self.whitener.shape[1]

    @cached_property
    def leverage(self) -> Floats:
        """The leverage that a row of unit weight has at each point."""
        return self.design.squared_norms([SquaredNorm(self.whitener)])[0]

    def fit(self, totals: Floats) -> Floats:
        """Fitted values at the points, from each point's weighted total of the response."""
        coordinates = self.whitener.T @ self.design.transposed_times(totals)
        return self.design.times(self.whitener @ coordinates)


def whitener_of(gram: Floats) -> Floats:
    """Columns of very different sizes must not pass for collinear, so each is scaled first."""
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > RANK_TOLERANCE * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]


def least_squares(design: Floats, target: Floats, weights: Floats) -> Floats:
    weighted = design.T * weights
    whitener = whitener_of(weighted @ design)
    return whitener @ (whitener.T @ (weighted @ target))
