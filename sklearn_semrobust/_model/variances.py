"""The variance components, and the posterior of each given the others, by quadrature.

An effect with the variance v, the score q and the curvature s changes the log-likelihood by

    (q² d / (1 + d s) - log(1 + d s)) / 2

if d is added to v (Tipping and Faul, 2003). A component's is the sum over its effects. Their mean
is fitted too, so n of them count as n - 1, each with the curvature s n / (n - 1). That has the
exact slope, and is the restricted likelihood where they are balanced. It leaves out how the
components inform each other, which `importance` restores.

Behind a link, an effect that rises to meet a rare event soon meets more curvature, and the event's
chance cannot pass 1. So for d > 0 the first term takes s as at least ``|q| / (2 EVENT_GAIN)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from .._state import Floats, Ints, Term
from .effects import ByEffect, Effects
from .terms import WIDE

# The degrees of freedom with which a component departs from its group. Its effects then follow
# Student's t, and three are the fewest that give them a variance.
DEPARTURE_FREEDOM = 3.0
# Steps in the logarithm of a standard deviation. Those from its present value resolve a posterior
# that rests on thousands of effects, and reach as far as any prior does.
STEPS = 0.03 * np.sinh(np.linspace(-6.3, 6.3, 49))
WIDTHS = np.gradient(STEPS)
GROUP_STEPS = np.arange(-10, 4.01, 0.25)
# A component rises to its place in one step, but falls slowly while its effects are confounded.
FIRST_DEVIATION = 0.05
# About the most that a variance can add to the log-likelihood of one event whose chance is 1%.
EVENT_GAIN = 3.0
CHUNK_NUMBERS = 2**16
# In logarithms. Numbers nearer the smallest that a float can hold are slow.
FAINTEST = -250


def departure_density(logs: Floats) -> Floats:
    """That of log(s / S), up to a factor. Far below S it falls too slowly to underflow."""
    exact = -DEPARTURE_FREEDOM * (logs + np.exp(-2 * logs) / 2)
    return np.exp(np.maximum(exact, -40 - 8 * np.abs(logs)))


# The logarithms of s over its prior's median at which that density is tabulated, for each S.
LATTICE = np.arange(-20, 12, 0.125)
DEPARTURES = departure_density(LATTICE[:, None] - GROUP_STEPS)


class Components:
    """The terms, laid out as slots: one for each entry of the `ByEffect` of variances.

    A slot's variance is its unit's square, times that of its `component` unless that is -1. Each
    component has a `group`, whose prior has the median in `scales`.
    """

    def __init__(
        self, terms: Sequence[Term], n_environments: int, n_actions: int, size: int
    ) -> None:
        self.size = size
        counts = [0 if it.predictors is None else len(it.coefficients) for it in terms]
        starts, width = size + np.cumsum([0, *counts]), size + sum(counts)
        self.shapes = [(width,), (n_actions, width), (size,), (n_actions, size)]
        self.stops = np.cumsum([np.prod(shape) for shape in self.shapes])
        self.slots = slots = self.split(np.arange(self.stops[-1]))
        self.units, self.component = np.zeros(self.stops[-1]), np.full(self.stops[-1], -1)
        self.predictors = np.zeros((n_environments, size, width - size))
        self.acts_on, self.columns = np.arange(width), list[Ints]()
        self.of_contexts = np.zeros(width, dtype=bool)
        groups, scales = list[int](), list[float]()
        for term, start in zip(terms, starts, strict=False):
            columns = term.coefficients
            if term.predictors is not None:
                columns = start + np.arange(len(columns))
                self.predictors[:, term.coefficients, columns - size] = term.predictors
                self.acts_on[columns] = term.coefficients
                self.of_contexts[columns] = term.context_loadings is not None
            self.columns.append(columns)
            priors = term.shared, term.by_action if n_actions > 1 else None
            for prior, kind in zip(priors, slots[2:] if term.is_local else slots[:2], strict=True):
                if prior is None:
                    continue
                own = kind[..., columns]
                self.units[own] = term.units * (prior.scale if prior.is_fixed else 1)
                if not prior.is_fixed:
                    shape = own.shape[-1:] if prior.is_tied else own.shape
                    numbers = np.arange(np.prod(shape)).reshape(shape)
                    self.component[own] = len(groups) + numbers
                    groups += [len(scales)] * numbers.size
                    scales.append(prior.scale)
        self.group, self.scales = np.array(groups, dtype=np.intp), np.array(scales)

    @property
    def medians(self) -> Floats:
        """The components' standard deviations at their priors' medians."""
        return self.scales[self.group]

    @property
    def first(self) -> Floats:
        """Those with which a fit begins."""
        return np.minimum(self.medians, FIRST_DEVIATION)

    def split(self, by_slot: Floats) -> ByEffect:
        parts = zip(np.split(by_slot, self.stops[:-1], axis=-1), self.shapes, strict=True)
        return ByEffect._make(it.reshape(*it.shape[:-1], *shape) for it, shape in parts)

    def variances(self, deviations: Floats) -> ByEffect:
        """From the components' standard deviations, which may have leading axes."""
        padded = np.concatenate([deviations, np.ones((*deviations.shape[:-1], 1))], axis=-1)
        return self.split((self.units * padded[..., self.component]) ** 2)

    @cached_property
    def totals(self) -> csr_array:
        """The matrix that adds up each component's slots."""
        slots = np.flatnonzero(self.component >= 0)
        entries = np.ones(len(slots)), (self.component[slots], slots)
        return csr_array(entries, shape=(len(self.group), len(self.component)))


