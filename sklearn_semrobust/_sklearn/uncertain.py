"""Deciding which mechanisms are fitted in each environment."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._inputs.encoding import variable_index
from .._inputs.markers import is_marker, read_markers
from .._inputs.messages import listing, warn
from .._mechanisms.limits import check_sizes
from .._shift.selection import mechanism_findings, rejected, shift_pvalues
from .._state import Sample, Schema

INHERITED = ("graph", "action", "environment", "outcome", "categorical")


def varying_variables(
    bounds: Any,
    schema: Schema,
    sample: Sample,
    frame: pd.DataFrame,
    fit_params: dict[str, Any],
    added: Collection[Hashable] = (),
) -> list[int]:
    """Resolve the `uncertain` parameter of `bounds`. `fit_params` are for a selector's `fit`.

    The variables that were `added` to the user's graph are unknown to a selector, and tested here.
    A mechanism that is too large to fit is refused before time goes into a test.
    """
    uncertain = bounds.uncertain
    keyword = uncertain if isinstance(uncertain, str) else None
    several = len(schema.environments) > 1
    names: Iterable[Hashable] | None = None
    n_rows, every = len(sample.weights), range(len(schema.variables))
    if keyword == "auto":
        names = read_markers(frame, [name for name in schema.names if name not in added])
        if names is None and several:
            check_sizes(schema, n_rows, every, untested=True)
            found = rejected(shift_pvalues(schema, sample, n_jobs=bounds.n_jobs))
            return np.flatnonzero(found).tolist()
        names = names if names is None else [*names, *_shifted_among(added, schema, sample)]
    elif keyword == "all":
        names = schema.names
    elif hasattr(uncertain, "fit"):
        if several:
            if not hasattr(clone(uncertain), "shifted_"):  # a frozen selector has its finding
                check_sizes(schema, n_rows, every, untested=True)
            names = _selected(bounds, frame, fit_params) + _shifted_among(added, schema, sample)
    elif keyword is None and isinstance(uncertain, Iterable):
        names = uncertain
    else:
        raise ValueError(
            "uncertain must be 'auto', 'all', a list of names or a ShiftSelector; got "
            f"{uncertain!r}."
        )
    if keyword != "auto" and any(map(is_marker, frame.columns)):
        warn(
            "X carries a ShiftSelector's finding, but `uncertain` overrides it. Set "
            "uncertain='auto' to follow the selector."
        )
    indices = sorted(
        {variable_index(schema, name, "`uncertain`") for name in (() if names is None else names)}
    )
    if indices and not several and getattr(bounds, "known_bounds", None) is not None:
        warn(
            f"Without two environments, no intervals are fitted for "
            f"{listing(schema.names[index] for index in indices)}. Only the rows of known_bounds "
            "are uncertain."
        )
    check_sizes(schema, n_rows, indices)
    return indices if several else []


def is_tested(uncertain: Any) -> bool:
    """Whether the `uncertain` parameter leaves it to the data, and is no list of names."""
    return isinstance(uncertain, str) or hasattr(uncertain, "fit")


def with_unproved_stability(varying: list[int], uncertain: Any, schema: Schema) -> list[int]:
    """Add the outcome and the mediators, unless the user has named what varies.

    A test that misses a shift has not shown that there is none, so the law estimates its size.
    """
    if not is_tested(uncertain) or len(schema.environments) < 2:
        return varying
    return sorted({*varying, *set(schema.with_ancestors([schema.outcome])) - {*schema.contexts}})


def _shifted_among(names: Collection[Hashable], schema: Schema, sample: Sample) -> list[Hashable]:
    if not names or len(schema.environments) < 2:
        return []
    indices = [schema.names.index(name) for name in names]
    findings = mechanism_findings(schema, sample, indices, "kernel", None).values()
    flags = rejected(np.array([1.0 if found is None else found.pvalue for found in findings]))
    return [name for name, flag in zip(names, flags, strict=True) if flag]


def _selected(bounds: Any, frame: pd.DataFrame, fit_params: dict[str, Any]) -> list[Hashable]:
    selector = clone(bounds.uncertain)
    unset = [role for role in INHERITED if getattr(selector, role) is None]
    if not hasattr(selector, "shifted_"):  # a frozen selector is fitted already
        selector.set_params(**{role: getattr(bounds, role) for role in unset})
    columns = [name for name in frame.columns if name != bounds.propensity and not is_marker(name)]
    return list(selector.fit(frame[columns], **fit_params).shifted_)
