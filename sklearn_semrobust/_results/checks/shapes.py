"""Objections to the shape that an answer takes the environments, or its own error, to have."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc, ndtr

from ..._families import family_of
from ..._inputs.messages import listing
from ..._off_policy.confounding import critical_z
from ..._off_policy.estimators import quotient
from ..._state import Floats, Ints
from .comparison import MATERIAL_SHIFT, Comparison

# A forecast was fitted to the same environments, so normal ones reach this in under 3% of fits.
TAIL_LEVEL = 0.1
# A share of the environments matters if it would turn the lowest tenth into 15%.
TAIL, MATERIAL_SHARE = 0.1, 0.05
N_QUANTILES = 200
# Log likelihood ratios. Where no row is negative, a negative mean is absurd, and less will do.
POSITIVE_EVIDENCE, STRONG_EVIDENCE = 1.0, 3.0
# In mean absolute deviations, which normal noise never reaches.
LARGE = 10
# In effective rows. From about so many log-normal losses on, `skew_variances` keeps its quantile.
FEW_LOSSES = 30
# Large gains must be so many times rarer, since a difference of two revenues errs to neither side.
RARER = 3


def on_lower_tail(it: Comparison) -> Iterator[str]:
    draws, schema = it.answer.draws, it.sem.schema
    if draws is None and it.answer.floor == -np.inf:
        return
    told, values, errors = it.by_environment
    if not len(told):
        return
    if draws is None:
        low = np.flatnonzero(values + critical_z(len(told)) * errors < it.answer.floor)
        claim = f"the worst case is {it.shown(it.answer.floor)}"
        remedy = "The set misses how they differ. Try uncertain='all', or pooling=None."
    else:
        low = _crowding(values, errors, draws, it.answer.looks)
        claim = f"only one new one in ten is forecast below {it.shown(np.quantile(draws, TAIL))}"
        better = "Add a context that sets them apart"
        if names := [column.name for column in it.sem.attributes.columns]:
            better = f"Describe the new one by {listing(names)}"
        remedy = (
            f"The forecast takes the environments as roughly normal, which these are not. {better}"
            ", or take the worst case with uncertainty_set='hull'."
        )
    causes = schema.with_ancestors([schema.outcome])[::-1]
    stable = [index for index in causes if len(it.sem.fits[index].estimates) == 1]
    if schema.outcome in stable:
        fixed = listing(schema.names[index] for index in stable)
        remedy = f"The model takes {fixed} as stable. List those that differ in `uncertain`."
    if len(low):
        yield (
            f"In {len(low)} of the {len(told)} logged environments, "
            f"{listing(schema.environments[code] for code in told[low])}, the rewards put the "
            f"policy's {it.subject} at {it.shown(values[low].mean())} on average, but {claim}. "
            f"{remedy}"
        )


def _crowding(values: Floats, errors: Floats, draws: Floats, looks: int = 1) -> Ints:
    """The environments that crowd the forecast's lowest tenth, by the test of Berk and Jones.

    Each has the rank ``mean of ndtr((value - draw) / error)``. The k-th lowest of n ranks, u, is
    surprising if a binomial count of n with the chance u seldom reaches k. The forecast
    follows the values only as far as they are reliable, so the level falls as they get noisier.
    """
    quantiles = np.quantile(draws, (np.arange(N_QUANTILES) + 0.5) / N_QUANTILES)
    ranks = ndtr((values[:, None] - quantiles) / errors[:, None]).mean(axis=1)
    order, counts = np.argsort(ranks), np.arange(1, len(ranks) + 1)
    ranks = np.maximum(ranks[order], 0.5 / N_QUANTILES)
    matters = (ranks < TAIL) & (counts > np.maximum(ranks + MATERIAL_SHARE, TAIL) * len(ranks))
    chances = np.where(matters, bdtrc(counts - 1, len(ranks), ranks), 1)
    spread = quantiles.var()
    level = TAIL_LEVEL / looks * (spread / (spread + np.median(errors) ** 2)) ** 2
    return order[: chances.argmin() + 1] if chances.min(initial=1) < level else order[:0]


def on_scale(it: Comparison) -> Iterator[str]:
    """Normal means of the environments would reach below zero, and log-normal ones fit better."""
    rounds, outcome, told = it.rounds, it.outcome, it.sizes > 0
    rewards = rounds.reward + outcome.location / outcome.scale
    if not family_of(outcome).is_linear:
        return
    means, is_amount = quotient(rounds.total(rewards), it.sizes), rewards.min() > -1e-9
    noise = rounds.variances(rewards - means[rounds.environment])[told] / it.sizes[told] ** 2
    means = means[told]
    between, error = means.var() - noise.mean(), np.sqrt(2 * noise @ noise) / len(noise)
    if means.min() < -1e-9 or between <= critical_z(1) * error + it.negligible**2:
        return
    below, logs = ndtr(-means.mean() / np.sqrt(between)), np.log(means.clip(means.mean() / 1000))
    evidence = len(logs) * (np.log(means.std() / logs.std()) - logs.mean())
    if below > MATERIAL_SHARE and evidence > (POSITIVE_EVIDENCE if is_amount else STRONG_EVIDENCE):
        remedy = f"Set families={{{outcome.name!r}: 'tweedie'}}."
        if not is_amount:
            remedy = "The family 'tweedie' takes no negative rows, so use uncertainty_set='hull'."
        yield (
            f"The mean of {outcome.name!r} is never negative, and runs from "
            f"{it.length(means.min())} to {it.length(means.max())} over the environments. A linear "
            f"equation gives a new one a negative mean with a chance of {below:.0%}, and takes "
            f"effects to add where they probably multiply. {remedy}"
        )


def on_rare_losses(it: Comparison) -> Iterator[str]:
    """The answer's error comes from a few rows that lower it, and the next may be larger."""
    rounds = it.rounds
    if not family_of(it.outcome).is_linear:
        return
    each = 1 if rounds.unit_weights is None else rounds.unit_weights
    shares = it.sizes[rounds.environment] / it.sizes.sum()
    moves, counts = each * shares * it.value.stakes * it.scores.residuals, rounds.weights / each
    if np.sqrt(counts @ moves**2) <= max(MATERIAL_SHIFT * it.answer.spread, it.negligible / 10):
        return
    large = LARGE * np.average(np.abs(moves), weights=counts * (moves != 0))
    losses = -moves * (moves < -large)
    squares = counts @ losses**2
    are_one_sided = counts @ (losses > 0) > RARER * (counts @ (moves > large))
    are_few = (counts @ losses) ** 2 < FEW_LOSSES * squares
    if are_one_sided and are_few and squares > counts @ moves**2 / 2:
        yield (
            f"A few rows lower the policy's {it.subject} far more than the rest, one of them by "
            f"{it.length(losses.max())}. The model takes the error of a mean as about normal, but "
            "a sample usually understates such rare losses, so the answer is probably too high. "
            f"Log more rows, or cap {it.outcome.name!r} if a loss has a limit."
        )
