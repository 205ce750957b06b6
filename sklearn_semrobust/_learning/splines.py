"""Regression on products of linear splines, chosen by forward selection (Friedman's MARS)."""

from collections.abc import Sequence

import numpy as np

from .._numerics.rows.weights import weighted_quantiles
from .._state import Floats, Product

KNOT_LEVELS = np.arange(1, 16) / 16
MOST_ADDED, MOST_FACTORS, SHORTLIST = 30, 3, 100
# The share of a target's variance that counts as fitted exactly.
EXACT = 1e-4


def design(products: Sequence[Product], features: Floats) -> Floats:
    """Products by rows."""
    basis = np.ones((len(products), features.shape[1]))
    for own, product in zip(basis, products, strict=True):
        for row, knot in product:
            own *= features[row] if knot == -np.inf else np.maximum(features[row] - knot, 0)
    return basis


def select(
    features: Floats, targets: Sequence[Floats], weights: Floats, count: float
) -> tuple[Product, ...]:
    """A constant and each feature, and then the products that the `targets` clearly need.

    Each target is outputs by rows, and the rows stand for `count` independent ones. A step takes
    an earlier product times one more factor. It must remove a share of some target's residual sum
    of squares above ``2 log(count) / count``: twice the BIC's, since it is the best of many.
    """
    linear: list[Product] = [((row, -np.inf),) for row in range(len(features))]
    factors = linear + [
        ((row, float(knot)),)
        for row, values in enumerate(features)
        if len(np.unique(values)) > 2
        for knot in np.unique(weighted_quantiles(values, weights, KNOT_LEVELS))
    ]
    products, root = [(), *linear], np.sqrt(weights / weights.sum())
    targets = [it * root for it in targets if np.ptp(it, axis=1).max() > 1e-9]
    if not (targets and factors):
        return tuple(products)
    by_factor = design(factors, features)
    floors = [EXACT * np.sum((it - np.outer(it @ root, root)) ** 2) for it in targets]
    for _ in range(MOST_ADDED):
        basis = design(products, features) * root
        _, sizes, span = np.linalg.svd(basis, full_matrices=False)
        span = span[sizes > 1e-9 * sizes[0]]
        left = [it - it @ span.T @ span for it in targets]
        left = [it / np.sqrt(np.sum(it**2) + floor) for it, floor in zip(left, floors, strict=True)]
        # Without taking out what the basis holds, a product's gain is understated but cheap.
        rough = sum(((basis * it) @ by_factor.T) ** 2 for own in left for it in own)
        rough = rough / (basis**2 @ by_factor.T**2 + 1e-12)
        rough[[len(it) >= MOST_FACTORS for it in products]] = -1
        rough[0] = np.inf if len(factors) <= SHORTLIST / 2 else rough[0]
        best = np.argsort(-rough, axis=None, kind="stable")[: min(SHORTLIST, (rough >= 0).sum())]
        parents, added = np.unravel_index(best, rough.shape)
        new = basis[parents] * by_factor[added]
        new -= new @ span.T @ span
        gains = np.max([((it @ new.T) ** 2).sum(axis=0) for it in left], axis=0)
        gains /= (new**2).sum(axis=1) + 1e-9
        if gains[at := gains.argmax()] <= 2 * np.log(max(count, 3)) / count:
            break
        products.append(products[parents[at]] + factors[added[at]])
    return tuple(products)


def regress(basis: Floats, target: Floats, weights: Floats) -> Floats:
    """Weighted least squares: outputs by products."""
    weighted = basis * weights
    return np.linalg.lstsq(weighted @ basis.T, weighted @ target.T, rcond=1e-12)[0].T
