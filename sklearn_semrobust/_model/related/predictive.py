"""The posterior of an intercept with related terms, in an environment that is described or logged.

What a description leaves out is unknown. A category then has the effect of any logged environment.
A number is left out of the regression, so that the other terms stand in for it. An attribute
among the mechanism's parents keeps its slopes instead, since the rows show it.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from zlib import crc32

import numpy as np
from scipy.special import softmax

from ..._state import Description, Floats, Ints, Likelihood, Related
from ..effects import Effects
from ..importance import Nodes, matched_covariance, truncated_weights
from ..variances import Components
from .equations import Solution
from .fitting import intercepts_of, slope_rows
from .regression import Regression, covariances
from .terms import Group, Row, Steps, Walk, relations_of
from .variances import Search

# The nodes' solutions are kept, in about so many numbers. Large problems have narrow posteriors.
KEPT_NUMBERS, LOG2_NODES = 8_000_000, (4, 7)
MOST_SWEEPS = 8
Sources = dict[int, Floats]


@dataclass(frozen=True)
class Moments:
    """Of the coefficients at some `places` among all actions', with the covariance `shared`.

    Its standard scores are sums over independent `sources`, which mean the same in every
    environment. `own` is what the unknown terms add to the covariance of the actions' intercepts.
    """

    places: Ints
    centre: Floats
    shared: Floats
    sources: Sources
    own: Floats


def time_of(related: Related, description: Description) -> float:
    timeline = related.attributes.time
    if description.time is not None or timeline is None:
        return description.time or 0.0
    return timeline.following


def left_out(related: Related, description: Description) -> frozenset[Hashable]:
    numbers = (it for it in relations_of(related.attributes) if it.pool == "numbers")
    unknown = {it.name for it in numbers if it.row(description, 0) is None}
    return frozenset(() if description.logged is not None else unknown - {*related.parents})


class Mixture:
    """The solutions at weighted draws of the variance components, after that at their means."""

    def __init__(
        self,
        related: Related,
        components: Components,
        likelihood: Likelihood,
        effects: Effects,
        output: int,
        omitted: Collection[Hashable],
    ) -> None:
        at, self.size = output * (1 + related.features.shape[1]), components.size
        relations = relations_of(related.attributes, related.steps[output])
        regression = Regression(relations, components, at, omitted)
        regression.given(intercepts_of(related, likelihood, effects, at), effects.variances)
        self.related, self.regression = related, regression
        self.of_contexts = components.of_contexts
        search = Search(regression.priors, related.deviations[output])
        for _ in range(MOST_SWEEPS):
            regression.sweep(search)
            if search.is_settled:
                break
        first = regression.solve(np.exp(search.logs))
        room = np.log2(KEPT_NUMBERS / (first.transfer.size + first.border.size))
        drawn, logs = search.draws(int(np.clip(room, *LOG2_NODES)))
        solutions = [regression.solve(it) for it in drawn]
        weights = truncated_weights(logs + [it.log_likelihood for it in solutions])
        kept = np.flatnonzero(weights > 0.01 / len(weights))
        self.solutions: list[Solution] = [first, *(solutions[at] for at in kept)]
        self.weights = np.r_[0, softmax(np.log(weights[kept]))]
        every = [np.exp(search.logs), *drawn[kept]]
        self.covariances = covariances(np.array([regression.variances(it) for it in every]))
        self.draws, local = regression.draws(first), self.covariances[:, 0]
        self.local_nodes = Nodes(self.weights, local, 0 * local[..., 0], 0 * local)
        self.local = matched_covariance(self.local_nodes, exactly=True)

    def moments(
        self, description: Description, predictors: Floats, drawn: Collection[Hashable]
    ) -> Moments:
        """`predictors` has the values of the columns that contexts give, among all columns.

        Of the attributes among the parents, a new environment has those `drawn` anew.
        """
        regression, related, n_actions = self.regression, self.related, self.regression.n_actions
        rows = [self._row(at, description, predictors) for at in range(len(regression.terms))]
        is_open = {it.name: row is None for it, row in zip(regression.terms, rows, strict=True)}
        sloped = [name for name in related.parents if is_open.get(name)]
        design, own = slope_rows(related, regression, sloped), np.zeros((n_actions, n_actions))
        told = regression.cells.precision.max(axis=1) > 0
        for is_fixed, weights in ((False, told), (True, self._alike(rows, told))):
            unknown = [
                at
                for at, (term, row) in enumerate(zip(regression.terms, rows, strict=True))
                if row is None and (term.pool is None) == is_fixed and term.name not in drawn
            ]
            own += self._spread(unknown, weights / weights.sum())
            for at in (at for at in unknown if regression.terms[at].name not in sloped or is_fixed):
                design[0, regression.part(at)] = (
                    weights @ regression.terms[at].design / weights.sum()
                )
        for at, row in enumerate(rows):
            if row is not None:
                design[0, regression.part(at)] = row.columns

        terms = np.flatnonzero(design.any(axis=1))
        places = (regression.intercept + terms[:, None] + self.size * np.arange(n_actions)).ravel()
        fresh = {at: row for at, row in enumerate(rows) if row is not None and len(row.fresh)}
        time = time_of(related, description) if description.logged is None else -np.inf
        return Moments(places, *self._of_sums(design[terms], fresh, time), own)

    def mixed_draws(self, count: int) -> Floats:
        """Of the terms' effects, over all nodes, as columns by actions by draws."""
        rng = np.random.default_rng(0)
        picked = np.searchsorted(self.weights.cumsum(), (np.arange(count) + 0.5) / count)
        draws = [
            self.solutions[at].effects(rng.standard_normal((self.draws[..., 0].size, times)))
            for at, times in zip(*np.unique(picked, return_counts=True), strict=True)
        ]
        return np.hstack(draws).reshape(-1, self.regression.n_actions, count)

    def _row(self, position: int, description: Description, predictors: Floats) -> Row | None:
        term, code = self.regression.terms[position], description.logged
        if term.pool is None:
            if term.name == self.regression.intercept:
                return Row(np.ones(1))
            return Row(predictors[[term.name]]) if self.of_contexts[term.name] else None
        if code is not None:
            return Row(np.bincount(term.places[code], term.values[code], term.size))
        return term.row(description, time_of(self.related, description))

    def _alike(self, rows: list[Row | None], told: Floats) -> Floats:
        """The logged environments of its groups, and of the nearest period, as far as any are."""
        for kind in (Group, Walk):
            for term, row in zip(self.regression.terms, rows, strict=True):
                if isinstance(term, kind) and row is not None and term.pool != "week":
                    matches = told & (term.design @ row.columns > 0)
                    told = matches if matches.any() else told
        return told

    def _spread(self, positions: list[int], weights: Floats) -> Floats:
        """The posterior mean of those terms' covariance over environments of these `weights`."""
        regression, rows = self.regression, np.flatnonzero(weights)
        sums = np.zeros((len(rows), *self.draws[0, :, 1:].shape))
        for at in positions:
            draws = self.draws[regression.part(at), :, 1:]
            sums += (regression.terms[at].design[rows] @ draws.reshape(len(draws), -1)).reshape(
                sums.shape
            )
        sums = (sums - sums.mean(axis=0)).swapaxes(0, 1).reshape(regression.n_actions, -1)
        return sums @ sums.T / max(len(rows) - 1, 1) / (self.draws.shape[-1] - 1)

    def _with_steps(self, nodes: Nodes, time: float) -> Nodes:
        """Each node without a further step by that `time`, and with the mean number if any come."""
        for at, term in enumerate(self.regression.terms):
            if isinstance(term, Steps) and (expected := term.expected(time)):
                chance, errors, size = -np.expm1(-expected), nodes.errors.copy(), len(self.local)
                errors[:, :size, :size] += expected / chance * self.covariances[:, 1 + at]
                return Nodes(
                    np.kron([1 - chance, chance], nodes.weights),
                    np.vstack([nodes.between] * 2),
                    np.vstack([nodes.means] * 2),
                    np.vstack([nodes.errors, errors]),
                )
        return nodes

    def _of_sums(
        self, design: Floats, fresh: dict[int, Row], time: float
    ) -> tuple[Floats, Floats, Sources]:
        n_actions = self.regression.n_actions
        vectors, first = np.kron(design.T, np.eye(n_actions)), np.s_[..., :n_actions, :n_actions]
        means, errors = [], []
        for solution in self.solutions:
            root = solution.whiten(vectors)
            means.append(solution.whitened[:, 0] @ root)
            errors.append(root.T @ root)
        nodes = Nodes(self.weights, np.zeros(np.shape(errors)), np.array(means), np.array(errors))
        nodes.means[0] = self.weights @ nodes.means
        nodes.between[first] = self.covariances[:, 0]
        roots = {0: self.solutions[0].whiten(vectors)}
        for at, row in fresh.items():
            nodes.errors[first] += row.fresh.sum() * self.covariances[:, 1 + at]
            root = np.linalg.cholesky(self.covariances[0, 1 + at]).T @ np.eye(
                n_actions, len(means[0])
            )
            key = crc32(repr((self.regression.terms[at].pool, row.key)).encode())
            roots[key] = np.kron(np.sqrt(row.fresh)[:, None], root)

        shared = matched_covariance(self._with_steps(nodes, time), exactly=True)
        shared[first] -= self.local
        left, _, right = np.linalg.svd(np.vstack([*roots.values()]), full_matrices=False)
        ends = np.cumsum([len(it) for it in roots.values()])[:-1]
        return nodes.means[0], shared, dict(zip(roots, np.split(left @ right, ends), strict=True))
