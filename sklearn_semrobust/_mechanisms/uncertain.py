"""Deciding which mechanisms are fitted in each environment."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._inputs.encoding import variable_index
from .._inputs.logs import FitArguments
from .._inputs.markers import is_marker, read_markers
from .._inputs.messages import listing, warn
from .._inputs.roles import GROUPINGS, environment_role, role_columns
from .._inputs.tables import is_partitioned
from .._shift.selection import mechanism_findings, rejected, shift_pvalues
from .._state import Sample, Schema
from .faint_shifts import with_faint_shifts
from .limits import check_sizes
from .problem import FitProblem

INHERITED = (
    "graph",
    "action",
    "environment",
    "outcome",
    "categorical",
    "cluster",
    "trials",
    "y_std",
)


@dataclass(frozen=True)
class Uncertain:
    """The parameter `uncertain`, and those that a selector inherits or must not see."""

    uncertain: Any
    n_jobs: int | None
    graph: object
    action: Hashable
    environment: Any
    outcome: Hashable
    categorical: object
    propensity: Hashable
    cluster: Hashable
    trials: Hashable
    known_bounds: object = None
    time: Hashable = None
    y_std: Hashable = None

    @property
    def is_default(self) -> bool:
        return isinstance(self.uncertain, str) and self.uncertain == "auto"

    @property
    def is_tested(self) -> bool:
        """Whether it is left to the data, and is no list of names."""
        return isinstance(self.uncertain, str) or hasattr(self.uncertain, "fit")


def varying_variables(
    stated: Uncertain,
    problem: FitProblem,
    given: FitArguments,
    added: Collection[Hashable] = (),
    anyway: Collection[int] = (),
) -> list[int]:
    """Variables `added` to the user's graph are unknown to a selector, so tested here.

    The caller lets some vary `anyway`. A mechanism that is too large to fit is refused before time
    goes into a test.
    """
    uncertain, frame, schema, sample = stated.uncertain, given.frame, problem.schema, problem.sample
    keyword = uncertain if isinstance(uncertain, str) else None
    several = len(schema.environments) > 1
    names: Iterable[Hashable] | None = None
    n_rows, every = len(sample.weights), range(len(schema.variables))
    if keyword == "auto":
        columns = [it.name for it in schema.variables if it.gaps_of is None]
        names = read_markers(frame, [name for name in columns if name not in added])
        if names is None and several:
            check_sizes(schema, n_rows, every, untested=True)
            pvalues = shift_pvalues(
                schema, sample, n_jobs=stated.n_jobs, varying=anyway, shared=problem.shared
            )
            found = rejected(with_faint_shifts(pvalues, schema, sample, problem.whole))
            return np.flatnonzero(found).tolist()
        names = names if names is None else [*names, *_shifted_among(added, schema, sample)]
    elif keyword == "all":
        names = schema.names
    elif hasattr(uncertain, "fit"):
        if several:
            if not hasattr(clone(uncertain), "shifted_"):  # a frozen selector has its finding
                check_sizes(schema, n_rows, every, untested=True)
            names = _selected(stated, given) + _shifted_among(added, schema, sample)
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
    gaps = (schema.variables[index].gap for index in indices)
    indices = sorted({*indices, *(gap for gap in gaps if gap is not None)})
    if indices and not several and stated.known_bounds is not None:
        warn(
            f"Without two environments, no intervals are fitted for "
            f"{listing(schema.names[index] for index in indices)}. Only the rows of known_bounds "
            "are uncertain."
        )
    check_sizes(schema, n_rows, indices)
    return indices if several else []


def _shifted_among(names: Collection[Hashable], schema: Schema, sample: Sample) -> list[Hashable]:
    if not names or len(schema.environments) < 2:
        return []
    indices = [schema.names.index(name) for name in names]
    findings = mechanism_findings(schema, sample, indices, "kernel", None).values()
    flags = rejected(np.array([1.0 if found is None else found.pvalue for found in findings]))
    return [name for name, flag in zip(names, flags, strict=True) if flag]


def _selected(stated: Uncertain, given: FitArguments) -> list[Hashable]:
    selector, frame = clone(stated.uncertain), given.frame
    # A selector has no time, unless that is the environment.
    defining = environment_role(vars(stated), given.roles)
    names = {**vars(stated), "environment": getattr(stated, defining)}
    values = {**given.roles, "environment": given.roles.get(defining)}
    unset = [role for role in INHERITED if getattr(selector, role) is None]
    if not hasattr(selector, "shifted_"):  # a frozen selector is fitted already
        selector.set_params(**{role: names[role] for role in unset})
    needed = role_columns({role: getattr(selector, role) for role in GROUPINGS}, frame.columns)
    unseen = [it for it in (stated.propensity, stated.time) if it not in needed]
    columns = [name for name in frame.columns if name not in unseen and not is_marker(name)]
    keywords = replace(given, roles={**values, "propensity": None, "time": None}).keywords
    table = given.X if is_partitioned(given.X) else frame
    return list(selector.fit(table[columns], **keywords).shifted_)
