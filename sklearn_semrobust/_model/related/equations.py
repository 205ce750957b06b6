"""The mixed-model equations of one intercept, given all variances.

Integrating out an environment's own effects leaves a precision M[e] and an information vector m[e]
over its actions. With the terms' design z, structures S and covariances V, their effects have::

    Q = sum over e of (z[e] z[e]') ⊗ M[e] + sum over terms of S ⊗ V⁻¹
    b = sum over e of z[e] ⊗ m[e]
    log-likelihood = (b' Q⁻¹ b - log det Q + log det(prior precision)) / 2 + the environments' part

The largest walk or group makes a band in Q, and the others a dense border. So time is linear in
the environments and in that term's levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._state import Floats, Ints
from ..importance import Intercepts
from .terms import Relation


@dataclass(frozen=True)
class Solution:
    """Q's Cholesky factor is ``L = [[band, 0], [transfer', border]]``, and `whitened` is L⁻¹b."""

    band: Floats
    transfer: Floats
    border: Floats
    whitened: Floats
    log_likelihood: float

    def whiten(self, vectors: Floats) -> Floats:
        """L⁻¹ times them. Their products are the covariances of those sums of the effects."""
        first = _banded(self.band, vectors[: len(self.transfer)], "N")
        rest = vectors[len(first) :] - self.transfer.T @ first
        return np.vstack([first, lapack.dtrtrs(self.border, rest, lower=1)[0]])

    def effects(self, noise: Floats | float = 0.0) -> Floats:
        """The posterior mean, or a draw for each column of standard normal `noise`."""
        vectors, count = self.whitened + noise, len(self.transfer)
        rest = lapack.dtrtrs(self.border, vectors[count:], lower=1, trans=1)[0]
        return np.vstack([_banded(self.band, vectors[:count] - self.transfer @ rest, "T"), rest])


def in_order(terms: Sequence[Relation]) -> list[Relation]:
    """The band's term comes first: the largest of those with one entry in each environment."""
    band = max((it for it in terms if it.places.shape[1] == 1), key=lambda it: it.size)
    return [band, *(it for it in terms if it is not band)]


class Equations:
    """For `terms` that are `in_order`. Effects stand by column, and then by action."""

    def __init__(self, terms: Sequence[Relation], n_actions: int) -> None:
        self.sizes, self.n_actions = np.array([it.size for it in terms]), n_actions
        self.starts = np.r_[0, np.cumsum(self.sizes)]
        self.design = sparse.hstack([it.design for it in terms], format="csr")
        self.transposed = self.design.T.tocsr()
        self.n_band, self.n_border = terms[0].size, int(self.sizes[1:].sum())
        places = np.hstack([it.places + at for it, at in zip(terms, self.starts, strict=False)])
        values = np.hstack([it.values for it in terms])
        low, high = np.triu_indices(places.shape[1])
        pairs = [self._pairs(places[:, high], places[:, low]).ravel()]
        products, counts = [(values[:, high] * values[:, low]).ravel()], [len(low)] * len(places)
        for term, start in zip(terms, self.starts, strict=False):
            own = sparse.tril(term.structure, format="coo")
            pairs.append(self._pairs(own.row + start, own.col + start))
            products.append(own.data)
            counts.append(own.nnz)
        self.stops = np.cumsum([2 * self.n_band, self.n_band * self.n_border, self.n_border**2])
        # From each environment's M and each term's V⁻¹ to the blocks of Q's lower triangle.
        self.assembly = sparse.csc_array(
            (np.concatenate(products), np.concatenate(pairs), np.r_[0, np.cumsum(counts)]),
            shape=(self.stops[-1], len(counts)),
        )

    def _pairs(self, rows: Ints, columns: Ints) -> Ints:
        band, border = self.n_band, self.n_border
        return np.where(
            rows < band, columns + rows, 2 * band + columns * border + rows - band
        ).astype(np.intp)

    def integrated(self, cells: Intercepts, local: Floats) -> tuple[Floats, Floats, float]:
        """M, m and twice the environments' part of the log-likelihood.

        `local` has the variance of an environment's effect, and of each of its cells'.
        """
        actions = np.arange(self.n_actions)
        factors = 1 + local[1:] * cells.precision
        weight, pull = cells.precision / factors, cells.information / factors
        total = (local[1:] * cells.information * pull - np.log(factors)).sum()
        shared, pulls = local[0] + cells.shared_error, pull.sum(axis=1)
        factors = 1 + shared * weight.sum(axis=1)
        left = shared / factors
        total += left @ pulls**2 - np.log(factors).sum()
        precision = weight[:, None] * (weight * -left[:, None])[..., None]
        precision[:, actions, actions] += weight
        return precision, pull - weight * (left * pulls)[:, None], total

    def solve(self, cells: Intercepts, local: Floats, covariances: Floats) -> Solution:
        precision, information, total = self.integrated(cells, local)
        information = (self.transposed @ information).reshape(-1, 1)
        blocks = np.concatenate([precision, np.linalg.inv(covariances)])
        blocks = self.assembly @ blocks.reshape(len(blocks), -1)
        near, cross, far = np.split(blocks, self.stops[:-1])
        band = lapack.dpbtrf(self._band(near), lower=1)[0]
        transfer = _banded(band, self._matrix(cross, self.n_band), "N")
        schur = self._matrix(far, self.n_border).T - transfer.T @ transfer
        border, failed = lapack.dpotrf(schur, lower=1)
        if failed or not (band[0] > 0).all():
            return Solution(band, transfer, border, information, -np.inf)
        whitened = Solution(band, transfer, border, information, 0).whiten(information)
        total += (whitened**2).sum() - self.sizes @ np.linalg.slogdet(covariances)[1]
        logs = np.log(band[0]).sum() + np.log(border.diagonal()).sum()
        return Solution(band, transfer, border, whitened, float(total / 2 - logs))

    def _matrix(self, blocks: Floats, n_rows: int) -> Floats:
        size = self.n_actions
        return blocks.reshape(n_rows, -1, size, size).swapaxes(1, 2).reshape(n_rows * size, -1)

    def _band(self, blocks: Floats) -> Floats:
        """LAPACK's storage, from each level's own block and that below it."""
        size = self.n_actions
        columns = np.zeros((self.n_band, 3 * size, size))
        columns[:, : 2 * size] = blocks.reshape(self.n_band, 2 * size, size)
        below = np.arange(size)[:, None] + np.arange(2 * size)
        return columns[:, below, np.arange(size)[:, None]].reshape(-1, 2 * size).T


def _banded(band: Floats, vectors: Floats, transposed: str) -> Floats:
    return lapack.dtbtrs(band, vectors, uplo="L", trans=transposed)[0]
