"""A policy's model-free value over some of the logged rows."""

from collections.abc import Sequence

import numpy as np

from ..._options.fitted import Seen
from ..._state import Bools, UncertainSEM
from ..._value.objective import Policy
from .comparison import Answer, Comparison
from .scores import scores_of


def logged_value(
    sem: UncertainSEM, seen: Seen, policy: Policy, reference: Policy | None, rows: Bools
) -> tuple[float, float] | None:
    """The mean of the `rows`' doubly robust scores, and its standard error, in the user's units.

    None if they lack an action that is asked for, since only the model would then speak.
    """
    scores = scores_of(sem, seen).among(rows)
    if not len(scores.rows):
        return None
    for each in filter(None, (policy, reference)):
        chances = scores.chances_of(sem, each)
        if chances is not None:
            is_tried = np.isin(np.arange(len(chances)), scores.rounds.action)
            if chances[~is_tried].any():
                return None
    it = Comparison(sem, seen, Answer(policy, reference, 0.0), scores)
    modelled, gap, error = it.gap(it.value, it.sizes)
    pooled = it.rounds.pooled()
    of_contexts = pooled.variances(it.value.modelled - modelled)[0] / it.sizes.sum() ** 2
    origin = it.outcome.location if reference is None else 0.0
    scale = it.outcome.scale
    return origin + scale * (modelled + gap), scale * float(np.sqrt(error**2 + of_contexts))


def logged_in_all(each: Sequence[tuple[float, float] | None]) -> tuple[float, float] | None:
    """The mean over the graphs, which adjust for other contexts. Its error has their spread."""
    if None in each:
        return None
    values, errors = np.array(each, dtype=float).T
    return float(values.mean()), float(np.sqrt(np.mean(errors**2) + values.var()))


def error_of_difference(sem: UncertainSEM, seen: Seen, policy: Policy, other: Policy) -> float:
    """The standard error that the rewards' noise gives it, in the outcome's coded units."""
    it = Comparison(sem, seen, Answer(policy, other, 0.0), scores_of(sem, seen))
    return it.gap(it.value, it.sizes)[2]
