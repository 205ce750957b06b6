"""Deciding which mechanisms are fitted in each environment."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ._inputs.encoding import variable_index
from ._inputs.markers import is_marker, read_markers
from ._inputs.messages import listing
from ._shift.selection import rejected, shift_pvalues
from ._state import Sample, Schema

INHERITED = ("graph", "action", "environment", "outcome", "categorical")


def varying_variables(
    bounds: Any, schema: Schema, sample: Sample, frame: pd.DataFrame, fit_params: dict[str, Any]
) -> list[int]:
    """Resolve the `uncertain` parameter of `bounds`. `fit_params` are for a selector's `fit`."""
    uncertain = bounds.uncertain
    keyword = uncertain if isinstance(uncertain, str) else None
    several = len(schema.environments) > 1
    names: Iterable[Hashable] | None = None
    if keyword == "auto":
        names = read_markers(frame, schema.names)
        if names is None and several:
            found = rejected(shift_pvalues(schema, sample, n_jobs=bounds.n_jobs))
            return np.flatnonzero(found).tolist()
    elif keyword == "all":
        names = schema.names
    elif hasattr(uncertain, "fit"):
        names = _selected(bounds, frame, fit_params) if several else None
    elif keyword is None and isinstance(uncertain, Iterable):
        names = uncertain
    else:
        raise ValueError(
            "uncertain must be 'auto', 'all', a list of names or a ShiftSelector; got "
            f"{uncertain!r}."
        )
    if keyword != "auto" and any(map(is_marker, frame.columns)):
        warnings.warn(
            "X carries a ShiftSelector's finding, but `uncertain` overrides it. Set "
            "uncertain='auto' to follow the selector.",
            stacklevel=3,
        )
    indices = sorted(
        {variable_index(schema, name, "`uncertain`") for name in (() if names is None else names)}
    )
    if indices and not several and bounds.known_bounds is not None:
        warnings.warn(
            f"Without two environments, no intervals are fitted for "
            f"{listing(schema.names[index] for index in indices)}. Only the rows of known_bounds "
            "are uncertain.",
            stacklevel=3,
        )
    return indices if several else []


def _selected(bounds: Any, frame: pd.DataFrame, fit_params: dict[str, Any]) -> list[Hashable]:
    selector = clone(bounds.uncertain)
    unset = [role for role in INHERITED if getattr(selector, role) is None]
    if not hasattr(selector, "shifted_"):  # a frozen selector is fitted already
        selector.set_params(**{role: getattr(bounds, role) for role in unset})
    columns = [name for name in frame.columns if name != bounds.propensity and not is_marker(name)]
    return list(selector.fit(frame[columns], **fit_params).shifted_)
