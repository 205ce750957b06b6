"""Sparing a long table the full test, where a pilot sample or a plainer test settles the matter.

A p-value below `CLEAR` on the pilot stands. If polynomials fit the pilot, all rows get the test
with those in place of splines, and a p-value above `CALM` stands. Any other is the full test's.
"""

from dataclasses import replace

import numpy as np

from .._numerics.rows.grouping import observed_rows, stable_order
from .._numerics.rows.weights import systematic_sample
from .._state import Sample, Schema
from .kernel import Finding, follows_polynomials, kernel_test
from .table import Table, mechanism_table

LONG_ROWS, PILOT_ROWS, ROWS_PER_PILOT_ROW = 40_000, 10_000, 40
# With only two or three rows of each, a pilot would settle nothing.
ROWS_PER_ENVIRONMENT = 10
CLEAR = 1e-8
# Above the usual levels, since a slight curve that the pilot misses can pass for a shift.
CALM = 0.1
DEGREE = 3


def pilot_of(schema: Schema, sample: Sample) -> Sample | None:
    """Rows that are spread evenly over the environments, chosen by their values."""
    if (n_rows := len(sample.weights)) <= LONG_ROWS:
        return None
    key = np.zeros(n_rows)
    for variable, codes in zip(schema.variables, sample.codes.T, strict=True):
        key += 0 if variable.discrete else np.nan_to_num(codes)
    order = np.argsort(key)
    order = order[stable_order(sample.environments[order])]
    enough = min(ROWS_PER_ENVIRONMENT * len(schema.environments), n_rows // 4)
    size = max(PILOT_ROWS, n_rows // ROWS_PER_PILOT_ROW, enough)
    picked, factors = systematic_sample(sample.weights[order], size)
    pilot = sample.take(order[picked])
    hits = (pilot.weights * factors * size / sample.weights.sum()).round()
    rounds = pilot.weights / (1 if pilot.unit_weights is None else pilot.unit_weights)
    return replace(pilot, weights=np.minimum(hits, rounds.round()), unit_weights=None)


def table_of(schema: Schema, sample: Sample, index: int) -> Table | None:
    """None unless two environments inform the mechanism."""
    rows = observed_rows(schema, sample, index)
    if np.count_nonzero(np.bincount(sample.environments[rows])) < 2:
        return None
    return mechanism_table(schema, sample, index, rows)


def staged_test(schema: Schema, sample: Sample, pilot: Sample | None, index: int) -> Finding | None:
    discrete = schema.variables[index].discrete
    few = None if pilot is None else table_of(schema, pilot, index)
    if few is not None and (found := kernel_test(few, discrete=discrete)).pvalue < CLEAR:
        return found
    if (table := table_of(schema, sample, index)) is None:
        return None
    costly = table.n_points > PILOT_ROWS and few is not None and not found.hidden
    if costly and few and follows_polynomials(few, discrete=discrete, degree=DEGREE):
        found = kernel_test(table, discrete=discrete, degree=DEGREE)
        if found.pvalue > CALM:
            return found
    return kernel_test(table, discrete=discrete)
