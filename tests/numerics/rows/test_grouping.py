"""Grouping rows, against a full sort."""

import numpy as np
import pytest

from sklearn_semrobust._numerics.rows.grouping import _keys, group_identical, split_rows


@pytest.mark.parametrize("n_values", [3, 300, 10**9])
def test_identical_rows_are_grouped_as_a_full_sort_groups_them(n_values):
    columns = list(np.random.default_rng(0).integers(n_values, size=(2, 6000)) / n_values)
    columns = [np.r_[column, column[:3]] for column in columns]
    expected = np.unique(_keys(columns, 6003), return_index=True, return_inverse=True)[1:]
    first, group = group_identical(columns, 6003)
    np.testing.assert_array_equal(first, expected[0])
    np.testing.assert_array_equal(group, expected[1])
    assert len(first) == len(np.unique(np.transpose(columns), axis=0))


@pytest.mark.parametrize("largest", [127, 128, 256, 40_000])
def test_rows_are_split_by_labels_of_any_size(largest):
    parts = split_rows(np.arange(5), np.array([largest, 0, largest, -1, 0]))
    assert [part.tolist() for part in parts] == [[3], [1, 4], [0, 2]]
