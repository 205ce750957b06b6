"""Merging the sample's identical rows once, for the tests or the fits of all mechanisms."""

from dataclasses import dataclass, replace

import numpy as np

from ..._state import Ints, Sample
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
    columns += [] if sample.balance is None else [sample.balance]
    if look_distinct(columns, n_rows):
        return Merged.unmerged(sample)
    first, group = group_identical(columns, n_rows)
    if len(first) > n_rows / 2:  # not worth a second copy of the table
        return Merged.unmerged(sample)
    return Merged(grouped(sample, first, group), group)


def grouped(sample: Sample, first: Ints, group: Ints) -> Sample:
    """The `first` row of each group, with the group's sums of weights and of their squares."""
    weights, each = np.bincount(group, sample.weights, len(first)), sample.unit_weights
    if each is not None:
        each = np.bincount(group, sample.weights * each, len(first)) / weights
    kept = sample.take(first)
    return replace(kept, codes=np.asfortranarray(kept.codes), weights=weights, unit_weights=each)


def merge_repeats(sample: Sample) -> Sample:
    """As `merge_rows`, unless weights are relative, which an effective sample size needs apart."""
    return merge_rows(sample).sample if sample.unit_weights is None else sample
