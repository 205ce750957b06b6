"""Merging the sample's identical rows once, for the tests or the fits of all mechanisms."""

from dataclasses import dataclass

import numpy as np

from .._state import Ints, Sample
from .grouping import group_identical, look_distinct

# Stands for an unobserved code in the rows' keys, where NaN would make all such rows alike.
GAP = -1000 * np.pi


@dataclass(frozen=True)
class Merged:
    """A sample whose weights add up identical rows, and each original row's place in it."""

    sample: Sample
    group: Ints | slice

    @classmethod
    def unmerged(cls, sample: Sample) -> "Merged":
        return cls(sample, slice(None))


def merge_rows(sample: Sample) -> Merged:
    if sample.clusters is not None:
        return Merged.unmerged(sample)
    n_rows = len(sample.weights)
    columns = [np.where(gaps, GAP, c) if (gaps := np.isnan(c)).any() else c for c in sample.codes.T]
    columns += [sample.actions, sample.environments]
    if look_distinct(columns, n_rows):
        return Merged.unmerged(sample)
    first, group = group_identical(columns, n_rows)
    if len(first) > n_rows / 2:  # not worth a second copy of the table
        return Merged.unmerged(sample)
    codes, weights = np.asfortranarray(sample.codes[first]), np.bincount(group, sample.weights)
    return Merged(Sample(codes, sample.actions[first], sample.environments[first], weights), group)


def merge_repeats(sample: Sample) -> Sample:
    """As `merge_rows`, unless weights are relative, which an effective sample size needs apart."""
    return merge_rows(sample).sample if sample.unit_weights is None else sample
