"""Fitting each variable's mechanism, once or in each environment."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri
from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed

from .._families import family_of
from .._families.base import Family
from .._numerics.regression.cells import Cells
from .._numerics.regression.likelihood import information
from .._numerics.regression.newton import newton
from .._numerics.rows.grouping import group_identical
from .._numerics.rows.merging import Merged, merge_rows
from .._numerics.rows.progress import tracked
from .._numerics.rows.weights import weighted_quantiles
from .._options.known_bounds import Knowledge
from .._pooling.clusters import with_blur
from .._pooling.crossed import diagonals
from .._pooling.environments import (
    CellEstimates,
    common_estimates,
    pooled_curved_estimates,
    pooled_linear_estimates,
    separate_estimates,
)
from .._pooling.identified import with_lacking_cells, with_open_slopes_settled
from .._pooling.links import action_counts, share_links
from .._pooling.weights import with_design_effect
from .._state import Bools, Floats, MechanismFit, Sample, Schema
from .cells import mechanism_cells, parent_means, with_gap_penalty
from .curves.assignment import assign
from .curves.fitting import fit_curve
from .overlap import untried_regions
from .whole import Whole

# An action's intervals widen by this many times its standard error in excess of the best-known
# action's, so that luck in a small sample seldom makes it look the safer one.
EXCESS_ERROR_MARGIN = 2.0
NOISE_FREE = 1e-9
STRATA = 32
# From cells, a fit to all their rows, and the links to the actions' shares.
Fitter = Callable[[Cells, Floats, Floats], CellEstimates]


@dataclass(frozen=True, eq=False)
class FitProblem:
    """What to fit. The `varying` mechanisms are fitted in each environment.

    With `shrinks`, partial pooling also draws the actions together. The `sample` may be of a
    `whole`.
    """

    schema: Schema
    sample: Sample
    varying: Collection[int]
    centers: Sequence[Floats]
    n_jobs: int | None
    pooling: str | None = "partial"
    shrinks: bool = True
    seed: int = 0
    whole: Whole | None = None


def fit_mechanisms(
    problem: FitProblem, models: Mapping[int, object], fitters: Mapping[int, Fitter]
) -> tuple[MechanismFit, ...]:
    """With one of `models`, coefficients and noise are fitted to what it leaves, out of fold.

    One of `fitters` takes the place of the problem's pooling.
    """
    # DoWhy draws from the global generator, so its choices are made before any thread starts.
    chosen = {
        i: assign(problem.schema, problem.sample, i, models[i], problem.seed)
        for i in sorted(models)
    }
    fit = delayed(partial(_fit_mechanism, problem, merge_rows(problem.sample)))
    indices = tracked(range(len(problem.centers)), "Mechanisms")
    jobs = (fit(i, chosen.get(i), fitters.get(i)) for i in indices)
    return tuple(Parallel(n_jobs=problem.n_jobs, prefer="threads")(jobs))


def centers_of(
    schema: Schema, sample: Sample, center: str | None, knowledge: Mapping[int, Knowledge]
) -> list[Floats]:
    """Where each intercept is measured, in the coding of the parents' features."""
    centers = [_default_center(schema, sample, i, center) for i in range(len(schema.variables))]
    for index, stated in knowledge.items():
        centers[index] = np.where(np.isnan(stated.center), centers[index], stated.center)
    return centers


def _default_center(schema: Schema, sample: Sample, index: int, center: str | None) -> Floats:
    if center == "mean":
        return parent_means(schema, index)
    points = []
    for parent in schema.variables[index].parents:
        variable = schema.variables[parent]
        if center == "min":
            point = 0.0 if variable.discrete else np.nanmin(sample.codes[:, parent])
        else:
            point = -variable.location / variable.scale if variable.width == 1 else 0.0
        points += [point] * variable.width
    return np.array(points, dtype=float)


def recentring(schema: Schema, index: int, center: Floats) -> Floats:
    """The matrix that moves an action's intercepts from the parents' means to `center`."""
    matrix: Floats = np.eye(1 + len(center))
    matrix[0, 1:] = center - parent_means(schema, index)
    return np.kron(np.eye(schema.variables[index].width), matrix)


def regressions(
    schema: Schema,
    sample: Sample,
    whole: Whole | None,
    index: int,
    varies: bool,
    offsets: Floats | None = None,
) -> tuple[tuple[float, ...], Callable[..., Cells]]:
    """The `shape` of a mechanism's family, and its cells, which may be `by_environment`."""

    def cells_of(family: Family, *, by_environment: bool) -> Cells:
        cells = mechanism_cells(
            schema, sample, index, family, by_environment=by_environment, offsets=offsets
        )
        cells = cells if whole is None else whole.behind(cells, schema, index, family)
        return with_gap_penalty(cells, schema, index)

    family = family_of(schema.variables[index])
    shape = family.fit_shape(partial(cells_of, family, by_environment=varies))
    return shape, partial(cells_of, replace(family, shape=shape))


