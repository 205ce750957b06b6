"""Showing a user's policy the rows of the search, as frames like the logged one."""

import numpy as np
import pandas as pd

from .._families import family_of
from .._families.multinomial import Multinomial
from .._inputs.columns import as_numbers, factorize, gaps_in
from .._inputs.messages import listing
from .._options.eligibility import check_kept
from .._options.fitted import Seen
from .._options.policies import ReadPolicy, is_logging, read_seen
from .._state import Floats, Ints, Schema, UncertainSEM
from .contexts import ContextModel
from .layout import feature_rows
from .logged import logging_policy
from .objective import Policy

FEW_VALUES = 10


def read_reference(
    seen: Seen, sem: UncertainSEM, reference: object
) -> tuple[Policy | None, list[Warning]]:
    if reference is None:
        return None, []
    return search_policy(
        seen, sem, None if is_logging(reference, sem.schema.actions) else reference
    )


def read_comparison(
    seen: Seen, sem: UncertainSEM, policy: object, reference: object
) -> tuple[Policy, Policy | None, list[Warning]]:
    """A policy, its reference if it has one, and the warnings that are due."""
    other, cautions = read_reference(seen, sem, reference)
    own, more = search_policy(seen, sem, policy)
    return other if other is not None and policy is reference else own, other, cautions + more


def search_policy(seen: Seen, sem: UncertainSEM, policy: object) -> tuple[Policy, list[Warning]]:
    """The policy as the search sees it, and the warnings that are due."""
    if policy is None:
        logging = logging_policy(sem)
        return logging, on_logging(sem.schema, logging)
    read = read_seen(policy, seen)
    check_kept(sem.schema, read, seen.table)
    found, cautions = on_frames(seen, sem, read, "the policy")
    return found, cautions if callable(policy) else []


def on_frames(
    seen: Seen, sem: UncertainSEM, read: ReadPolicy, name: str
) -> tuple[Policy, list[Warning]]:
    """A function of frames as the search sees it, and what is due if it was written by hand."""
    schema, table = sem.schema, seen.table
    reads = tuple(index for index in schema.contexts if schema.names[index] in read.columns)
    gaps = [gap for index in reads if (gap := schema.variables[index].gap) is not None]
    shown, reads = reads, tuple(dict.fromkeys([*reads, *gaps]))
    moved = set(ContextModel(sem, reads).moving)
    moving = [index for index in shown if moved & {index, schema.variables[index].gap}]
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
                logged, values = (
                    as_numbers(frame[variable.name]),
                    family_of(variable).in_units(own[0]),
                )
                if variable.gap is not None:
                    values[features[stacked[variable.gap][0]] == 1] = np.nan
                    unmoved &= np.isnan(values) == gaps_in(frame[variable.name])
                if logged is not None and not unmoved.all():
                    frame[variable.name] = np.where(unmoved, logged, values)
        return read.probabilities(frame).T

    distinct = [_codes(table[name]) for name in outside]
    return Policy(act, reads, distinct), on_moved_codes(sem, sorted(moved & {*shown}), name)


def _codes(column: pd.Series) -> Floats:
    try:
        return factorize(column, column.name)[0].astype(float)
    except TypeError:  # lists and the like cannot be compared, so every row stays apart
        return np.arange(len(column), dtype=float)


def on_moved_codes(sem: UncertainSEM, moving: list[int], name: str) -> list[Warning]:
    """For a hand-written policy, which may test a count for equality."""
    continuous = [index for index in moving if family_of(sem.schema.variables[index]).is_linear]
    few = [i for i in continuous if len(np.unique(sem.sample.codes[:, i])) <= FEW_VALUES]
    message = (
        f"The contexts {listing(sem.schema.names[index] for index in few)} take few values, but "
        f"are modelled as continuous, so {name} sees values in between. List them in "
        "`categorical` if it tests them for equality."
    )
    return [UserWarning(message)] if few else []


def on_logging(schema: Schema, logging: Policy) -> list[Warning]:
    """For the logging policy, if it was found to read more than the graph says."""
    message = (
        "The logged action is associated with contexts that shift, though the graph has no edge "
        "from them to it. The logging policy was therefore modelled as a regression on "
        f"{listing(schema.names[index] for index in logging.reads)}. Add the edges into "
        "the action to say what it reads."
    )
    undeclared = set(logging.reads) - set(schema.logging_parents)
    return [UserWarning(message)] if undeclared else []
