"""What a pilot's rows would show of an environment's coefficients.

A row with the action a and a variable's regressors x has the Fisher information ``W ⊗ x x' / d`` on
that variable's coefficients. W is its family's variance function, over any noise scale squared. d
is the dispersion that clusters or a quasi-likelihood gave the logged rows. The pilot's people are
like the logged ones, and their mediators are like those of the logged rows with the same action.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._families import fitted_family
from ..._mechanisms.corrections.prediction import basis_values
from ..._model.predictive import symmetric_root
from ..._state import Description, Floats, Ints, Sample, UncertainSEM
from ..._value.objective import Objective, Policy
from ..checks.rounds import thinned
from ..checks.scores import coefficients_by_environment

# Means over so many rows and worlds leave the information off by a few percent, and a gain by less.
MOST_ROWS, N_WORLDS = 2000, 16
LEAST_NOISE = 1e-6


def signals(
    objective: Objective, policies: Sequence[Policy], models: Floats, description: Description
) -> Floats:
    """Each of the `models` as a row s. A pilot of n rows shows ``sqrt(n) s`` in standard noise."""
    sem = objective.sem
    # The environment's rows and the others are thinned apart, since it may lack an action.
    own = sem.sample.environments == description.logged
    weighted = replace(sem.sample, weights=sem.weights)
    drawn = [thinned(weighted, it, MOST_ROWS) for it in (own, ~own)]
    rows = np.concatenate([places for places, _ in drawn])
    sample, weights = sem.sample.take(rows), np.concatenate([it.weights for _, it in drawn])
    chances = np.mean([_chances(sem, it, rows, sample) for it in policies], axis=0) * weights
    sample = replace(sample, codes=_as_described(sem, sample.codes, description))
    parts, found = objective.layout.split(models), [np.zeros((len(models), 1))]
    for index in (it for it in objective.modelled if sem.fits[it].posteriors):
        information = _information(sem, index, sample, chances / chances.sum(), parts[index])
        for action, matrix in information:
            flat = parts[index][:, action, :, :-1].reshape(len(models), -1)
            found.append(flat @ symmetric_root(matrix))
    return np.hstack(found)


def _chances(sem: UncertainSEM, policy: Policy, rows: Ints, sample: Sample) -> Floats:
    if policy.act is not None:
        return policy.act(rows, sem.schema.features(sample.codes, policy.reads).T)
    return (sample.actions == np.arange(sem.schema.n_actions)[:, None]) * 1.0


def _as_described(sem: UncertainSEM, codes: Floats, description: Description) -> Floats:
    """All of a pilot's rows have the attributes that are known of its environment."""
    codes = codes.copy()
    for index, variable in enumerate(sem.schema.variables):
        value = description.values.get(variable.name)
        if value is not None and not variable.discrete:
            codes[:, index] = (value - variable.location) / variable.scale
        elif value is not None and value in variable.levels:
            codes[:, index] = variable.levels.index(value)
    return codes


def _information(
    sem: UncertainSEM, index: int, sample: Sample, masses: Floats, worlds: Floats
) -> Iterator[tuple[int, Floats]]:
    """One row's, on each action's coefficients. The pilot has `masses`, as actions by rows."""
    variables, parents = sem.schema.variables, list(sem.schema.variables[index].parents)
    masses = masses.copy()
    if not all(variables[it].context for it in parents):
        known = ~np.isnan(sample.codes[:, parents]).any(axis=1)
        for action, mass in enumerate(masses):
            like = known * (sample.actions == action) * (mass + 1e-9 * mass.mean())
            like = like * (1 if sample.balance is None else sample.balance)
            masses[action] = like * mass.sum() / max(like.sum(), 1e-300)
    if not variables[index].intervened:
        masses = masses.sum(axis=0, keepdims=True)
    for action in np.flatnonzero(masses.any(axis=1)).tolist():
        used = masses[action] > 0
        design = _design(sem, index, action, sample.codes[used])
        some = worlds[:: len(worlds) // N_WORLDS, action]
        predictors = np.moveaxis(some[..., :-1] @ design.T, 0, 1)
        noise = np.sqrt(np.mean(worlds[:, action, 0, -1] ** 2))
        weights = _variances(sem, index, predictors, noise).mean(axis=2) * masses[action, used]
        blocks = [[(design.T * it) @ design for it in by_output] for by_output in weights]
        yield action, np.block(blocks) / _dispersion(sem, index, action)


def _design(sem: UncertainSEM, index: int, action: int, codes: Floats) -> Floats:
    fit, features = sem.fits[index], sem.schema.features(codes, sem.schema.variables[index].parents)
    if fit.curve is not None:
        curves = basis_values(fit.curve, np.array([action]), features.T)[:, 0]
        features = np.hstack([features, curves.T])
    return np.column_stack([np.ones(len(codes)), features - fit.center])


def _variances(sem: UncertainSEM, index: int, predictors: Floats, noise: Floats) -> Floats:
    """W, with two leading axes of outputs where the `predictors` have one."""
    family, count = fitted_family(sem, index), len(predictors)
    means, variances = family.curvature(predictors)
    if family.is_linear:
        variances = variances / np.maximum(noise, LEAST_NOISE) ** 2
    diagonal = np.einsum("op,o...->op...", np.eye(count), variances)
    return diagonal - means[:, None] * means if count > 1 else diagonal


def _dispersion(sem: UncertainSEM, index: int, action: int) -> float:
    """The logged rows' information on an intercept, were they independent, over the model's."""
    sample, variable = sem.sample, sem.schema.variables[index]
    if sample.clusters is None and fitted_family(sem, index).dispersion is None:
        return 1.0
    known = ~np.isnan(sample.codes[:, [index, *variable.parents]]).any(axis=1)
    known &= sample.actions == action if variable.intervened else True
    sample = thinned(sample, np.asarray(known), 10 * MOST_ROWS)[1]
    own = coefficients_by_environment(sem, index)[sample.environments, action]
    predictors = np.einsum("not,nt->on", own[..., :-1], _design(sem, index, action, sample.codes))
    plain = _variances(sem, index, predictors, own[:, 0, -1])[0, 0] @ sample.weights
    fitted = sem.fits[index].posteriors[0].likelihood.precision[:, action, 0, 0].sum()
    return float(plain / fitted) if plain > 0 and fitted > 0 else 1.0