def _fit_mechanism(
    problem: FitProblem,
    merged: Merged,
    index: int,
    estimators: list[BaseEstimator | None] | None,
    fitter: Fitter | None,
) -> MechanismFit:
    schema, sample, center, varies = (
        problem.schema,
        problem.sample,
        problem.centers[index],
        index in problem.varying,
    )
    curve, offsets = None, None
    if estimators:
        curve, offsets = fit_curve(
            schema, sample, index, estimators, varies=varies, seed=problem.seed
        )
        merged = Merged.unmerged(sample)  # identical rows in other folds have other offsets
    variable = schema.variables[index]
    shape, cells_of = regressions(schema, merged.sample, problem.whole, index, varies, offsets)
    cells = cells_of(by_environment=False)
    fit = separate_estimates(cells, None)
    fit = replace(fit, noise=np.nan_to_num(fit.noise))
    pooled_noise = fit.noise[0]
    informed = np.ones(cells.shape, dtype=bool)
    n_outputs, n_terms = cells.target.shape[1], cells.design.shape[1]
    # Whatever shifts unseen would otherwise be credited to the actions that it goes with.
    links = np.empty((max(len(schema.environments), 1), 0))
    if not variable.context:
        whole = problem.whole
        links = share_links(
            whole.action_counts[index] if whole else action_counts(schema, merged.sample, index)
        )
    shrinks = problem.shrinks and problem.pooling is not None and cells.shape[1] > 1
    if varies and variable.width:
        del cells  # or two copies of the rows would be held at once
        cells = _with_errors(cells_of(by_environment=True), sample, fit.coefficients)
        informed = cells.counts > 0
        if problem.pooling is None:
            fit = separate_estimates(cells, fit.coefficients)
        else:
            informed = np.broadcast_to(informed.any(axis=1, keepdims=True), cells.shape)
            pooled = pooled_linear_estimates if cells.is_linear else pooled_curved_estimates
            fit = (fitter or partial(pooled, shrinks=shrinks))(cells, fit.coefficients, links)
    elif variable.width and (links.size or shrinks or fitter is not None):
        apart = cells_of(by_environment=True) if links.size else cells
        apart = _with_errors(apart, sample, fit.coefficients)
        common = partial(common_estimates, shrinks=shrinks)
        own = (fitter or common)(apart, fit.coefficients, links[: apart.shape[0]])
        sizes = apart.counts.sum(axis=1, keepdims=True) * np.ones(apart.shape)
        mean = _typical_coefficients(apart, own.coefficients, sizes)[None]
        fit = replace(fit, coefficients=mean, margin=own.margin, laws=own.laws)
    if variable.width and fitter is None:
        fit = with_open_slopes_settled(cells, fit)
    recentre = recentring(schema, index, center)

    def with_noise(terms: Floats, noise: Floats) -> Floats:
        terms = terms.reshape(*noise.shape, n_outputs, n_terms)
        column = np.broadcast_to(noise[..., None, None], (*terms.shape[:-1], 1))
        return np.concatenate([terms, column], axis=-1)

    def errors_of(covariance: Floats) -> Floats:
        return np.sqrt(np.maximum(diagonals(recentre @ covariance @ recentre.T), 0))

    estimates = with_noise(fit.coefficients @ recentre.T, fit.noise)
    estimates[~informed] = np.nan
    shares = cells.counts.sum(axis=1, keepdims=True) * informed
    sizes = cells.counts.sum(axis=1, keepdims=True) * np.ones(cells.shape)
    lacking = (sizes > 0) & ~informed
    coefficients = fit.coefficients - fit.sharpening
    coefficients = with_lacking_cells(cells, coefficients) if lacking.any() else coefficients
    typical = with_noise(
        _typical_coefficients(cells, coefficients, sizes) @ recentre.T,
        _typical_noise(fit.noise, shares, pooled_noise),
    )
    # Where no environment gives a noise scale, the pooled one stands in for all.
    estimates = np.where(np.isnan(estimates).all(axis=0), typical, estimates)
    action_error = errors_of(fit.action_covariance)
    excess = action_error - action_error.min(axis=0)
    residuals, heaviest = (
        _residuals(cells, fit, sample, merged, index) if cells.is_linear else (np.empty(0), 0.0)
    )
    among_estimates = np.clip(typical, np.nanmin(estimates, axis=0), np.nanmax(estimates, axis=0))
    if variable.gap is not None:
        # A missing value keeps its place in the nominal SEM, and moves unseen in any other.
        gaps, (level, *slopes, noise) = sample.codes[:, variable.gap] == 1, typical[0, 0]
        expected = level + (schema.features(sample.codes[gaps], variable.parents) - center) @ slopes
        residuals[gaps] = -expected / (noise if noise > NOISE_FREE else np.inf)
    return MechanismFit(
        center=center,
        typical=np.where(lacking.any(axis=0)[:, None, None], typical, among_estimates),
        estimates=estimates,
        errors=with_noise(errors_of(fit.covariance), fit.noise_error),
        margin=with_noise(EXCESS_ERROR_MARGIN * excess + fit.margin, np.zeros(cells.shape[1])),
        residuals=residuals,
        heaviest_stand_in=heaviest,
        own_errors=with_noise(
            errors_of(fit.own_covariance + fit.action_covariance), fit.noise_error
        ),
        curve=curve,
        laws=fit.laws,
        untried=untried_regions(schema, merged.sample, index),
        shape=shape,
    )


