"""The regression of one intercept over the environments, with every term that acts on it."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._state import Floats, Prior
from ..effects import ByEffect, diagonal_matrices
from ..importance import Intercepts
from ..terms import ENVIRONMENT_INTERCEPT
from ..variances import Components
from .equations import Equations, Solution, in_order
from .terms import Relation, Slab, dense, scaled
from .variances import SMALLEST, Priors, Search

# With more actions, those of a term share one variance, which keeps the components few.
MOST_UNTIED = 4
N_DRAWS = 32


class Regression:
    """Its `terms` are the `relations`, and the mechanism's `columns` that act on this intercept.

    The latter keep their variances. Numbers that are `left_out` explain nothing, so the other
    terms take over what they would. `slots` has the components of an environment's own effects,
    and then of each term: the shared one and each action's, or -1.
    """

    def __init__(
        self,
        relations: Sequence[Relation],
        components: Components,
        intercept: int,
        left_out: Collection[Hashable] = (),
    ) -> None:
        self.intercept, self.n_actions = intercept, len(components.slots.cell)
        self.unit = components.units[components.slots.environment[intercept]]
        self.columns = np.flatnonzero(components.acts_on == intercept)
        predictors = components.predictors[:, intercept, self.columns[1:] - components.size]
        values = np.column_stack([np.ones(len(predictors)), predictors])
        fixed = [
            Relation(column, None, ENVIRONMENT_INTERCEPT, *dense(it[:, None]))
            for column, it in zip(self.columns.tolist(), values.T, strict=True)
        ]
        numbers = [it for it in relations if it.pool == "numbers"]
        share = max(len(numbers) - len(left_out), 1) ** -0.5
        numbers = [
            replace(
                it, values=it.values * (it.name not in left_out), priors=scaled(it.priors, share)
            )
            for it in numbers
        ]
        self.terms = in_order([*fixed, *numbers, *(it for it in relations if it.pool != "numbers")])
        self.equations = Equations(self.terms, self.n_actions)

        groups, scales, chances = list[int](), list[float](), list[float]()

        def slots_of(prior: Prior, count: int) -> list[int]:
            is_tied = prior.is_tied or count > MOST_UNTIED
            if isinstance(prior, Slab) and count > 1 and not is_tied:  # each may be needless
                return [slots_of(prior, 1)[0] for _ in range(count)]
            own = [len(groups) + at * (not is_tied) for at in range(count)]
            groups.extend([len(scales)] * len(set(own)))
            scales.append(prior.scale)
            chances.append(prior.chance if isinstance(prior, Slab) else 1.0)
            return own

        def pool_of(priors: tuple[Prior, Prior]) -> list[int]:
            shared = slots_of(priors[0], 1)
            return shared + (slots_of(priors[1], self.n_actions) if self.n_actions > 1 else [-1])

        pools = {"local": pool_of(ENVIRONMENT_INTERCEPT), None: [-1] * (1 + self.n_actions)}
        for term in sorted(self.terms, key=lambda it: str(it.pool)):
            if term.pool not in pools:
                pools[term.pool] = pool_of(term.priors)
        self.pools, self.slots = (
            pools,
            np.array([pools["local"], *(pools[it.pool] for it in self.terms)]),
        )
        self.priors = Priors(np.array(groups), np.array(scales), np.array(chances))

    def given(self, cells: Intercepts, fitted: ByEffect) -> None:
        """Take the data, and the variances of the mechanism's own columns."""
        self.cells, self.fixed = cells, np.zeros(self.slots.shape)
        for row, term in zip(self.fixed[1:], self.terms, strict=True):
            if term.pool is None:
                row[:] = fitted.common[term.name], *fitted.action[:, term.name].clip(SMALLEST**2)

    def variances(self, deviations: Floats) -> Floats:
        """Shaped as the `slots`."""
        return self.fixed + (self.unit * np.r_[deviations, 0][self.slots]) ** 2

    def first_deviations(self, spread: float) -> Floats:
        """Each term may explain all the environments' `spread`, but drift starts lower.

        It can mimic the others, and once it has, they seem needless.
        """
        first = np.full(len(self.priors.group), spread)
        drift = [it for it in self.pools.get("drift", ()) if it >= 0]
        first[drift] = np.minimum(self.priors.scales[self.priors.group[drift]], spread / 2)
        return first

    def carried_over(self, deviations: Floats, other: "Regression") -> Floats:
        """The `other`'s standard deviations in its own order, with new pools' at their priors'."""
        start = np.r_[self.priors.scales[self.priors.group], 0]
        for pool, slots in other.pools.items():
            start[self.pools[pool]] = deviations[slots]
        return start[:-1]

    def solve(self, deviations: Floats) -> Solution:
        variances = self.variances(deviations)
        return self.equations.solve(self.cells, variances[0], covariances(variances[1:]))

    def sweep(self, search: Search) -> None:
        search.sweep(partial(_log_likelihood, self))

    def part(self, position: int) -> slice:
        """Where a term's columns stand."""
        return slice(*self.equations.starts[position : position + 2])

    def draws(self, solution: Solution) -> Floats:
        """The effects' posterior mean and then some draws, as columns by actions by these."""
        noise = np.random.default_rng(0).standard_normal((len(solution.whitened), N_DRAWS))
        found = solution.effects(np.column_stack([0 * noise[:, 0], noise]))
        return found.reshape(-1, self.n_actions, 1 + N_DRAWS)


def covariances(variances: Floats) -> Floats:
    """Over the actions, from the shared variance and each action's along the last axis."""
    return variances[..., :1, None] + diagonal_matrices(variances[..., 1:])


def _log_likelihood(regression: Regression, deviations: Floats) -> float:
    return regression.solve(deviations).log_likelihood
