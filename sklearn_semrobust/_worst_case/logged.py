"""The policy that made the logs."""

import numpy as np

from .._mechanisms.regression import Cells, fit_pooled, level_probabilities
from .._rows import group_identical
from .._state import Floats, Ints, UncertainSEM
from .contexts import ContextModel
from .objective import Policy


def logging_policy(sem: UncertainSEM) -> Policy:
    """Each row keeps its logged action, unless the graph says that a moving context decided it.

    The action is then drawn from its logged frequencies given those contexts, with a multinomial
    regression standing in where they take values that were not logged.
    """
    schema, sample, parents = sem.schema, sem.sample, sem.schema.logging_parents
    if not set(parents) & set(ContextModel(sem, parents).moving):
        return Policy(None)
    known = sample.actions >= 0
    logged = schema.features(sample.codes[known], parents)
    taken = np.eye(schema.n_actions)[sample.actions[known]]
    first, group = group_identical(list(logged.T), len(logged))
    counts = np.array([np.bincount(group, column * sample.weights[known]) for column in taken.T])
    totals = counts.sum(axis=0)
    design = np.column_stack([np.ones(len(first)), logged[first]])
    cell = np.zeros(len(first), dtype=np.intp)
    cells = Cells(design, (counts / totals)[1:].T, totals, cell, (1, 1), first, group)
    coefficients = fit_pooled(cells, discrete=True)[0].reshape(-1, design.shape[1])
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

    return Policy(act, parents)