def _with_errors(cells: Cells, sample: Sample, coefficients: Floats) -> Cells:
    """Allow for clusters, whose errors include those of unequal weights, or for those alone."""
    if sample.clusters is None:
        return with_design_effect(cells, coefficients)
    return with_blur(cells, sample.clusters, coefficients, balanced=sample.balanced() is not sample)


def _typical_coefficients(cells: Cells, coefficients: Floats, shares: Floats) -> Floats:
    """The environments' mean, with the intercepts moved together to match the pooled mean.

    One fit to all rows would confound the slopes and the actions with the environments.
    """
    mean = (shares[..., None] * coefficients).sum(axis=0) / shares.sum(axis=0)[:, None]
    if cells.shape[0] == 1:
        return mean
    intercepts = slice(None, None, cells.design.shape[1])
    if cells.is_linear:
        sums = cells.products[..., 0, :]
        mean[:, 0] += (sums[..., -1] - (sums[..., :-1] * mean).sum(axis=-1)).sum() / sums[
            ..., 0
        ].sum()
        return mean

    def target_of(shift: Floats) -> Floats:
        def sums_of(part: Cells) -> tuple[Floats, Floats]:
            assert part.curvature is not None
            means, variances = part.curvature((part.predict(mean) + shift).T)
            ones = np.ones((1, 1, len(part.weights)))
            slope = information(ones, ones, variances[None], part.weights)[0]
            return slope, part.weights @ (part.target - means.T)

        slope, score = (it / cells.counts.sum() for it in cells.summed(sums_of))
        return shift + np.linalg.solve(slope + 1e-12 * np.eye(len(shift)), score)

    mean[:, intercepts] += newton(np.zeros(cells.target.shape[1]), target_of, 1e-9)
    return mean


def _typical_noise(noise: Floats, shares: Floats, fallback: Floats) -> Floats:
    shares = shares * ~np.isnan(noise)
    total = shares.sum(axis=0)
    variance = (shares * np.nan_to_num(noise) ** 2).sum(axis=0) / np.where(total > 0, total, 1)
    return np.where(total > 0, np.sqrt(variance), fallback)


def _residuals(
    cells: Cells, fit: CellEstimates, sample: Sample, merged: Merged, index: int
) -> tuple[Floats, float]:
    """Each row's residual in its own environment, so that noise does not include the shifts.

    Also returns the largest share of the weight that rests on one stand-in.
    """
    noise = fit.noise.ravel()[cells.cell]
    errors = (cells.target - cells.predict(fit.coefficients))[:, 0]
    residuals = np.full(len(merged.sample.weights), np.nan)
    residuals[cells.rows] = (errors / np.where(noise > NOISE_FREE, noise, np.nan))[cells.group]
    residuals = residuals[merged.group]
    missing = np.isnan(residuals)
    heaviest = float(sample.weights[missing].max(initial=0) / sample.weights.sum())
    if missing.any():
        residuals[missing] = _stand_ins(sample, missing, residuals[~missing], index)
    for rows in (missing, ~missing):
        if rows.all():
            residuals -= np.average(residuals, weights=sample.weights)
        elif rows.any():
            residuals[rows] -= np.average(residuals[rows], weights=sample.weights[rows])
    return residuals, heaviest


def _stand_ins(sample: Sample, missing: Bools, known: Floats, index: int) -> Floats:
    """Residuals for rows that have none: quantiles of the others', or of a normal distribution.

    Rows are sorted by their values, so that their order does not matter. They are then dealt
    quantiles at random, one from each stratum in every run of `STRATA` like rows.
    """
    size, roles = int(missing.sum()), [sample.actions, sample.environments, sample.weights]
    columns = [*np.nan_to_num(sample.codes[missing].T), *(role[missing] for role in roles)]
    place = np.argsort(np.argsort(group_identical(columns, size)[1], kind="stable"))
    rng = np.random.default_rng(index)
    strata = rng.random((size // STRATA + 1, STRATA)).argsort(axis=1).ravel()[:size]
    levels = (np.argsort(np.argsort(strata + rng.random(size)))[place] + 0.5) / size
    if not len(known):
        return ndtri(levels)
    return weighted_quantiles(known, sample.weights[~missing], levels)
