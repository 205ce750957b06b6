"""Radii from the environments: the largest divergence of one from the pooled rows with a reward."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import rel_entr

from .._inputs.messages import listing, warn
from .._numerics.rows.clusters import design_effects
from .._numerics.rows.grouping import group_identical
from .._numerics.rows.weights import weighted_quantiles
from .._state import Floats, Sample
from ._regression import continuous_columns, second_order
from ._training import Training

MOST_BINS = 20
LARGEST_TILT = 50.0


def check_radius(name: str, value: Any, keywords: tuple[str, ...]) -> None:
    if isinstance(value, str) and value in keywords:
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(
            f"{name} must be a divergence in nats, at least 0, or one of {listing(keywords)}; "
            f"got {value!r}."
        )


def reward_radius(data: Training, name: str) -> float:
    """From histograms of the rewards. `name` is the parameter that could replace it."""
    rounds = data.rounds
    if rounds.n_environments < 2:
        return _no_radius(name, "two environments with rewards")
    sizes = rounds.total()
    values, bins = np.unique(rounds.reward, return_inverse=True)
    if len(values) > MOST_BINS:
        n_bins = int(np.clip(np.sqrt(np.median(sizes)), 2, MOST_BINS))
        edges = weighted_quantiles(rounds.reward, rounds.weights, np.arange(1, n_bins) / n_bins)
        bins = np.unique(np.searchsorted(edges, rounds.reward), return_inverse=True)[1]
    counts = sparse.coo_array((rounds.weights, (rounds.environment, bins))).toarray()
    pooled = counts.sum(axis=0) / sizes.sum()
    gaps = counts / sizes[:, None] - pooled
    effects = design_effects(rounds.reward, rounds.weights, rounds.clusters, rounds.environment)
    kept = _reliability((gaps**2 / pooled).sum(axis=1), sizes / effects, len(pooled) - 1)
    shares = (pooled + kept[:, None] * gaps).clip(0)
    return max(float(rel_entr(shares, pooled).sum(axis=1).max()), 0.0)


def context_radius(data: Training, sample: Sample, name: str) -> float:
    """From the contexts' first and second moments, in environments with or without rewards.

    An environment counts as the nearest reweighting of the pooled rows that has its moments. That
    is its exact divergence for normal contexts, and for one categorical or two binary ones.
    """
    schema = data.schema
    if len(schema.environments) < 2:
        return _no_radius(name, "two environments")
    columns = [sample.codes[:, index] for index in schema.contexts]
    first, context = group_identical(columns, len(sample.weights))
    features = schema.features(sample.codes[first], schema.contexts)
    terms = second_order(features, continuous_columns(features))
    pooled = np.bincount(context, sample.weights * data.labels.observed)
    pooled = pooled / pooled.sum()
    terms -= pooled @ terms
    # No reweighting moves a term that is constant in the pooled rows, so those drop out.
    variances, axes = np.linalg.eigh((terms.T * pooled) @ terms)
    varying = variances > 1e-10 * variances.max(initial=1.0)
    if not varying.any():
        return 0.0
    terms = terms @ (axes[:, varying] / np.sqrt(variances[varying]))
    sizes = np.bincount(sample.environments, sample.weights)
    counts = sparse.csr_array((sample.weights, (sample.environments, context)))
    gaps = counts @ terms / sizes[:, None]
    effects = design_effects(
        features[context], sample.weights, sample.clusters, sample.environments
    )
    gaps *= _reliability((gaps**2).sum(axis=1), sizes / effects, terms.shape[1])[:, None]
    terms, pooled = terms[pooled > 0], pooled[pooled > 0]
    largest = max(_divergence_to_reach(gap, terms, pooled) for gap in gaps)
    # A ball of this radius already holds every reweighting.
    return float(np.clip(largest, 0, -np.log(pooled.min())))


def _reliability(distances: Floats, sizes: Floats, freedom: int) -> Floats:
    """The share of each environment's gap that is not sampling noise, by empirical Bayes.

    Without it, the smallest environment would set the radius. `distances` are squared and
    standardised, so that noise alone makes them about ``freedom / size``.
    """
    excess = sizes @ distances / max(freedom, 1) - (len(sizes) - 1)
    between = np.clip(excess / sizes.sum(), 0, 1 - 1e-9)
    return sizes * between / (sizes * between + 1 - between)


def _divergence_to_reach(means: Floats, terms: Floats, pooled: Floats) -> float:
    """The least divergence at which the `terms` have these means, by its concave dual."""

    def loss(tilt: Floats) -> tuple[float, Floats]:
        exponents = terms @ tilt
        weights = pooled * np.exp(exponents - exponents.max())
        total = weights.sum()
        return np.log(total) + exponents.max() - tilt @ means, weights @ terms / total - means

    bounds = [(-LARGEST_TILT, LARGEST_TILT)] * len(means)
    start = np.zeros(len(means))
    return -minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).fun


def _no_radius(name: str, need: str) -> float:
    warn(
        f"Setting {name} from the logs needs {need}, so that shift counts as zero. Give "
        f"environment=..., or a number as {name}."
    )
    return 0.0
