"""Comparing an answer with the model-free one.

Every worst case, forecast and learned policy is set beside the logs' doubly robust values. A
``ModelMismatchWarning`` needs both evidence, and a gap that matters for that answer.

- **The mean.** The model's value at the logged environments must agree with theirs: over all rows,
  at any environment that the answer is about, and for a new one, with environments counting
  equally. The level is 0.001. A gap matters from a quarter of the answer's own spread, which would
  put 15% of the environments below its 10th percentile, or from half of a treatment effect.
- **The choice.** No single action may plainly beat a learned policy that the model puts above it.
- **The order.** Without `time`, values must not trend with labels that are numbers or dates.
- **The lower tail.** No more logged environments may lie in the lowest tenth of a forecast, or of
  the ellipsoid, than chance allows. None may lie plainly below a box or a hull that spans them all.
- **The scale.** Mean rewards that are never negative, and differ by factors, ask for a log link.
- **Rare losses.** A forecast whose error rests on under 30 large losses is probably too high.

For a subgroup or another variable, both sides are taken on its rows, and of that variable.
A described environment, or the next period, need not resemble the logged ones, and is not held to
them. The check reads at most 100,000 rows, and 10,000 if propensities have to be estimated. It
cannot see a confounder that is no column, unless ``propensity`` is given.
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
