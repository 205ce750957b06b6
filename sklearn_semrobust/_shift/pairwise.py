"""Testing the training data against each other environment, as the paper does."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from .._inputs.messages import check_named, listing, one_or_several, warn
from .._numerics.rows.grouping import observed_rows
from .._state import Bools, Floats, Sample, Schema
from .selection import REMEDY, Test, mechanism_findings, rejected, warn_of_blind_spots


def pairwise_shifts(
    schema: Schema,
    sample: Sample,
    reference: object,
    test: Test,
    alpha: float,
    correction: str | None,
    n_jobs: int | None,
) -> tuple[Floats, Bools]:
    """Each variable's smallest p-value, and whether any of its comparisons is significant."""
    in_reference = _read_reference(reference, schema.environments)
    pvalues = np.full((len(in_reference), len(schema.variables)), np.nan)
    for code in np.flatnonzero(~in_reference):
        rows = in_reference[sample.environments] | (sample.environments == code)
        sides = (sample.environments[rows] == code).astype(np.intp)
        pair = replace(sample.take(rows), environments=sides)
        named = replace(schema, environments=(_Reference(), schema.environments[code]))
        testable = [
            index
            for index in range(len(schema.variables))
            if len(np.unique(sides[observed_rows(named, pair, index)])) == 2
        ]
        findings = mechanism_findings(named, pair, testable, test, n_jobs)
        warn_of_blind_spots(named, findings)
        for index, finding in findings.items():
            pvalues[code, index] = np.nan if finding is None else finding.pvalue

    tested = ~np.isnan(pvalues)
    if untested := [schema.names[index] for index in np.flatnonzero(~tested.any(axis=0))]:
        warn(
            f"No shift of {listing(untested)} can be found, since it is not observed both in "
            f"`reference` and outside it. {REMEDY}"
        )
    flags = np.zeros(pvalues.shape, dtype=bool)
    flags[tested] = rejected(pvalues[tested], alpha, correction)
    return pvalues.min(axis=0, where=tested, initial=1), flags.max(axis=0)


class _Reference:
    """The pooled environments' label, which no environment can share."""

    def __repr__(self) -> str:
        return "the reference"


def _read_reference(reference: object, environments: tuple[Hashable, ...]) -> Bools:
    labels = one_or_several(reference)
    check_named("`reference`", labels, environments, "environment of these rows")
    in_reference = np.array([label in labels for label in environments], dtype=bool)
    if in_reference.all() or not in_reference.any():
        raise ValueError(
            "`reference` must name some of the environments, and leave others to compare with "
            "them. To compare all at once, use reference=None."
        )
    return in_reference
