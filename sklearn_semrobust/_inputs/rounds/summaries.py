"""Rounds that have a summary's count, mean and standard deviation.

With ``y_std``, a row of n ``trials`` counts as n rounds, whose mean is ``y`` and whose squared
deviations add up to ``(n - 1) * y_std**2``. Its other columns hold for every one of them.

The rules for users are in doc/api_inputs.rst.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ..._state import Floats, Ints

# The shift test reads the rounds' shape, which steps of half a standard deviation keep normal.
LOWER_EDGES = ndtr(np.arange(-3.75, 0, 0.5))
BISECTIONS = 60


def summarised_rounds(
    means: Floats, deviations: Floats, trials: Floats, *, is_amount: bool
) -> tuple[Ints, Floats, Floats]:
    """Groups of equal rounds: their rows, rewards and numbers."""
    sizes, size = np.unique(trials, return_inverse=True)
    scores, numbers = (it[size] for it in _normal_scores(sizes))
    spreads = deviations * np.sqrt(1 - 1 / trials)
    rewards = means[:, None] + spreads[:, None] * scores
    if is_amount and (low := (rewards.min(axis=1) < 0) & (means > 0)).any():
        shape = _cut_off(scores[low], numbers[low], spreads[low] / means[low])
        rewards[low] = means[low, None] * shape
    alike = ~(spreads > 0) | (is_amount & (means == 0))
    numbers[alike] = 0
    numbers[alike, 0], rewards[alike, 0] = trials[alike], means[alike]
    rows, groups = np.nonzero(numbers)
    return rows, rewards[rows, groups], numbers[rows, groups]


def _normal_scores(trials: Floats) -> tuple[Floats, Floats]:
    """Rows by groups: rising scores of mean 0 and variance 1, and how many rounds have each."""
    total = trials[:, None]
    # The extreme round stands alone, since one round may hold all of an amount.
    lower = np.column_stack([0 * total, total > 1, (total * LOWER_EDGES).round()])
    lower = np.minimum(np.maximum.accumulate(lower, axis=1), total // 2)
    ranks = np.hstack([lower, total - lower[:, ::-1]])
    numbers = np.diff(ranks, axis=1)
    scores = ndtri(((ranks[:, :-1] + numbers / 2).clip(0.5, total - 0.5)) / total)
    scores -= np.average(scores, axis=1, weights=numbers, keepdims=True)
    variances = np.average(scores**2, axis=1, weights=numbers, keepdims=True)
    return scores / np.sqrt(np.where(total > 1, variances, 1)), numbers


def _cut_off(scores: Floats, numbers: Floats, variation: Floats) -> Floats:
    """``max(score - cut, 0)`` over its mean, with the cut that gives it this standard deviation."""
    low, high = -1 / variation, scores[:, -1] - 1e-9
    for _ in range(BISECTIONS):
        cut = (low + high) / 2
        shape = np.maximum(scores - cut[:, None], 0)
        shape /= np.average(shape, axis=1, weights=numbers, keepdims=True)
        is_wide = np.average((shape - 1) ** 2, axis=1, weights=numbers) > variation**2
        low, high = np.where(is_wide, low, cut), np.where(is_wide, cut, high)
    return shape
