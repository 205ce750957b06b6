"""What a user should know about a worst case. Warnings are returned, to cross process borders."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._inputs.messages import listing
from .._state import Schema
from .minimum import Minimum
from .objective import Objective

FEW_VALUES = 10
LEAST_COVERAGE = 0.5
LEAST_EFFECTIVE_ROWS = 20


def cautions_about(objective: Objective, minimum: Minimum) -> list[Warning]:
    return [
        *_on_time(minimum),
        *_on_depth(objective, minimum),
        *_on_support(objective, minimum),
    ]


def on_moved_codes(objective: Objective) -> list[Warning]:
    """For a hand-written policy, which may test a count for equality."""
    sem = objective.contexts.sem
    few = [i for i in objective.responsive if len(np.unique(sem.sample.codes[:, i])) <= FEW_VALUES]
    message = (
        f"The contexts {listing(sem.schema.names[index] for index in few)} take few values, but "
        "are modelled as continuous, so the policy sees values in between. List them in "
        "`categorical` if it tests them for equality."
    )
    return [UserWarning(message)] if few else []


def on_floors(schema: Schema, floored: tuple[int, ...]) -> list[Warning]:
    message = (
        f"The published non-negativity binds for {listing(schema.names[i] for i in floored)}: SEMs "
        "that take a row below the lowest logged value are left out, which raises the worst case. "
        "State the true ranges in value_ranges, where (None, None) lifts one."
    )
    return [UserWarning(message)] if floored else []


def _on_time(minimum: Minimum) -> list[Warning]:
    message = (
        "time_limit was reached, so `value` may be above the true worst case. `lower_bound` still "
        "holds. Raise time_limit, or make fewer mechanisms uncertain."
    )
    return [ConvergenceWarning(message)] if minimum.timed_out and not minimum.exact else []


def _on_depth(objective: Objective, minimum: Minimum) -> list[Warning]:
    sem, layout = objective.contexts.sem, objective.layout
    schema = sem.schema
    lowest = np.nanmin(sem.sample.codes[:, schema.outcome])
    if schema.variables[schema.outcome].discrete or minimum.value >= lowest - 1e-6:
        return []
    restored = {
        index: objective.value(np.where(layout.mask([index]), layout.nominal, minimum.model))
        for index in range(len(schema.variables))
    }
    driver = max(reversed(restored), key=restored.__getitem__)
    message = (
        f"The worst case, {schema.as_reward(minimum.value):.4g}, is below every observed reward "
        f"(the lowest is {schema.as_reward(lowest):.4g}). The mechanism of "
        f"{schema.names[driver]!r} drives it most. Check its intervals in `bounds_`, and consider "
        "a lower percentile or known_bounds."
    )
    return [UserWarning(message)]


def _on_support(objective: Objective, minimum: Minimum) -> list[Warning]:
    if objective.population.complete or not objective.contexts.reweighted:
        return []
    state = objective.state(minimum.model)
    effective_rows = 1 / (state.weights**2).sum()
    if state.coverage >= LEAST_COVERAGE and effective_rows >= LEAST_EFFECTIVE_ROWS:
        return []
    names = objective.contexts.sem.schema.names
    message = (
        f"The worst SEM favours combinations of "
        f"{listing(names[index] for index in objective.contexts.reweighted)} that the logs hardly "
        f"hold (they cover {min(state.coverage, 1):.0%} of its probability, with "
        f"{effective_rows:.0f} effective rows), so its value may be too high or too low. Merge "
        "rare levels, or make fewer discrete contexts uncertain."
    )
    return [UserWarning(message)]
