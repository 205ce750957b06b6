"""The sampling error of the contexts over which a value is averaged, where the model lacks it.

The logged rows stand in for an environment's people. The model has the error of their mean, m. That
of a subgroup S with the share p, beside the rest R, is ``m_S = m + (1 - p) (m_S - m_R)``, and the
second term has an error of its own. It is drawn by a multiplier bootstrap: each row's influence,
times a standard normal number that belongs to that row in that world. So it adds up over policies,
and cancels between a subgroup and the rest.
"""

from functools import lru_cache

import numpy as np

from .._state import Bools, Floats
from .objective import Objective

# Rows share so many normal numbers, with random signs. The error's size is then off by about
# 1 / sqrt(2 * BUCKETS), or 2%.
BUCKETS = 1024


def sampling_draws(objective: Objective, selected: Bools | None, n_draws: int, seed: int) -> Floats:
    """The error in each world, in the outcome's coded units, for all rows or the `selected`."""
    sem = objective.sem
    outcome, sample, weights = sem.schema.outcome, sem.sample, sem.weights
    # The mean of a context that keeps its logged values has no error in the model.
    is_kept = sem.schema.variables[outcome].context and outcome not in objective.contexts.moving
    selected = np.ones(len(weights), dtype=bool) if selected is None else selected
    if selected.all() and not is_kept:
        return np.zeros(n_draws)
    values, units = _logged_values(objective), sample.clusters
    if not values[selected].any():  # the policy is its reference there, so exactly as good
        return np.zeros(n_draws)
    if units is not None or sem.context_error is not None:  # as in `context_error`
        roots = weights
    else:
        roots = np.sqrt(weights * (1 if sample.unit_weights is None else sample.unit_weights))
    shares = weights / weights.sum()
    # Centring uses up one row. One with everyone's spread takes its place, lest a few seem exact.
    further = np.sqrt(shares) * (values - shares @ values)

    def influence(rows: Bools) -> Floats:
        mean = np.average(values[rows], weights=weights[rows])
        return (roots * rows * (values - mean) + further) / max(weights @ rows, 1)

    own = influence(selected)
    if not is_kept:
        own = (shares @ ~selected) * (own - influence(~selected))
    units = np.arange(len(own)) if units is None else units
    signs = np.random.default_rng([seed, 3]).choice([-1.0, 1.0], units.max() + 1)
    half = np.bincount(units % BUCKETS, signs[units] * own, BUCKETS) @ _normals(n_draws // 2, seed)
    return np.r_[half, -half]


def _logged_values(objective: Objective) -> Floats:
    """Each row's expected value at its logged contexts, under the nominal SEM."""
    schema, sample, layout = objective.sem.schema, objective.sem.sample, objective.layout
    rows, actions = np.arange(len(sample.weights)), np.arange(schema.n_actions)
    features = schema.features(sample.codes, objective.rewards.contexts).T
    expected = objective.rewards.expected(layout.split(layout.nominal), features, None, actions)
    # A row whose action is unknown splits as the rest do.
    logged = np.bincount(sample.actions + 1, sample.weights, len(actions) + 1)[1:]
    chances = np.vstack([np.eye(len(actions)), logged / logged.sum()])[sample.actions].T
    values = np.zeros(len(rows))
    for sign, policy in ((1, objective.policy), (-1, objective.reference)):
        if policy is not None:
            read = schema.features(sample.codes, policy.reads).T
            choices = chances if policy.act is None else policy.act(rows, read)
            values += sign * objective.row_values(choices, expected)
    return values


@lru_cache(2)
def _normals(size: int, seed: int) -> Floats:
    """Callers must not change them."""
    return np.random.default_rng([seed, 4]).standard_normal((BUCKETS, size))
