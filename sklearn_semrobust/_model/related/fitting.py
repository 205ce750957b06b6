"""Fitting the related terms of a mechanism, in turn with its other effects."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from ..._state import Floats, Likelihood, Related
from ..effects import Effects
from ..importance import Intercepts
from ..variances import Components
from .regression import Regression
from .steps import next_step
from .terms import relations_of
from .variances import Search


class RelatedFit:
    """`related` is as it stands, and `errors` the variances that it gives each cell's centre."""

    def __init__(self, related: Related, components: Components, intercepts: list[int]) -> None:
        relations = relations_of(related.attributes)
        self.related, self.components = related, components
        self.regressions = [Regression(relations, components, it) for it in intercepts]
        self.searches = list[Search]()
        self.steps = dict[int, tuple[float, ...]]()
        self.errors: Floats | float = 0.0

    @property
    def is_settled(self) -> bool:
        return bool(self.searches) and all(it.is_settled for it in self.searches)

    def update(self, likelihood: Likelihood, effects: Effects, deviations: Floats) -> list[int]:
        """Set the intercepts' local ones among the mechanism's `deviations`, and return which."""
        related, slots, held = self.related, self.components.slots, list[int]()
        offsets, self.errors = np.zeros((2, *effects.mean.shape))
        for output, regression in enumerate(self.regressions):
            at, own = regression.intercept, slopes_of(related, regression.intercept)
            local = self.components.component[np.r_[slots.environment[at], slots.cell[:, at]]]
            local, places = local[local >= 0], regression.slots[0][local >= 0]
            regression.given(intercepts_of(related, likelihood, effects, at), effects.variances)
            if output == len(self.searches):
                start = regression.first_deviations(deviations[local].max())
                start[places] = deviations[local]
                self.searches.append(Search(regression.priors, start))
            if not (search := self.searches[output]).is_settled:
                regression.sweep(search)
            if search.is_settled and related.attributes.time and output not in self.steps:
                self._add_steps(output, effects)
                regression, search = self.regressions[output], self.searches[output]
            deviations[local] = np.exp(search.logs[places])
            held += local.tolist()

            draws = regression.draws(regression.solve(np.exp(search.logs)))
            design = regression.equations.design
            noise = design @ (draws[..., 1:] - draws[..., :1]).reshape(len(draws), -1)
            self.errors[..., at] = (noise**2).reshape(*offsets.shape[:2], -1).mean(axis=2)
            is_related = [it.pool is not None for it in regression.terms]
            mean = draws[..., 0] * np.repeat(is_related, regression.equations.sizes)[:, None]
            slopes = slope_rows(related, regression, related.parents)[1:] @ mean
            offsets[..., at], offsets[..., own] = (
                design @ mean - related.features @ slopes,
                slopes.T,
            )
        found = tuple(np.exp(it.logs) for it in self.searches)
        steps = tuple(self.steps.get(it, ()) for it in range(len(found)))
        self.related = replace(related, deviations=found, offsets=offsets, steps=steps)
        return held

    def _add_steps(self, output: int, effects: Effects) -> None:
        steps, old = self.steps.setdefault(output, ()), self.regressions[output]
        deviations = np.exp(self.searches[output].logs)
        while (found := next_step(old, deviations)) and found[0] not in steps:
            steps = self.steps[output] = (*steps, found[0])
            relations = relations_of(self.related.attributes, steps)
            new = self.regressions[output] = Regression(relations, self.components, old.intercept)
            new.given(old.cells, effects.variances)
            old, deviations = new, new.carried_over(found[1], old)
            self.searches[output] = Search(new.priors, deviations)


def slopes_of(related: Related, intercept: int) -> slice:
    return slice(intercept + 1, intercept + 1 + related.features.shape[1])


def intercepts_of(
    related: Related, likelihood: Likelihood, effects: Effects, intercept: int
) -> Intercepts:
    """They include what the attributes among the parents add in each environment."""
    slopes = effects.mean[..., slopes_of(related, intercept)]
    return Intercepts.of(
        likelihood, effects, intercept, (slopes * related.features[:, None]).sum(2)
    )


def slope_rows(related: Related, regression: Regression, names: Collection[Hashable]) -> Floats:
    """The terms of some attributes among the parents, as an intercept and a slope on each feature.

    The rows multiply the regression's columns, which are linear in those features.
    """
    rows = np.zeros((1 + related.features.shape[1], regression.equations.starts[-1]))
    for position, term in enumerate(regression.terms):
        if term.pool is not None and term.name in names:
            own = related.parents[term.name]
            features = np.column_stack([np.ones(len(term.places)), related.features[:, own]])
            found = np.linalg.lstsq(features.T @ features, (term.design.T @ features).T, 1e-12)[0]
            rows[np.r_[0, 1 + own], regression.part(position)] = found
    return rows
