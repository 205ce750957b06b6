"""Showing a user's policy the rows of the search, as frames like the logged one."""

from typing import Any

import numpy as np
import pandas as pd

from .._families import family_of
from .._families.multinomial import Multinomial
from .._inputs.columns import factorize
from .._options.policies import read_policy
from .._results.cautions import on_logging, on_moved_codes
from .._sets.box.contrasts import with_tied_actions
from .._state import Floats, Ints, Schema, UncertainSEM
from .contexts import ContextModel
from .layout import feature_rows
from .logged import logging_policy
from .objective import Policy

LOGGING = "logging"


def read_reference(
    bounds: Any, sem: UncertainSEM, reference: Any
) -> tuple[Policy | None, list[Warning]]:
    if reference is None:
        return None, []
    return search_policy(bounds, sem, None if is_logging(reference, sem.schema) else reference)


def read_comparison(
    bounds: Any, sem: UncertainSEM, policy: Any, reference: Any
) -> tuple[Policy, Policy | None, list[Warning]]:
    """A policy, its reference if it has one, and the warnings that are due."""
    other, cautions = read_reference(bounds, sem, reference)
    own, more = search_policy(bounds, sem, policy)
    return other if other is not None and policy is reference else own, other, cautions + more


def is_logging(reference: Any, schema: Schema) -> bool:
    named = isinstance(reference, str) and reference == LOGGING
    if named and LOGGING in schema.actions:
        raise ValueError(
            f"reference={LOGGING!r} means the logging policy, but an action has that name too. "
            f"Give the action as {{{LOGGING!r}: 1}}, or rename it."
        )
    return named


def comparison_set(sem: UncertainSEM, reference: Policy | None) -> UncertainSEM:
    """The set in which differences are measured from the reference's commonest action."""
    if reference is None or sem.ellipsoid is not None:  # its law ties the actions already
        return sem
    sample = sem.sample
    if reference.act is None:
        shares = np.bincount(sample.actions + 1, sample.weights)[1:]
    else:
        features = sem.schema.features(sample.codes, reference.reads).T
        shares = reference.act(np.arange(len(sample.weights)), features) @ sample.weights
    return with_tied_actions(sem, int(shares.argmax()))


def search_policy(bounds: Any, sem: UncertainSEM, policy: Any) -> tuple[Policy, list[Warning]]:
    """The policy as the search sees it, and the warnings that are due.

    `bounds` supplies the logged table, from which the policy's frames are built.
    """
    if policy is None:
        logging = logging_policy(sem)
        return logging, on_logging(sem.schema, logging)
    schema, table = sem.schema, bounds._table
    read = read_policy(policy, schema.actions, table, bounds._contexts)
    reads = tuple(index for index in schema.contexts if schema.names[index] in read.columns)
    moving = [index for index in ContextModel(sem, reads).moving if index in reads]
    stacked = feature_rows(schema, reads)
    outside = [name for name in read.columns if name not in schema.names]
    table = table[read.columns]
    # The first logged row of each level lends its label, and so the column keeps its dtype.
    examples = {
        index: np.unique(sem.sample.codes[:, index], return_index=True)[1]
        for index in moving
        if schema.variables[index].discrete
    }

    def act(rows: Ints, features: Floats) -> Floats:
        frame = table.take(rows).reset_index(drop=True)
        for index in moving:
            variable, own = schema.variables[index], features[stacked[index]]
            column = table[variable.name]
            if variable.discrete:
                levels = Multinomial(variable).level_of(own)
                frame[variable.name] = column.take(examples[index][levels]).array
            else:
                # Rounding must not push an unmoved value across one of the policy's thresholds.
                unmoved = np.abs(own[0] - sem.sample.codes[rows, index]) < 1e-9
                moved = family_of(variable).in_units(own[0])
                if not unmoved.all():
                    logged = frame[variable.name].to_numpy(float)
                    frame[variable.name] = np.where(unmoved, logged, moved)
        return read.probabilities(frame).T

    distinct = [_codes(table[name]) for name in outside]
    return Policy(act, reads, distinct), on_moved_codes(sem, moving) if callable(policy) else []


def _codes(column: pd.Series) -> Floats:
    try:
        return factorize(column, column.name)[0].astype(float)
    except TypeError:  # lists and the like cannot be compared, so every row stays apart
        return np.arange(len(column), dtype=float)
