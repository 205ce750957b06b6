"""The mechanisms that each variable may follow in the hull."""

from dataclasses import replace

import numpy as np

from ..._mechanisms.corrections.prediction import basis_values, corrected_predictor
from ..._numerics.rows.grouping import group_identical, observed_rows
from ..._numerics.rows.weights import systematic_sample
from ..._state import Box, Floats, Ints, MechanismFit, UncertainSEM, Vertices
from ..box.intervals import fitted_box

COMPARED_ROWS = 500


def fitted_vertices(sem: UncertainSEM, index: int, percentile: float) -> Vertices:
    """The nominal mechanism, and those of the `percentile` of environments nearest to it."""
    fit = sem.fits[index]
    informed = ~np.isnan(fit.estimates).all(axis=(1, 2, 3))
    sources = np.flatnonzero(informed & (len(fit.estimates) > 1))
    own = np.where(np.isnan(fit.estimates), fit.typical, fit.estimates)[sources]
    if len(sources) and not sem.schema.variables[index].context:
        own = _with_posterior_variance(fit, sources, own)
    count = int(percentile / 100 * len(sources) + 1e-9)
    if count < len(sources):
        kept = np.sort(np.argsort(_distances(sem, index, sources, own), kind="stable")[:count])
        sources, own = sources[kept], own[kept]
    return Vertices(np.r_[-1, sources], np.concatenate([fit.typical[None], own]))


def enclosing_box(vertices: Vertices, fit: MechanismFit) -> Box:
    margin = np.zeros_like(fit.margin)
    margin[..., 0] = fit.margin[..., 0]
    ends = vertices.coefficients.min(axis=0), vertices.coefficients.max(axis=0)
    return Box(ends[0] - margin, fit.typical, ends[1] + margin)


def _with_posterior_variance(fit: MechanismFit, sources: Ints, own: Floats) -> Floats:
    """Constrained Bayes: spread the shrunken intercepts as widely as the true ones should lie.

    A deviation d from the environments' mean, with the posterior variance v, becomes
    ``d * sqrt(1 + v / mean(d²))``, within the box. What the actions share is spread apart from what
    they do not, so that an uncertain base rate does not leak into the treatment effects.
    """
    variances = fit.errors[sources, ..., 0] ** 2
    if not variances.any():
        return own
    deviation = own[..., 0] - own[..., 0].mean(axis=0)
    shared = deviation.mean(axis=1, keepdims=True)
    assert fit.own_errors is not None
    apart = np.minimum(fit.own_errors[sources, ..., 0] ** 2, variances) * (1 - 1 / own.shape[1])
    result = own.copy()
    parts = (shared, (variances - apart).mean(axis=1, keepdims=True)), (deviation - shared, apart)
    for part, variance in parts:
        seen = np.maximum((part**2).mean(axis=0), 1e-24)
        result[..., 0] += part * (np.sqrt(1 + variance / seen) - 1)
    box = fitted_box(replace(fit, margin=0 * fit.margin), 100, after_action=True)
    return np.clip(result, box.lower, box.upper)


def _distances(sem: UncertainSEM, index: int, sources: Ints, own: Floats) -> Floats:
    """How far each mechanism's means, or log-odds, and noise lie from the nominal one's."""
    schema, sample, fit = sem.schema, sem.sample, sem.fits[index]
    rows = observed_rows(schema, sample, index)
    parents = schema.features(sample.codes[rows], schema.variables[index].parents).T
    first, group = group_identical(list(parents), len(rows))
    mass = np.bincount(group, sample.weights[rows])
    picked, factors = systematic_sample(mass, COMPARED_ROWS)
    parents, weights = parents[:, first[picked]], mass[picked] * factors / mass.sum()

    def predictors(source: int, terms: Floats) -> Floats:
        size = len(parents)
        linear = terms[..., :1] + terms[..., 1 : 1 + size] @ (parents - fit.center[:size, None])
        if fit.curve is None:
            return linear
        if fit.n_curves:
            curves = basis_values(fit.curve, np.arange(len(terms)), parents)
            return linear + terms[..., 1 + size : -1] @ curves.swapaxes(0, 1)
        return np.array(
            [corrected_predictor(sem, index, source, a, parents, it) for a, it in enumerate(linear)]
        )

    nominal = predictors(-1, fit.typical)
    gaps = [predictors(int(s), terms) - nominal for s, terms in zip(sources, own, strict=True)]
    noise = (own - fit.typical)[..., -1]
    return (np.square(gaps) @ weights + noise**2).sum(axis=(1, 2))
