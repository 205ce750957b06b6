"""Interval arithmetic. An interval is a pair of arrays, the lower ends and the upper ends."""

import numpy as np

from .._state import Floats

Interval = tuple[Floats, Floats]
MAX_RATIO_STEPS = 100


def product(left: Interval, right: Interval) -> Interval:
    (least, most), (low, high) = left, right
    a, b, c, d = least * low, least * high, most * low, most * high
    lower = np.minimum(np.minimum(a, b), np.minimum(c, d))
    return lower, np.maximum(np.maximum(a, b), np.maximum(c, d))


def plus(left: Interval, right: Interval) -> Interval:
    return left[0] + right[0], left[1] + right[1]


def affine_range(terms: Interval, inputs: Interval) -> Interval:
    """The range of an intercept plus slopes times `inputs`, as outputs by rows.

    `terms` are outputs by (intercept, slopes), and `inputs` are features by rows.
    """
    low, high = (end.T[..., None] for end in terms)
    zeros = np.zeros(inputs[0].shape[1])
    total = low[0] + zeros, high[0] + zeros
    for term, factor in enumerate(zip(*inputs, strict=True), start=1):
        total = plus(total, product((low[term], high[term]), factor))
    return total


def weighted_mean(values: Interval, weights: Interval) -> Interval:
    """The range of a weighted mean along the first axis, each weight being free in its interval."""
    return lowest_mean(values[0], weights), -lowest_mean(-values[1], weights)


def lowest_mean(values: Floats, weights: Interval) -> Floats:
    """Dinkelbach's iteration: weigh most what lies below the mean, until the mean stays."""
    mean = values.max(axis=0)
    for _ in range(MAX_RATIO_STEPS):
        chosen = np.where(values < mean, weights[1], weights[0])
        previous, mean = mean, np.minimum((chosen * values).sum(0) / chosen.sum(0), mean)
        if (mean >= previous).all():
            return mean
    return np.broadcast_to(values.min(axis=0), mean.shape)
