"""The policy that made the logs."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtrc

from .._families.multinomial import Multinomial, level_probabilities
from .._numerics.regression.cells import Cells
from .._numerics.regression.fitting import fit_pooled
from .._numerics.regression.projection import least_squares
from .._numerics.rows.grouping import group_identical
from .._state import Floats, Ints, MechanismFit, UncertainSEM
from .contexts import ContextModel
from .objective import Policy

LEAST_ASSOCIATION = 0.01
ASSOCIATION_LEVEL = 1e-4
# By fit and context, since each answer takes a pass over all the rows.
_PREDICTS_ACTION: WeakKeyDictionary[MechanismFit, dict[int, bool]] = WeakKeyDictionary()


def logging_policy(sem: UncertainSEM) -> Policy:
    """Each row keeps its logged action, unless a moving context decided it."""
    parents = action_parents(sem)
    if not set(parents) & set(ContextModel(sem, parents).moving):
        return Policy(None)
    return Policy(action_model(sem, parents), parents, is_logging=True)


def action_parents(sem: UncertainSEM) -> tuple[int, ...]:
    """Those in the graph, and all of the reward's contexts if a moving one predicts the action.

    A row's action would otherwise come apart from a context that is computed again.
    """
    declared, relevant = sem.schema.logging_parents, ContextModel(sem)
    undeclared = [index for index in relevant.recomputed if index not in declared]
    found = _PREDICTS_ACTION.setdefault(sem.fits[-1], {})
    for index in undeclared:
        if index not in found:
            found[index] = sem.schema.n_actions > 1 and _predicts_action(sem, index)
    if any(found[index] for index in undeclared):
        return tuple(sorted({*declared, *relevant.indices}))
    return declared


def action_model(sem: UncertainSEM, parents: tuple[int, ...]) -> Callable[[Ints, Floats], Floats]:
    """The action's logged frequencies given `parents`, or a regression where those are new."""
    schema, sample = sem.schema, sem.sample
    known = sample.actions >= 0
    logged = schema.features(sample.codes[known], parents)
    taken = np.eye(schema.n_actions)[sample.actions[known]]
    first, group = group_identical(list(logged.T), len(logged))
    counts = np.array([np.bincount(group, column * sample.weights[known]) for column in taken.T])
    totals = counts.sum(axis=0)
    design = np.column_stack([np.ones(len(first)), logged[first]])
    cell = np.zeros(len(first), dtype=np.intp)
    cells = Cells(
        design,
        (counts / totals)[1:].T,
        totals,
        cell,
        (1, 1),
        first,
        group,
        0.0,
        Multinomial.curvature,
    )
    coefficients = fit_pooled(cells)[0].reshape(-1, design.shape[1])
    tabulated = all(schema.variables[parent].discrete for parent in parents)

    def act(rows: Ints, features: Floats) -> Floats:
        chances = level_probabilities(coefficients[:, :1] + coefficients[:, 1:] @ features)
        if tabulated:
            both = np.hstack([logged[first].T, features])
            earliest, same = group_identical(list(both), both.shape[1])
            match = earliest[same[len(first) :]]
            seen = match < len(first)
            chances[:, seen] = (counts / totals)[:, match[seen]]
        return chances

    return act


def _predicts_action(sem: UncertainSEM, index: int) -> bool:
    """Whether a continuous context differs by action, beyond what the declared parents explain."""
    schema, sample = sem.schema, sem.sample
    known = sample.actions >= 0
    weights, actions, target = (
        sample.weights[known],
        sample.actions[known],
        sample.codes[known, index],
    )
    declared = schema.features(sample.codes[known], schema.logging_parents)
    design = np.column_stack([np.ones(len(weights)), declared])
    left = target - design @ least_squares(design, target, weights)
    between = (np.bincount(actions, weights * left) ** 2 / np.bincount(actions, weights)).sum()
    share = between / max(weights @ left**2, 1e-12 * weights.sum())
    chance = chdtrc(schema.n_actions - 1, share * weights.sum())
    return bool(share > LEAST_ASSOCIATION and chance < ASSOCIATION_LEVEL)
