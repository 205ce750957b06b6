"""Objections to an answer's mean."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._families import family_of
from ..._families.poisson import Poisson
from ..._off_policy.confounding import critical_z
from ..._off_policy.estimators import quotient
from .causes import likely_cause
from .comparison import Comparison


def on_mean(it: Comparison, environment: int | None) -> Iterator[str]:
    """The weighted residuals must have mean zero, in one `environment` or over all rows."""
    weights, where = it.sizes, "In the logs"
    if environment is not None:
        weights = weights * (np.arange(len(weights)) == environment)
        where = f"In the environment {it.sem.schema.environments[environment]!r}"
    modelled, gap, error = it.gap(it.value, weights)
    objects = partial(it.objects, modelled, spread=it.answer.spread)
    if not objects(gap, error) and it.scores.pooled and environment is None:
        pooled = Comparison(it.sem, it.seen, it.answer, it.scores.pooled)
        nominal, gap, error = pooled.gap(pooled.value, weights)
        gap += nominal - modelled
    if objects(gap, error):
        yield (
            f"{where}, the model puts the policy's {it.subject} at {it.shown(modelled)}, but the "
            f"rewards put it at {it.shown(modelled + gap)} ± {it.length(error)}. "
            f"{likely_cause(it.sem, it.seen, it.scores)}"
        )


def on_rivals(it: Comparison) -> Iterator[str]:
    """A policy may be valued rightly, and chosen only because some action is valued too low."""
    schema, scores, rounds = it.sem.schema, it.scores, it.rounds
    free = [action for action in range(schema.n_actions) if not schema.is_restricted(action)]
    if not free:
        return
    weights = rounds.weights * scores.inverse
    sums = (
        np.bincount(rounds.action, weights * x, schema.n_actions) for x in (scores.residuals, 1)
    )
    values = scores.expected @ rounds.weights / it.sizes.sum() + quotient(*sums)
    rival, chances = max(free, key=values.__getitem__), np.zeros(scores.expected.shape)
    chances[rival] = 1
    modelled, gap, error = it.gap(it.own - scores.value_at(chances), it.sizes)
    if modelled > 0 and -gap > max(critical_z(len(free)) * error, modelled + it.negligible):
        yield (
            f"In the logs, the model puts the policy {it.length(modelled)} above "
            f"{schema.actions[rival]!r}, but the rewards put it {it.length(-modelled - gap)} ± "
            f"{it.length(error)} below. {likely_cause(it.sem, it.seen, scores)}"
        )


def on_new_environment(it: Comparison) -> Iterator[str]:
    """Environments count equally in a forecast, as they do in the mean of their own values."""
    has_log_link = isinstance(family_of(it.outcome), Poisson)
    # There the mean rests on the upper tail, which is no part of a worst case.
    if it.answer.draws is None or (has_log_link and not it.answer.is_forecast):
        return
    (told, values, errors), forecast = it.by_environment, float(it.answer.draws.mean())
    # One without rewards moves the forecast by its contexts, and is missing from that mean.
    if len(told) < len(it.sizes):
        return
    # A forecast that has run away is also wide, so its own spread must not excuse it.
    spread = np.sqrt(max(values.var(), (errors**2).mean()))
    error, gap = spread / np.sqrt(len(told) - 1), values.mean() - forecast
    if it.objects(forecast, gap, error, min(spread, it.answer.spread)):
        cause = "Large and small environments may differ: fit them apart."
        if has_log_link:
            cause = (
                "A log link takes the environments as log-normal, and a few of them, or one near "
                "zero, stretch that far upward. Leave out any that were closed, or read quantiles."
            )
        yield (
            f"The policy's {it.subject} in a new environment is forecast at {it.shown(forecast)}, "
            f"but its mean over the logged ones is {it.shown(values.mean())}. {cause}"
        )
