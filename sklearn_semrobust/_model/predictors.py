"""Environment-level predictors: what is known of whole environments, and may go with intercepts.

With one in a regression, the coefficients that it stands beside are compared within environments
only (Mundlak, 1978).

- **The actions' shares.** Where they differ, a shift in the reward would be credited to the actions
  that go with it, whether or not a test finds it. The predictors are the patterns of the table of
  counts that stand above chance, at a level of about 0.003, so equal shares add none. Actions that
  never meet in an environment can only be compared between environments.
- **Size.** A large environment's estimates weigh most, but environments count equally. So if
  effects go with size, the mean is taken at the mean of its logarithm.
- **The means of contexts that shift.**
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._numerics.rows.clusters import design_effects
from .._numerics.rows.grouping import observed_rows
from .._state import Floats, Ints, Sample, Schema

# How far beyond the edge of chance a pattern in the shares must stand. Equal shares pass it about
# once in 300 samples.
SHARE_EVIDENCE = 1.0


def action_counts(schema: Schema, sample: Sample, index: int) -> Floats:
    """The rows that inform a variable's mechanism, as environments by actions."""
    rows = observed_rows(schema, sample, index)
    rows = rows[sample.actions[rows] >= 0]
    shape = max(len(schema.environments), 1), schema.n_actions
    cells = sample.environments[rows] * shape[1] + sample.actions[rows]
    return np.bincount(cells, sample.weights[rows], shape[0] * shape[1]).reshape(shape)


def comparable_actions(counts: Floats) -> Ints:
    """Group the actions that meet in an environment, directly or by way of others."""
    met = (counts > 0).astype(float)
    return connected_components(met.T @ met, directed=False)[1]


def share_predictors(counts: Floats) -> Floats:
    """The ways in which the actions' shares differ between environments, with unit spread.

    They come from a correspondence analysis of each group of comparable actions. Between the
    groups, the environments' rewards are all that there is to compare.
    """
    patterns_found, groups = [np.empty((len(counts), 0))], comparable_actions(counts)
    for group in np.flatnonzero(np.bincount(groups) > 1):
        own = counts[:, groups == group]
        sizes = own.sum(axis=1)
        present = sizes > 0
        expected = np.outer(sizes[present], own.sum(axis=0)) / own.sum()
        surprise = (own[present] - expected) / np.sqrt(expected)
        patterns, strengths, _ = np.linalg.svd(surprise, full_matrices=False)
        clear = strengths > np.sqrt(np.subtract(surprise.shape, 1)).sum() + SHARE_EVIDENCE
        found = np.zeros((len(counts), clear.sum()))
        found[present] = patterns[:, clear] * np.sqrt(own.sum() / sizes[present, None])
        patterns_found.append(found)
    return np.hstack(patterns_found)


def environment_sums(schema: Schema, sample: Sample, index: int) -> Floats:
    """The weights, and the sums of a context's features and their squares, in each environment."""
    features = schema.variables[index].features(sample.codes[:, index])
    size = max(len(schema.environments), 1)
    sums = [
        np.bincount(sample.environments, sample.weights * column**power, size)
        for column in features.T
        for power in range(3)
    ]
    return np.reshape(sums, (-1, 3, size)).transpose(1, 2, 0)


def environment_means(schema: Schema, sample: Sample, index: int, sums: Floats | None) -> Floats:
    """A context's features in each environment, centred, and shrunk for their error.

    A noisy predictor would dilute its own slope. The variance between environments is DerSimonian
    and Laird's, so that the mechanisms need not wait for each other's fits.
    """
    sizes, totals, squares = environment_sums(schema, sample, index) if sums is None else sums
    features, means = schema.variables[index].features(sample.codes[:, index]), totals / sizes
    noise = np.maximum((squares - totals * means).sum(axis=0), 0) / sizes.sum(axis=0) / sizes
    noise *= design_effects(features, sample.weights, sample.clusters, sample.environments)[:, None]
    weights = 1 / np.maximum(noise, 1e-12)
    total, deviations = weights.sum(axis=0), means - np.average(means, axis=0, weights=weights)
    excess = (weights * deviations**2).sum(axis=0) - (len(sizes) - 1)
    spread = np.maximum(excess, 1) / (total - (weights**2).sum(axis=0) / total)
    shrunk = deviations * spread / (spread + noise)
    return shrunk - shrunk.mean(axis=0)


def size_predictor(counts: Floats) -> Floats:
    """The centred logarithm of each environment's rows for an action that it has, or else zero."""
    told = counts.sum(axis=1) > 0
    logs, predictor = (
        np.log(counts[told].sum(axis=1) / (counts[told] > 0).sum(axis=1)),
        np.zeros(len(told)),
    )
    predictor[told] = (logs - logs.mean()) * (np.ptp(logs) > 1e-9)
    return predictor