@dataclass(frozen=True)
class VariancePosterior:
    """Each component's posterior `weights` on its `grid` of standard deviations.

    `factors` are its likelihood times the taper, and `group_weights` each group's posterior on the
    `GROUP_STEPS`. `shrinkage` is how far its effects are now shrunk to zero.
    """

    grid: Floats
    log_likelihood: Floats
    factors: Floats
    group_weights: Floats
    weights: Floats
    shrinkage: Floats

    def power_mean(self, power: float) -> Floats:
        return (self.weights * self.grid**power).sum(axis=1) ** (1 / power)

    def plug_in(self) -> Floats:
        """The standard deviation that shrinks the effects as much as the posterior does on average.

        An estimate with the error variance n is shrunk by n / (n + v). So v is the mean of the
        variances, weighted by 1 / (n + v).
        """
        kept = self.shrinkage[:, None]
        weights = self.weights / (kept + (1 - kept) * np.exp(2 * STEPS))
        return np.sqrt((weights * self.grid**2).sum(axis=1) / weights.sum(axis=1))


def variance_posterior(
    components: Components, deviations: Floats, effects: Effects, *, is_expanded: bool
) -> VariancePosterior:
    """`effects` were solved for at these `deviations`, from a likelihood that `is_expanded`."""
    # For each kind of effect, as effects by slots: b = v s, which is its share of a degree of
    # freedom, v q², and the least b for a rise.
    kinds = [
        (
            np.clip(it.ravel() * curvatures.reshape(-1, it.size), 0, 1 - 1e-12),
            it.ravel() * scores.reshape(-1, it.size) ** 2,
            it.ravel() * np.abs(scores.reshape(-1, it.size)) * is_expanded / (2 * EVENT_GAIN),
        )
        for it, scores, curvatures in zip(
            effects.variances, effects.scores, effects.curvatures, strict=True
        )
    ]
    count = components.totals @ np.concatenate([(it > 1e-9).sum(axis=0) for it, *_ in kinds])
    free = np.r_[np.where(count > 1, 1 - 1 / np.maximum(count, 1), 1), 1]
    np.maximum.at(
        free, components.component, np.concatenate([it.max(axis=0) for it, *_ in kinds]) + 1e-12
    )
    by_kind = np.split(free[components.component], components.stops[:-1])
    by_slot = np.hstack([_sums(*it, own) for it, own in zip(kinds, by_kind, strict=True)])
    freedom, shrunk, *log_likelihood = (components.totals @ by_slot.T).T
    log_likelihood, group = np.transpose(log_likelihood), components.group
    grid = deviations[:, None] * np.exp(STEPS)
    factors = log_likelihood - (grid / WIDE.scale) ** 2 / 2
    factors = np.exp(np.maximum(factors - factors.max(axis=1, keepdims=True), FAINTEST))

    # Each point's mass is shared between its neighbours on the lattice.
    position = np.interp(
        np.log(grid / components.medians[:, None]), LATTICE, np.arange(len(LATTICE))
    )
    below = np.minimum(position.astype(np.intp), len(LATTICE) - 2)
    shares = WIDTHS * np.array([below + 1 - position, position - below])
    places = below + len(LATTICE) * np.arange(len(grid))[:, None] + np.arange(2)[:, None, None]
    mass, evidence = (
        np.bincount(places.ravel(), it.ravel(), len(grid) * len(LATTICE)).reshape(len(grid), -1)
        @ DEPARTURES
        for it in (shares, shares * factors)
    )
    # The prior of s given S is normalised on the grid, or its errors would add up over a group.
    group_logs = np.tile(-np.log(np.cosh(GROUP_STEPS)), (len(components.scales), 1))
    np.add.at(group_logs, group, np.log(evidence / mass))
    group_weights = softmax(group_logs, axis=1)
    priors = (group_weights[group] / evidence) @ DEPARTURES.T
    weights = factors * (shares * priors.ravel()[places]).sum(axis=0)
    shrinkage = (shrunk + 1e-300) / (freedom + 1e-300)
    return VariancePosterior(grid, log_likelihood, factors, group_weights, weights, shrinkage)


def _sums(freedom: Floats, squares: Floats, least: Floats, free: Floats) -> Floats:
    """Over each slot's effects: b, then b (1 - b), and the log-likelihood at the `STEPS`.

    They count as the share `free` of their number.
    """
    changes, sums = np.expm1(2 * STEPS)[:, None, None], np.zeros((len(STEPS), len(free)))
    freedom, step = freedom / free, CHUNK_NUMBERS // sums.size + 1
    for start in range(0, len(freedom), step):
        some = slice(start, start + step)
        factors = 1 + changes * freedom[some]
        more = (least[some] - freedom[some]).clip(0)
        stiffened = factors + changes.clip(0) * more if more.any() else factors
        logs = changes * squares[some] / stiffened - free * np.log(factors)
        sums += logs.sum(axis=1)
    return np.vstack([freedom.sum(axis=0), (freedom * (1 - freedom)).sum(axis=0), sums / 2])
