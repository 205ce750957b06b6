"""From a user's policy to its `WorstCase`."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from ._bounds_table import bounds_table
from ._inputs.columns import factorize
from ._inputs.messages import check_number, check_option, listing
from ._inputs.policies import read_policy
from ._state import Floats, Ints, UncertainSEM, WorstCase
from ._worst_case.contexts import ContextModel
from ._worst_case.layout import feature_rows
from ._worst_case.logged import logging_policy
from ._worst_case.minimum import Minimum
from ._worst_case.objective import Objective, Policy

FEW_VALUES = 10
LEAST_COVERAGE = 0.5
LEAST_EFFECTIVE_ROWS = 20


def check_solver_parameters(estimator: Any) -> None:
    check_option("method", estimator.method, ("joint",))
    check_option("solver", estimator.solver, ("highs",))
    if estimator.time_limit is not None and estimator.time_limit != np.inf:
        check_number("time_limit", estimator.time_limit, 0, np.inf, closed=False)


def seed_and_deadline(estimator: Any) -> tuple[int, float]:
    seed = int(check_random_state(estimator.random_state).randint(2**31 - 1))
    return seed, time.monotonic() + (estimator.time_limit or np.inf)


def policy_objective(bounds: Any, sem: UncertainSEM, policy: Any) -> Objective:
    """`bounds` supplies the logged table, from which the policy's frames are built."""
    if policy is None:
        return Objective.of(sem, logging_policy(sem))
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
                levels = (np.arange(1, variable.width + 1) @ own).astype(np.intp)
                frame[variable.name] = column.take(examples[index][levels]).array
            else:
                # Rounding must not push an unmoved value across one of the policy's thresholds.
                unmoved = np.abs(own[0] - sem.sample.codes[rows, index]) < 1e-9
                moved = variable.location + variable.scale * own[0]
                frame[variable.name] = np.where(
                    unmoved, frame[variable.name].to_numpy(float), moved
                )
        return read.probabilities(frame).T

    if callable(policy):
        _warn_of_moved_codes(sem, [index for index in moving if index not in examples])
    distinct = [_codes(table[name]) for name in outside]
    return Objective.of(sem, Policy(act, reads, distinct))


def report(objective: Objective, minimum: Minimum) -> WorstCase:
    sem, layout = objective.contexts.sem, objective.layout
    nominal = objective.value(layout.nominal)
    if minimum.timed_out and not minimum.exact:
        warnings.warn(
            "time_limit was reached, so `value` may be above the true worst case. `lower_bound` "
            "still holds. Raise time_limit, or make fewer mechanisms uncertain.",
            ConvergenceWarning,
            stacklevel=3,
        )
    _warn_if_below_every_reward(objective, minimum)
    _warn_of_thin_support(objective, minimum)
    return WorstCase(
        value=float(sem.schema.as_reward(minimum.value)),
        lower_bound=float(sem.schema.as_reward(minimum.bound)),
        exact=minimum.exact,
        nominal=float(sem.schema.as_reward(nominal)),
        mechanisms=bounds_table(sem, layout.split(minimum.model)),
    )


def _codes(column: pd.Series) -> Floats:
    try:
        return factorize(column, column.name)[0].astype(float)
    except TypeError:  # lists and the like cannot be compared, so every row stays apart
        return np.arange(len(column), dtype=float)


def _warn_of_moved_codes(sem: UncertainSEM, continuous: list[int]) -> None:
    few = [i for i in continuous if len(pd.unique(sem.sample.codes[:, i])) <= FEW_VALUES]
    if few:
        warnings.warn(
            f"The contexts {listing(sem.schema.names[index] for index in few)} take few values, "
            "but are modelled as continuous, so the policy sees values in between. List them in "
            "`categorical` if it tests them for equality.",
            stacklevel=4,
        )


def _warn_if_below_every_reward(objective: Objective, minimum: Minimum) -> None:
    sem, layout = objective.contexts.sem, objective.layout
    schema = sem.schema
    lowest = np.nanmin(sem.sample.codes[:, schema.outcome])
    if schema.variables[schema.outcome].discrete or minimum.value >= lowest - 1e-6:
        return
    restored = {
        index: objective.value(np.where(layout.mask([index]), layout.nominal, minimum.model))
        for index in range(len(schema.variables))
    }
    driver = max(reversed(restored), key=restored.__getitem__)
    warnings.warn(
        f"The worst case, {schema.as_reward(minimum.value):.4g}, is below every observed reward "
        f"(the lowest is {schema.as_reward(lowest):.4g}). The mechanism of "
        f"{schema.names[driver]!r} drives it most. Check its intervals in `bounds_`, and consider "
        "a lower percentile or known_bounds.",
        stacklevel=4,
    )


def _warn_of_thin_support(objective: Objective, minimum: Minimum) -> None:
    if objective.population.complete or not objective.contexts.reweighted:
        return
    state = objective.state(minimum.model)
    effective_rows = 1 / (state.weights**2).sum()
    if state.coverage < LEAST_COVERAGE or effective_rows < LEAST_EFFECTIVE_ROWS:
        names = objective.contexts.sem.schema.names
        warnings.warn(
            f"The worst SEM favours combinations of "
            f"{listing(names[index] for index in objective.contexts.reweighted)} that the logs "
            f"hardly hold (they cover {min(state.coverage, 1):.0%} of its probability, with "
            f"{effective_rows:.0f} effective rows), so its value may be too high or too low. "
            "Merge rare levels, or make fewer discrete contexts uncertain.",
            stacklevel=4,
        )
