"""How much the environments differ, and in what, as a table in the user's names and units."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._families.terms import terms_of
from .._model.effects import diagonals
from .._model.predictive import predictive_of
from .._numerics.rows.weights import weighted_quantiles
from .._state import Floats, MechanismFit, Posterior, Schema

LABELS = ["variable", "level", "term", "source", "action"]
LEVELS = {"estimate": 0.5, "lower": 0.05, "upper": 0.95}
N_DRAWS = 1000
CYCLES = {"week": "weekly cycle", "year": "yearly cycle"}
# A coefficient, the source, an action or None, and standard deviations with their weights.
Row = tuple[int, str, int | None, Floats, Floats]


def effects_table(schema: Schema, fits: Sequence[MechanismFit]) -> pd.DataFrame:
    labels: list[tuple[Any, ...]] = []
    numbers, levels = [], np.array(list(LEVELS.values()))
    for index, (variable, fit) in enumerate(zip(schema.variables, fits, strict=True)):
        if not (fit.posteriors and fit.posteriors[0].varies):
            continue
        terms, posterior = terms_of(schema, index, fit.curve), fit.posteriors[0]
        rows = [*_between_environments(posterior), *_of_predictors(posterior), *_related(posterior)]
        for coefficient, source, action, values, weights in sorted(rows, key=lambda it: it[0]):
            output, term = divmod(coefficient, 1 + len(fit.center))
            level = variable.levels[1 + output] if variable.discrete else None
            name = None if action is None else schema.actions[action]
            labels.append((variable.name, level, terms[term].name, source, name))
            numbers.append(abs(terms[term].factor) * weighted_quantiles(values, weights, levels))
    table = pd.DataFrame(np.reshape(numbers, (-1, len(LEVELS))), columns=list(LEVELS))
    return pd.concat([pd.DataFrame(labels, columns=LABELS, dtype=object), table], axis=1)


def _between_environments(posterior: Posterior) -> Iterator[Row]:
    own, (n_actions, size) = predictive_of(posterior), posterior.mean.shape
    components, separate = own.components, own.separate
    assert separate is not None
    for coefficient in range(size):
        if (nodes := own.nodes.get(coefficient)) is None:
            slots = (
                components.slots.environment[coefficient],
                *components.slots.cell[:, coefficient],
            )
            for action, slot in zip([None, *range(n_actions)], slots, strict=True):
                if (at := components.component[slot]) >= 0:
                    source = "environment" if action is None else "environment by action"
                    values = components.units[slot] * separate.grid[at]
                    yield coefficient, source, action, values, separate.weights[at]
            continue
        shared = nodes.between[:, 0, -1]
        yield coefficient, "environment", None, np.sqrt(shared), nodes.weights
        by_action = np.maximum(diagonals(nodes.between).T - shared, 0)
        for action in range(n_actions * (n_actions > 1)):
            values = np.sqrt(by_action[action])
            yield coefficient, "environment by action", action, values, nodes.weights
        for action in range(1, n_actions):
            values = np.sqrt(by_action[action] + by_action[0])
            yield coefficient, "treatment effect", action, values, nodes.weights


def _of_predictors(posterior: Posterior) -> Iterator[Row]:
    """The spread of z' gamma over the logged environments, under draws of gamma."""
    own, names = predictive_of(posterior), np.full(0, "", dtype=object)
    components, size = own.components, own.components.size
    for term in (it for it in posterior.terms if it.predictors is not None):
        names = np.append(names, [term.name] * len(term.coefficients))
    if not len(names):
        return
    noise = np.random.default_rng(0).standard_normal((N_DRAWS, len(own.root)))
    gamma = (own.theta.ravel() + noise @ own.root).reshape(N_DRAWS, *own.theta.shape)[..., size:]
    for name, coefficient in dict.fromkeys(
        zip(names, components.acts_on[size:].tolist(), strict=True)
    ):
        columns = (names == name) & (components.acts_on[size:] == coefficient)
        covariance = np.atleast_2d(np.cov(components.predictors[:, coefficient, columns].T))
        found: dict[int | None, Floats] = {None: gamma[..., columns].mean(axis=1)}
        if components.units[components.slots.action[:, size:][:, columns]].any():
            found |= {a: (gamma[:, a] - gamma[:, 0])[:, columns] for a in range(1, len(own.theta))}
        for action, draws in found.items():
            values = np.sqrt(np.maximum((draws @ covariance * draws).sum(axis=1), 0))
            source = name if action is None else f"{name}, on the treatment effect"
            yield coefficient, source, action, values, np.ones(N_DRAWS)


def _related(posterior: Posterior) -> Iterator[Row]:
    """The spread of each related term over the logged environments, under its posterior."""
    for mixture in predictive_of(posterior).mixtures:
        regression, draws = mixture.regression, mixture.mixed_draws(N_DRAWS // 4)
        for position, term in enumerate(regression.terms):
            if term.pool is None:
                continue
            is_attribute = term.pool in ("numbers", ("group", term.name))
            name = str(term.name if is_attribute else CYCLES.get(term.pool, term.pool))
            own = draws[regression.part(position)]
            found: dict[int | None, Floats] = {None: own.mean(axis=1)}
            found |= {a: own[:, a] - own[:, 0] for a in range(1, regression.n_actions)}
            for action, effects in found.items():
                values = (term.design @ effects).std(axis=0, ddof=1)
                source = name if action is None else f"{name}, on the treatment effect"
                yield regression.intercept, source, action, values, np.ones(len(values))
