"""What a user should know about a worst case. Warnings are returned, to cross process borders."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._inputs.messages import listing
from .._sets import set_of
from .._sets.base import Minimum
from .._state import Floats, Schema
from .._state.summaries import figure
from .._value.objective import Objective

LEAST_COVERAGE = 0.5
LEAST_EFFECTIVE_ROWS = 20
MOST_BORROWED = 0.05
HEAVIEST_STAND_IN = 0.02


def cautions_about(objective: Objective, minimum: Minimum) -> list[Warning]:
    on_rows = cautions_on_rows(objective, minimum.model, "worst SEM")
    return [*_on_time(minimum), *_on_depth(objective, minimum), *on_rows]


def cautions_on_rows(objective: Objective, model: Floats, name: str) -> list[Warning]:
    """Where the logged rows stand in badly for those of `model`, which has that `name`."""
    return [
        *_on_support(objective, model, name),
        *_on_copies(objective, model, name),
        *_on_stand_ins(objective),
    ]


def on_harm(value: float, minimum: Minimum) -> list[Warning]:
    """For a policy that was learned to improve on a reference, by `value` in the user's units."""
    if minimum.value >= -1e-9:
        return []
    message = (
        f"No policy was found that is sure to do as well as the reference: this one can lose "
        f"{figure(-value, abs(value) or 1)} to it. Keep the reference, or lift max_depth, "
        "capacity, features, guardrails or exploration if they rule it out."
    )
    return [UserWarning(message)]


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
    sem, layout = objective.sem, objective.layout
    schema = sem.schema
    lowest = np.nanmin(sem.sample.codes[:, schema.outcome])
    lowest -= objective.rewards.costs.of(objective.population.features, objective.actions).max()
    bounded = schema.variables[schema.outcome].discrete
    meant_to_reach_beyond = set_of(sem).holds_error
    if bounded or meant_to_reach_beyond or objective.reference or minimum.value >= lowest - 1e-6:
        return []
    restored = {
        index: objective.value(
            np.where(layout.mask([index], with_sources=True), layout.nominal, minimum.model)
        )
        for index in range(len(schema.variables))
    }
    driver = max(reversed(restored), key=restored.__getitem__)
    scale = schema.variables[schema.outcome].scale
    value, seen = (figure(schema.as_reward(it), scale) for it in (minimum.value, lowest))
    message = (
        f"The worst case, {value}, is below every observed reward "
        f"(the lowest is {seen}). The mechanism of "
        f"{schema.names[driver]!r} drives it most. Check its intervals in `bounds_`, and consider "
        "a lower percentile or known_bounds."
    )
    return [UserWarning(message)]


def _on_support(objective: Objective, model: Floats, name: str) -> list[Warning]:
    if objective.population.complete or not objective.contexts.reweighted:
        return []
    state = objective.state(model)
    effective_rows = 1 / (state.weights**2).sum()
    if state.coverage >= LEAST_COVERAGE and effective_rows >= LEAST_EFFECTIVE_ROWS:
        return []
    names = objective.sem.schema.names
    message = (
        f"The {name} favours combinations of "
        f"{listing(names[index] for index in objective.contexts.reweighted)} that the logs hardly "
        f"hold (they cover {min(state.coverage, 1):.0%} of its probability, with "
        f"{effective_rows:.0f} effective rows), so its value may be too high or too low. Merge "
        "rare levels, or make fewer discrete contexts uncertain."
    )
    return [UserWarning(message)]


def _on_copies(objective: Objective, model: Floats, name: str) -> list[Warning]:
    sem = objective.sem
    policies = [policy for policy in (objective.policy, objective.reference) if policy]
    keeps_actions = sem.schema.n_actions > 1 and any(policy.act is None for policy in policies)
    if not (keeps_actions or any(len(policy.also_distinct) for policy in policies)):
        return []
    borrowed = objective.state(model).weights @ objective.population.borrowed
    message = (
        f"{borrowed:.0%} of the {name}'s weight is on combinations of "
        f"{listing(sem.schema.names[index] for index in objective.contexts.reweighted)} that were "
        "hardly logged, for which other rows stand in. If the logged action, or a column outside "
        "the graph that the policy reads, depends on them, add those edges to the graph."
    )
    return [UserWarning(message)] if borrowed > MOST_BORROWED else []


def _on_stand_ins(objective: Objective) -> list[Warning]:
    sem = objective.sem
    coarse = [
        sem.schema.names[index]
        for index in objective.population.noise
        if sem.fits[index].heaviest_stand_in > HEAVIEST_STAND_IN
        and sem.boxes[index].upper[..., -1].max() > 1e-6
    ]
    message = (
        f"Heavily weighted rows have no noise of their own for {listing(coarse)}, and one draw "
        "stands in for each, so the value is rough. Repeat those rows instead of weighting them."
    )
    return [UserWarning(message)] if coarse else []
