"""Testing every mechanism for a shift, and correcting for the number of tests."""

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from .._inputs.messages import check_number, check_option, listing, warn
from .._numerics.rows.grouping import observed_rows
from .._numerics.rows.merging import merge_repeats
from .._numerics.rows.progress import tracked
from .._numerics.threads import thread_count
from .._state import Bools, Floats, Sample, Schema
from .custom import custom_pvalue
from .kci import kci
from .kernel import Finding
from .pilot import pilot_of, staged_test

Test = str | Callable[..., float]
REMEDY = "To be safe, list it in SEMBoundEstimator's `uncertain`, or give it `known_bounds`."


def check_test(test: Test) -> None:
    if not callable(test) and not (isinstance(test, str) and test in ("kernel", "kci")):
        raise ValueError(
            "test must be 'kernel', 'kci' or a callable test(X, Y, Z=None) that returns a "
            f"p-value; got {test!r}."
        )


def check_level(alpha: float, correction: str | None) -> None:
    check_number("alpha", alpha, 0, 1, closed=False)
    check_option("correction", correction, ("holm", "bonferroni", None))


def shift_pvalues(
    schema: Schema,
    sample: Sample,
    *,
    test: Test = "kernel",
    n_jobs: int | None = None,
    varying: Collection[int] = (),
    shared: dict[Hashable, Any] | None = None,
) -> Floats:
    """One uncorrected p-value for each variable; 1 where fewer than two environments inform it.

    It does not matter if a parent hides a shift of those that are `varying` in any case. What other
    graphs have found of the same mechanisms is `shared`.
    """
    check_test(test)
    if len(schema.environments) < 2:
        return np.ones(len(schema.variables))
    if len(schema.environments) == len(sample.weights) and sample.weights.max() <= 1:
        warn(
            "Each environment has a single row, so no shift can be found. Group the rows into "
            "larger environments."
        )
        return np.ones(len(schema.variables))
    names, known = schema.names, {} if shared is None else shared
    keys = [
        ("test", it.name, it.intervened, it.context, frozenset(names[at] for at in it.parents))
        for it in schema.variables
    ]
    if new := [index for index, key in enumerate(keys) if key not in known]:
        found = mechanism_findings(schema, sample, new, test, n_jobs)
        known.update({keys[index]: it for index, it in found.items()})
    findings = {index: known[key] for index, key in enumerate(keys)}
    open_ones = {at: it for at, it in findings.items() if it is None or at not in varying}
    warn_of_blind_spots(schema, open_ones)
    return np.array([1.0 if finding is None else finding.pvalue for finding in findings.values()])


def mechanism_findings(
    schema: Schema, sample: Sample, indices: Sequence[int], test: Test, n_jobs: int | None
) -> dict[int, Finding | None]:
    test = kci if test == "kci" else test
    sample = sample if callable(test) else merge_repeats(sample)
    pilot = None if callable(test) else pilot_of(schema, sample)
    # The default test spends its time in NumPy, where threads need no copy of the rows.
    n_jobs = n_jobs if callable(test) else thread_count(n_jobs, len(sample.weights))
    findings = Parallel(n_jobs=n_jobs, prefer=None if callable(test) else "threads")(
        delayed(_test_variable)(schema, sample, pilot, index, test)
        for index in tracked(indices, "Shift tests")
    )
    return dict(zip(indices, findings, strict=True))


def rejected(pvalues: Floats, alpha: float = 0.05, correction: str | None = "holm") -> Bools:
    """Which hypotheses are rejected at level `alpha`, family-wise unless `correction` is None."""
    check_level(alpha, correction)
    pvalues = np.asarray(pvalues, dtype=float)
    if correction != "holm":
        return pvalues * (len(pvalues) if correction else 1) <= alpha
    order = np.argsort(pvalues)
    passed = pvalues[order] * np.arange(len(pvalues), 0, -1) <= alpha
    return np.logical_and.accumulate(passed)[np.argsort(order)]


def _test_variable(
    schema: Schema, sample: Sample, pilot: Sample | None, index: int, test: Test
) -> Finding | None:
    if not callable(test):
        return staged_test(schema, sample, pilot, index)
    rows = observed_rows(schema, sample, index)
    if np.count_nonzero(np.bincount(sample.environments[rows])) < 2:
        return None
    return Finding(custom_pvalue(test, schema, sample, index, rows))


def warn_of_blind_spots(schema: Schema, findings: dict[int, Finding | None]) -> None:
    for index, finding in findings.items():
        variable = schema.variables[index]
        if finding is None:
            message = (
                f"{variable.name!r} is observed in only one environment, so no shift of it can be "
                "found. If it may shift, give it `known_bounds`."
            )
        elif finding.hidden:
            inputs = [schema.names[parent] for parent in variable.parents]
            inputs += [schema.action_name] if variable.intervened else []
            labels = listing(schema.environments[code] for code in finding.hidden)
            message = (
                f"A shift of {variable.name!r} may be missed: its parents ({listing(inputs)}) "
                f"determine the environment for {labels}, so a shift there cannot be told from "
                "their effect. "
                + ("It was tested as if that effect were linear. " * finding.assumed_linear)
                + REMEDY
            )
        else:
            continue
        warn(message)
