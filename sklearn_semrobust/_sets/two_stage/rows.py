"""The paper's model of the logged rows, in which a discrete variable's value is its probability."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, logsumexp, softmax

from ..._families.intervals import Interval, plus, product
from ..._families.multinomial import level_probabilities
from ..._numerics.rows.grouping import group_identical
from ..._numerics.rows.weights import systematic_sample
from ..._state import Floats, Ints, UncertainSEM
from ..._value.contexts import ContextModel
from ..._value.layout import Layout
from .sigmoid import Sigmoid


@dataclass(frozen=True)
class Spans:
    """Intervals over some SEMs, as (feature, row). `inputs` are what the sigmoids take."""

    values: dict[int, Interval]
    inputs: dict[int, Interval]


class RowModel:
    """The distinct logged rows, and the variables that are computed on them.

    `limits` has each row's coded range of the variables with one. Other contexts are `data`.
    """

    def __init__(self, sem: UncertainSEM, n_breakpoints: int) -> None:
        schema, sample = sem.schema, sem.sample
        self.sem, self.layout, self.n_breakpoints = sem, Layout(sem), n_breakpoints
        needed = schema.with_ancestors([schema.outcome, *sem.ranges])
        moving = ContextModel(sem, tuple(i for i in needed if schema.variables[i].context)).moving
        self.computed = [i for i in needed if i in moving or not schema.variables[i].context]

        fixed = [index for index in needed if index not in self.computed]
        noisy = [index for index in self.computed if not schema.variables[index].discrete]
        columns = [*sample.codes[:, fixed].T, *(sem.fits[index].residuals for index in noisy)]
        first, group = group_identical([sample.actions * 1.0, *columns], len(sample.actions))
        self.weights = np.bincount(group, sample.weights) / sample.weights.sum()
        self.actions = _with_gaps_filled(sample.actions[first], self.weights)
        self.data = {i: schema.features(sample.codes[first], [i]).T for i in fixed}
        self.noise = {index: sem.fits[index].residuals[first] for index in noisy}

        outcome = schema.variables[schema.outcome]
        levels = np.array(outcome.levels, float) / outcome.scale
        self.gains = levels[1:] - levels[0] if outcome.discrete else np.ones(1)
        self.sigmoids: dict[int, Sigmoid] = {}
        self.contrasts: dict[int, tuple[Floats, Floats]] = {}
        self._fit_contrasts()
        self.spans(self.layout.lower, self.layout.upper, limited=False)
        self.limits = self._limits()

    def take(self, rows: list[int]) -> "RowModel":
        part = copy.copy(self)
        part.weights, part.actions = self.weights[rows], self.actions[rows]
        part.data = {index: data[:, rows] for index, data in self.data.items()}
        part.noise = {index: noise[rows] for index, noise in self.noise.items()}
        part.contrasts = {i: (m[..., rows], o[:, rows]) for i, (m, o) in self.contrasts.items()}
        part.limits = {i: (low[rows], high[rows]) for i, (low, high) in self.limits.items()}
        return part

    def subsample(self, size: int) -> Floats:
        """Each row's weight in a sample that is stratified by action, and zero outside it."""
        if len(self.weights) <= size:
            return self.weights
        weights = np.zeros(len(self.weights))
        for action in np.unique(self.actions):
            rows = np.flatnonzero(self.actions == action)
            mass = self.weights[rows]
            picked, factors = systematic_sample(mass, max(round(size * mass.sum()), 1))
            weights[rows[picked]] = mass[picked] * factors
        return weights

    def spans(self, lower: Floats, upper: Floats, *, limited: bool) -> Spans:
        """Run the equations on all rows. If `limited`, values are taken to keep their limits."""
        values = {index: (data, data) for index, data in self.data.items()}
        inputs = {}
        for index in self.computed:
            total = self._predictor(index, lower, upper, values)
            if index in self.contrasts:
                mixing, offset = self.contrasts[index]
                terms = product((mixing, mixing), total)
                total = terms[0].sum(axis=1) + offset, terms[1].sum(axis=1) + offset
                sigmoid = self._sigmoid(index, 2 * np.abs(total).max() * np.array([-1, 1]))
                least = sigmoid.normaliser(total[0])
                most = least if lower is upper else sigmoid.normaliser(total[1])
                inputs[index] = total[0] - most, total[1] - least
                total = sigmoid(inputs[index][0][1:]), sigmoid(inputs[index][1][1:])
            elif self.sem.schema.variables[index].discrete:
                sigmoid, inputs[index] = self._sigmoid(index, np.array(total)), total
                total = sigmoid(total[0]), sigmoid(total[1])
            if limited and index in self.limits:
                total = (
                    np.clip(total[0], *self.limits[index]),
                    np.clip(total[1], *self.limits[index]),
                )
            values[index] = total
        return Spans(values, inputs)

    def _limits(self) -> dict[int, Interval]:
        sem, zeros = self.sem, np.zeros(len(self.weights))
        nominal = self.spans(self.layout.nominal, self.layout.nominal, limited=False).values
        limits = {}
        for index in self.noise:
            if (sem.boxes[index].upper > sem.boxes[index].lower).any():
                # One site's residuals under the mean of all sites can fall below every logged
                # value, and the floor must not rule out the nominal model. A parent's is lowered
                # only in those rows, since each one then needs a binary for its sign.
                values = nominal[index][0][0]
                lowest = values.min() if index == sem.schema.outcome else values
                limits[index] = np.minimum(sem.floors[index], lowest), np.inf
        for index, (low, high) in sem.ranges.items():
            limits[index] = low, high
            if index in self.sigmoids:
                # It is the true probability that must keep its range, not the approximate one.
                least, most = self.sigmoids[index](logit(np.clip([low, high], 0, 1)))
                limits[index] = least + max(low - 1, 0), most + min(high, 0)
        return {index: (zeros + low, zeros + high) for index, (low, high) in limits.items()}

    def _sigmoid(self, index: int, reach: Floats) -> Sigmoid:
        """The first call, which sees the whole box, fixes the outer breakpoints."""
        if index not in self.sigmoids:
            ends = reach.min(initial=0), reach.max(initial=0)
            self.sigmoids[index] = Sigmoid.spanning(*ends, self.n_breakpoints)
        return self.sigmoids[index]

    def _predictor(
        self, index: int, lower: Floats, upper: Floats, values: dict[int, Interval]
    ) -> Interval:
        variable = self.sem.schema.variables[index]
        actions = self.actions * variable.intervened
        low, high = (self.layout.split(end)[index].T for end in (lower, upper))
        features = [ends for p in variable.parents for ends in zip(*values[p], strict=True)]
        centred = zip(features, self.sem.fits[index].center, strict=True)
        factors = [(least - center, most - center) for (least, most), center in centred]
        factors += [(self.noise[index],) * 2] if index in self.noise else []
        total = low[0][:, actions], high[0][:, actions]
        for term, factor in enumerate(factors, start=1):
            total = plus(total, product((low[term][:, actions], high[term][:, actions]), factor))
        return total

    def _fit_contrasts(self) -> None:
        """Write each level's log-odds against all others as linear in the multinomial's.

        The lines are tangents at each row's nominal log-odds: (level, output, row) and an offset.
        """
        nominal = self.layout.nominal
        values = {index: (data, data) for index, data in self.data.items()}
        for index in self.computed:
            variable = self.sem.schema.variables[index]
            predictor = self._predictor(index, nominal, nominal, values)[0]
            value = level_probabilities(predictor)[1:] if variable.discrete else predictor
            values[index] = value, value
            if variable.width > 1:
                scores = np.vstack([np.zeros(len(self.weights)), predictor])
                own = np.eye(len(scores))[..., None]
                rest = np.where(own == 1, -np.inf, scores)
                mixing = (own - softmax(rest, axis=1))[:, 1:]
                offset = scores - logsumexp(rest, axis=1) - (mixing * predictor).sum(axis=1)
                self.contrasts[index] = mixing, offset


def _with_gaps_filled(actions: Ints, weights: Floats) -> Ints:
    """Rows of sites that have not acted take the logged actions in their proportions."""
    missing = actions < 0
    shares = np.cumsum(np.bincount(actions[~missing], weights[~missing]))
    levels = (np.random.default_rng(0).permutation(missing.sum()) + 0.5) / max(missing.sum(), 1)
    filled = actions.copy()
    filled[missing] = np.searchsorted(shares / shares[-1], levels)
    return filled
