"""Whether rows of several rounds have rates of their own, beyond those of their cells."""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import prod

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..._state import Floats, Ints
from .clusters import combined, is_constant_within

LEVEL = 0.05
# A column with more values, such as the day or the ad, names units and not kinds of them.
FEW_VALUES = 10


def are_overdispersed(
    rates: Floats, variances: Floats, trials: Floats, copies: Floats, cell: Ints
) -> bool:
    """A score test of rows with the given means and variances of rounds. Each has so many `copies`.

    For n trials with the mean r, in a cell of N trials with the mean p and the variance v, the
    statistic is the sum of n^2 (r - p)^2 / v. Given p and v, a term has the mean
    m = n (N - n) / (N - 1), and adds about 2 m (n - 1) to the variance. The sum is referred to the
    scaled chi-squared distribution with those moments. For 0/1 rounds that is Tarone's test. Unlike
    Pearson's statistic, it weighs rows as their mean's variance does.
    """
    total = np.bincount(cell, copies * trials)[cell]
    rate = np.bincount(cell, copies * trials * rates)[cell] / total
    squares = (rates - rate) ** 2
    unit = np.bincount(cell, copies * trials * (variances + squares))[cell] / total
    telling = (unit > 1e-24 * rate**2) & (trials < total)
    if not (trials[telling] > 1).any():
        return False
    trials, copies, total = trials[telling], copies[telling], total[telling]
    means = copies * trials * (total - trials) / (total - 1)
    scale = means @ (trials - 1) / means.sum()
    statistic = copies @ (trials**2 * squares[telling] / unit[telling])
    return bool(chdtrc(means.sum() / scale, statistic / scale) < LEVEL)


def cells_of(roles: Sequence[pd.Series], columns: pd.DataFrame) -> Ints:
    """Each row's cell of the `roles`, and of the `columns` too if the rows cross-tabulate them.

    Otherwise the rows are units that drew those columns, and what these explain is scatter too.
    """
    whole = np.zeros(len(columns), dtype=np.intp)
    cell = reduce(combined, (pd.factorize(it)[0] + 1 for it in roles), whole)
    factors = [it for it in _factors(columns) if not is_constant_within(it, cell)]
    kind = reduce(combined, factors, whole)
    fine = combined(cell, kind)
    sizes = np.bincount(fine)
    # Enough columns set any rows apart. In a table, kinds recur or fill much of their grid.
    recur = kind.max() + 1 <= len(sizes) * 2 / 3
    filled = prod(int(it.max()) + 1 for it in (cell, *factors)) <= 2 * len(sizes)
    return fine if not np.ptp(sizes) and (recur or filled) else cell


def _factors(columns: pd.DataFrame) -> Iterator[Ints]:
    for _, column in columns.items():
        try:
            codes, labels = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # lists and the like
            continue
        if len(labels) <= FEW_VALUES and column.dtype.kind != "M":
            yield codes
