"""Fitting a mechanism once, however many graphs have it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from .._state import Floats, MechanismFit, Posterior, Schema
from .problem import FitProblem


def mechanism_key(problem: FitProblem, context_means: Floats, index: int) -> tuple[Hashable, ...]:
    """All in which two graphs' fits of one variable to the same logs can differ."""
    schema, names = problem.schema, problem.schema.names
    variable, owners = schema.variables[index], schema.owners(schema.contexts)
    moving = set(owners[context_means.any(axis=0)]) & {*schema.with_ancestors([*variable.parents])}
    return (
        "fit",
        replace(variable, parents=(), gap=None),
        tuple(names[it] for it in variable.parents),
        tuple(schema.variables[it].context for it in variable.parents),
        tuple(names[it] for it in sorted(moving)),
        (index in problem.varying, index in problem.unspanned, index in problem.modelled),
        problem.centers[index].tobytes(),
        tuple((it.name, it.name in names) for it in problem.attributes.columns),
        (bool(problem.attributes), problem.stacked, problem.heeds_outliers, problem.seed),
    )


@dataclass(frozen=True)
class Fitted:
    fit: MechanismFit
    schema: Schema
    converged: bool

    def in_schema(self, schema: Schema) -> MechanismFit:
        """A copy that knows the variables by their places there."""
        return self.fit if schema is self.schema else self._moved(self.fit, schema)

    def _moved(self, fit: MechanismFit, schema: Schema) -> MechanismFit:
        old, new = self.schema.names, schema.names
        untried = (
            replace(it, parents=tuple(new.index(old[at]) for at in it.parents))
            for it in fit.untried
        )
        matches = np.array(
            [[own == other for other in _features(self.schema)] for own in _features(schema)], float
        )

        def moved(posterior: Posterior) -> Posterior:
            loadings = [it.context_loadings for it in posterior.terms]
            # The same object has the same predictive distribution, which is slow to work out.
            if all(it is None or np.array_equal(matches @ it, it) for it in loadings):
                return posterior
            terms = (
                it if own is None else replace(it, context_loadings=matches @ own)
                for it, own in zip(posterior.terms, loadings, strict=True)
            )
            return replace(posterior, terms=tuple(terms))

        return replace(
            fit,
            untried=tuple(untried),
            posteriors=tuple(map(moved, fit.posteriors)),
            unspanned=fit.unspanned and self._moved(fit.unspanned, schema),
        )


def _features(schema: Schema) -> list[tuple[Hashable, int]]:
    contexts = (schema.variables[index] for index in schema.contexts)
    return [(it.name, at) for it in contexts for at in range(it.width)]
