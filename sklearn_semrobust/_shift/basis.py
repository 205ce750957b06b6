"""Functions of a mechanism's inputs: a basis to adjust for, and probes to look for a shift along.

Terms enter in whole groups, and the spline spaces are nested. The span of a basis therefore
depends neither on the order of the inputs nor on their units or labels.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement, pairwise

import numpy as np

from .._numerics.regression.projection import Functions, Rows
from .._state import Floats
from .splines import Splines

# Columns of one continuous input: polynomials, then cubic splines that double their intervals.
RESOLUTIONS = (1, 2, 3, 4, 6, 10, 18, 34)
MOST_FLEXIBLE_COLUMNS = 130
MOST_LINEAR_COLUMNS = 500
MOST_PRODUCT_PROBES = 30
MOST_ACTION_SLOPE_PROBES = 100

# A factor is an input's position and a resolution; a term is a product of factors.
Factor = tuple[int, int]
Term = tuple[Factor, ...]


class Input:
    """A parent or the action, at each distinct combination (point) of the inputs."""

    def __init__(self, values: Floats, weights: Floats, *, discrete: bool, is_action: bool):
        self.values, self.discrete, self.is_action = values, discrete, is_action
        if np.ptp(weights) == 0:  # sorting values is several times faster than ranking them
            distinct, counts = np.unique(values, return_counts=True)
            shares = counts / len(values)
        else:
            distinct, group = np.unique(values, return_inverse=True)
            shares = np.bincount(group, weights) / weights.sum()
        self.n_distinct = len(distinct)
        self.mean = shares @ distinct
        self.spread = np.sqrt(shares @ (distinct - self.mean) ** 2)
        # Only levels that may get an indicator are kept: all of them would triple the memory.
        few = slice(None if discrete else RESOLUTIONS[-1] + 1)
        self.levels, self.shares = distinct[few].copy(), shares[few].copy()
        self._splines: dict[int, Splines] = {}
        if not discrete and len(distinct) > 1:
            # Quantiles alone would leave the tails, and the gaps between environments, stiff.
            ranks = np.cumsum(shares) - shares / 2
            blend = 2 * ranks + (distinct - distinct[0]) / np.ptp(distinct)
            steps = np.linspace(blend[0], blend[-1], RESOLUTIONS[-1] - 1)
            self._breaks = np.interp(steps, blend, distinct)

    def width(self, resolution: int) -> int:
        most = self.n_distinct - 1
        return most if self.discrete else min(resolution, most)

    def expand(self, points: Rows, resolution: int) -> Floats:
        """Functions by points, which with a constant span this resolution."""
        if self.width(resolution) == self.n_distinct - 1:
            return (self.values[points] == self.levels[1:, None]).astype(float)
        if resolution <= 3:
            standard = (self.values[points] - self.mean) / self.spread
            powers = np.empty((resolution, len(standard)))
            powers[0] = standard
            for lower, higher in pairwise(powers):
                np.multiply(lower, standard, out=higher)
            return powers
        if resolution not in self._splines:
            stride = (len(self._breaks) - 1) // (resolution - 2)
            self._splines[resolution] = Splines(self.values, self._breaks[::stride])
        return self._splines[resolution].at(points)[1:]

    @property
    def n_probes(self) -> int:
        return self.n_distinct if self.discrete and self.n_distinct > 2 else 1

    def probe(self, points: Rows) -> Floats:
        """Centred and bounded functions by points. No level serves as a reference."""
        values = self.values[points]
        if self.discrete:
            levels = slice(self.n_probes)
            return 2 * ((values == self.levels[levels, None]) - self.shares[levels, None])
        return 2.5 * np.tanh((values[None] - self.mean) / (2.5 * self.spread))


def linear_basis(inputs: Sequence[Input], n_rows: float) -> Functions:
    """The terms of a linear mechanism."""
    return _basis(inputs, _linear_terms(inputs, n_rows))


def flexible_basis(
    inputs: Sequence[Input], n_rows: float, most: int, degree: int | None = None
) -> Functions:
    """The linear terms, and at most `most` curves and interactions: more as the rows grow."""
    linear = _linear_terms(inputs, n_rows)
    allowed = min(n_rows / 10, 3 * n_rows**0.4, MOST_FLEXIBLE_COLUMNS, most)
    allowed += _count(inputs, linear)
    if inputs and len(inputs[0].values) <= max(
        allowed, 0 if degree is None else MOST_FLEXIBLE_COLUMNS
    ):
        cells = np.eye(len(inputs[0].values))
        return Functions(len(cells), cells.__getitem__)

    def terms_of(resolutions: dict[int, int]) -> list[Term]:
        terms = [
            tuple((position, resolution) for position in positions)
            for order, resolution in resolutions.items()
            for positions in combinations(range(len(inputs)), order)
        ]
        covered = 2 if 2 in resolutions else 1
        return [(), *terms, *(term for term in linear if len(term) > covered)]

    finest = max(size for size in RESOLUTIONS if size <= max(4 * n_rows**0.25, 1))
    finest = min(finest, degree or finest)
    # Each step refines the terms of one order, and is taken if it fits.
    steps = [(1, 2), (1, 3), (2, 1), (1, 4), (1, 6), (2, 2), (3, 1), (2, 3), (1, 10), (2, 4)]
    steps += [(1, 18), (3, 2), (2, 6), (1, 34), (3, 3), (2, 10), (3, 4)]
    chosen = {1: 1}
    for order, resolution in steps:
        below = finest if order == 1 else chosen.get(order - 1, 0)
        trial = {**chosen, order: resolution}
        if resolution <= below and _count(inputs, terms_of(trial)) <= allowed:
            chosen = trial
    return _basis(inputs, terms_of(chosen))


def probes(inputs: Sequence[Input], most: int) -> tuple[Functions, dict[str, slice]]:
    """At most `most` probes, the constant first, and the columns of each kind of change."""
    factors = [(position, 1) for position in range(len(inputs))]
    action = [factor for factor in factors if inputs[factor[0]].is_action]
    parents = [factor for factor in factors if factor not in action]

    def count(terms: list[Term]) -> int:
        return sum(int(np.prod([inputs[at].n_probes for at, _ in term])) for term in terms)

    second: list[Term] = [
        (one, other)
        for one, other in combinations_with_replacement(factors, 2)
        if one != other or not inputs[one[0]].discrete
    ]
    if count(second) > MOST_PRODUCT_PROBES:
        second = [(one, other) for one in action for other in parents]
    groups: dict[str, list[Term]] = {
        "action": [(factor,) for factor in action],
        "slopes": [(factor,) for factor in parents],
        "second order": second if count(second) <= MOST_ACTION_SLOPE_PROBES else [],
    }
    terms: list[Term] = [()]
    kinds, size = {"intercept": slice(0, 1)}, 1
    for kind, group in groups.items():
        if group and size + count(group) <= most:
            kinds[kind] = slice(size, size + count(group))
            terms, size = terms + group, kinds[kind].stop
    return _products(inputs, terms, size, lambda source, points, _: source.probe(points)), kinds


def _linear_terms(inputs: Sequence[Input], n_rows: float) -> list[Term]:
    terms: list[Term] = [(), *(((position, 1),) for position in range(len(inputs)))]
    by_action: list[Term] = [
        ((one, 1), (other, 1))
        for one, other in combinations(range(len(inputs)), 2)
        if inputs[one].is_action or inputs[other].is_action
    ]
    fits = _count(inputs, terms + by_action) <= min(n_rows / 3, MOST_LINEAR_COLUMNS)
    return terms + by_action if fits else terms


def _count(inputs: Sequence[Input], terms: list[Term]) -> int:
    total = 0
    for term in terms:
        width = 1
        for position, resolution in term:
            width *= inputs[position].width(resolution)
        total += width
    return total


def _basis(inputs: Sequence[Input], terms: list[Term]) -> Functions:
    return _products(inputs, terms, _count(inputs, terms), Input.expand)


def _products(
    inputs: Sequence[Input],
    terms: list[Term],
    size: int,
    evaluate: Callable[[Input, Rows, int], Floats],
) -> Functions:
    """The products of each term's factors. The first term is the constant."""
    factors = {factor for term in terms for factor in term}
    any_values = inputs[0].values if inputs else np.zeros(1)

    def at(points: Rows) -> Floats:
        blocks = {factor: evaluate(inputs[factor[0]], points, factor[1]) for factor in factors}
        n_points = len(any_values[points])
        result = np.empty((size, n_points))
        result[0], start = 1.0, 1
        for term in terms[1:]:
            *others, last = (blocks[factor] for factor in term)
            if others:
                head = others[0]
                for block in others[1:]:
                    head = (head[:, None] * block).reshape(-1, n_points)
                place = result[start : start + len(head) * len(last)]
                np.multiply(head[:, None], last, out=place.reshape(len(head), -1, n_points))
            else:
                place = result[start : start + len(last)]
                place[:] = last
            start += len(place)
        return result.T

    return Functions(size, at)
