"""Which terms the model of a mechanism has."""

from dataclasses import dataclass, replace

import numpy as np

from .._state import Floats, Likelihood, Related, Schema, Term
from .effects import solve_effects
from .predictors import size_predictor
from .terms import SHARES, SIZE, basic_terms, coefficient_units, context_terms, predictor_term
from .variances import Components


@dataclass(frozen=True)
class Specification:
    """Whether a variable's mechanism `varies`, and whether its actions are drawn together.

    `counts` are those of the rows by environment and action, if the cells' weights may be other
    than that, and `shares` the predictors that they give. `context_means` has each environment's
    centred features of all contexts, and zeros for any that is stable or no cause of the variable.
    """

    schema: Schema
    index: int
    varies: bool
    shrinks: bool
    counts: Floats | None
    shares: Floats
    context_means: Floats
    related: Related | None = None
    n_curves: int = 0

    def terms(self, likelihood: Likelihood, weights: Floats) -> list[Term]:
        """`weights` are the cells'."""
        units = coefficient_units(self.schema, self.index, self.n_curves)
        terms = basic_terms(units, weights.shape, varies=self.varies, shrinks=self.shrinks)
        if self.related is not None:  # its terms give the slopes on attributes
            taken = [1 + at for own in self.related.parents.values() for at in own]
            kept = [~np.isin(it.coefficients % units.shape[1], taken) for it in terms]
            terms = [
                replace(it, coefficients=it.coefficients[own], units=it.units[own])
                for it, own in zip(terms, kept, strict=True)
                if own.any()
            ]
        if self.varies and self.context_means.any():
            slopes = self._slopes_within(terms, likelihood, len(units))
            terms += context_terms(self.context_means, slopes, units)
        sizes = size_predictor(weights if self.counts is None else self.counts)
        if self.varies and sizes.any():
            terms.append(predictor_term("size", sizes[:, None], units, SIZE))
        if self.shares.size:
            # They come centred on the rows, which is right only where environments do not differ.
            told = weights.sum(axis=1) > 0
            shares = self.shares - self.varies * self.shares[told].mean(axis=0)
            terms.append(predictor_term("shares", told[:, None] * shares, units, SHARES))
        return terms

    def _slopes_within(self, terms: list[Term], likelihood: Likelihood, n_outputs: int) -> Floats:
        """On the shifting contexts, as all their features by outputs, from a fit's first step."""
        schema, components = self.schema, Components(terms, *likelihood.information.shape)
        effects = solve_effects(
            likelihood, components.predictors, components.variances(components.first)
        )
        within = effects.theta.mean(axis=0).reshape(n_outputs, -1)[:, 1:].T
        parents = schema.owners(schema.variables[self.index].parents, self.n_curves)
        contexts = schema.owners(schema.contexts)
        slopes = np.zeros((len(contexts), n_outputs))
        slopes[np.isin(contexts, parents)] = within[np.isin(parents, contexts)]
        return slopes * (np.ptp(self.context_means, axis=0)[:, None] > 0)
