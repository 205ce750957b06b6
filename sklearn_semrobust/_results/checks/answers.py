"""Comparing an answer with the model-free one.

The rules for users are in doc/api_methods.rst.
"""

from collections.abc import Iterator
from itertools import islice

from ..._inputs.messages import ModelMismatchWarning
from ..._options.fitted import Seen
from ..._state import UncertainSEM
from .comparison import Answer, Comparison
from .means import on_mean, on_new_environment, on_rivals
from .scores import scores_of
from .shapes import on_lower_tail, on_rare_losses, on_scale
from .trends import on_trend


def mismatches(sem: UncertainSEM, seen: Seen, answer: Answer) -> list[Warning]:
    """The first objection that the logs have, if any. The later ones would often follow from it."""
    scores = scores_of(sem, seen)
    scores = scores if answer.selected is None else scores.among(answer.selected)
    objections = _objections(Comparison(sem, seen, answer, scores)) if len(scores.rows) else ()
    return [ModelMismatchWarning(it) for it in islice(objections, 1)]


def _objections(comparison: Comparison) -> Iterator[str]:
    answer = comparison.answer
    yield from on_mean(comparison, None)
    if answer.environment is not None:
        yield from on_mean(comparison, answer.environment)
    if answer.learned:
        yield from on_rivals(comparison)
    if answer.draws is not None:
        yield from on_scale(comparison)
    # What the user states of a new environment need not hold in the logged ones.
    is_stated = answer.draws is not None and (comparison.sem.known or comparison.sem.ranges)
    is_nameless = answer.environment is None and not answer.is_described
    if is_nameless and comparison.spans_environments and not is_stated:
        yield from on_new_environment(comparison)
        yield from on_lower_tail(comparison)
        yield from on_trend(comparison)
    if answer.draws is not None:
        yield from on_rare_losses(comparison)
