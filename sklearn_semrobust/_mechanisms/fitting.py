"""Fitting each variable's mechanism, once or in each environment."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import joblib
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import parallel

from .._families import family_of
from .._families.base import Family
from .._inputs.messages import listing, warn
from .._model.fitting import fit_model
from .._model.likelihood.clusters import with_cluster_errors
from .._model.likelihood.weights import with_design_effect
from .._model.predictors import action_counts, environment_means, share_predictors
from .._model.related.parents import attribute_variables, related_of
from .._model.specification import Specification
from .._numerics.regression.cells import Cells
from .._numerics.rows.merging import Merged, merge_rows
from .._numerics.rows.progress import tracked
from .._numerics.threads import thread_count
from .._options.mechanisms import is_boosting
from .._state import Floats, MechanismFit, Posterior, Sample, Schema
from .cells import mechanism_cells, with_gap_penalty
from .corrections.assignment import assign
from .corrections.basis import fit_basis
from .corrections.fitting import fit_correction
from .estimates import posterior_estimates, separate_estimates
from .identified import with_open_slopes_settled
from .overlap import untried_regions
from .problem import FitProblem
from .residuals import NOISE_FREE, residuals_of
from .sharing import Fitted, mechanism_key
from .summary import summary_of
from .whole import Whole

# A test of all environments at once has little power against one bad one among many. So the sets
# span the outcome's estimates too where the model gives any this chance of being a low outlier.
# With more, a site that is 3.5 errors low among 20 leaves the worst case a whole error too high.
OUTLIER_RISK = 0.08


def fit_mechanisms(problem: FitProblem, models: Mapping[int, object]) -> tuple[MechanismFit, ...]:
    """The predictions of the `models` enter out of fold."""
    schema, sample, means = problem.schema, problem.sample, _context_means(problem)
    known, every = {} if problem.shared is None else problem.shared, range(len(problem.centers))
    keys = [(*mechanism_key(problem, means, index), index in models) for index in every]
    new, unsettled = [index for index in every if keys[index] not in known], set[int]()
    # DoWhy draws from the global generator, so its choices are made before any thread starts.
    chosen = {i: assign(schema, sample, i, models[i], problem.seed) for i in new if i in models}
    # scikit-learn's hands its configuration on to users' models, but resets warning filters.
    workers = parallel if models else joblib
    fit = workers.delayed(partial(_fit_mechanism, problem, merge_rows(sample), means))
    jobs = (fit(i, chosen.get(i), partial(unsettled.add, i)) for i in tracked(new, "Mechanisms"))
    # Users' models have threads of their own.
    n_jobs = problem.n_jobs if models else thread_count(problem.n_jobs, len(sample.weights))
    for index, it in zip(new, workers.Parallel(n_jobs, require="sharedmem")(jobs), strict=True):
        known[keys[index]] = Fitted(it, schema, index not in unsettled)
    if names := listing(schema.names[index] for index in every if not known[keys[index]].converged):
        warn(
            f"The fit of {names} did not converge, so its bounds and forecasts may be off. Merge "
            "rare levels, or drop parents that are collinear or that separate its levels.",
            ConvergenceWarning,
        )
    return tuple(known[key].in_schema(schema) for key in keys)


def regressions(
    schema: Schema,
    sample: Sample,
    whole: Whole | None,
    index: int,
    varies: bool,
    offsets: Floats | None = None,
    curves: Floats | None = None,
) -> tuple[tuple[float, ...], Callable[..., Cells]]:
    """The `shape` of a mechanism's family, and its cells, which may be `by_environment`."""

    def cells_of(family: Family, *, by_environment: bool) -> Cells:
        cells = mechanism_cells(
            schema,
            sample,
            index,
            family,
            by_environment=by_environment,
            offsets=offsets,
            curves=curves,
        )
        cells = cells if whole is None else whole.behind(cells, schema, index, family)
        return with_gap_penalty(cells, schema, index)

    family = family_of(schema.variables[index])
    shape = family.fit_shape(partial(cells_of, family, by_environment=varies))
    return shape, partial(cells_of, replace(family, shape=shape))


def _context_means(problem: FitProblem) -> Floats:
    """Environments by all contexts' features, with zeros for attributes and what cannot move."""
    schema, sums = problem.schema, problem.whole.environment_sums if problem.whole else {}
    owners = schema.owners(schema.contexts)
    means = np.zeros((max(len(schema.environments), 1), len(owners)))
    contexts = set(schema.contexts).difference(
        *attribute_variables(schema, problem.attributes).values()
    )
    for index in set(problem.modelled if problem.pooling else ()) & contexts:
        means[:, owners == index] = environment_means(
            schema, problem.sample, index, sums.get(index)
        )
    return means


def _fit_mechanism(
    problem: FitProblem,
    merged: Merged,
    context_means: Floats,
    index: int,
    estimators: list[BaseEstimator | None] | None,
    on_failure: Callable[[], None],
) -> MechanismFit:
    schema, sample, whole = problem.schema, problem.sample, problem.whole
    variable, varies = schema.variables[index], index in {*problem.varying, *problem.unspanned}
    curve, offsets, curves = None, None, None
    if estimators and problem.stacked and not is_boosting(estimators[0]):
        curve, offsets = fit_correction(
            schema, sample, index, estimators, varies=varies, seed=problem.seed
        )
    elif estimators and index in problem.modelled:  # any other keeps its logged values
        curve, curves = fit_basis(schema, sample, index, estimators, problem.seed)
    if curve is not None:
        merged = Merged.unmerged(sample)  # identical rows in other folds have other predictions
    n_curves = len(curve.names) if curve else 0
    shape, cells_of = regressions(schema, merged.sample, whole, index, varies, offsets, curves)
    cells, varies = cells_of(by_environment=False), varies and variable.width > 0
    # Whatever shifts unseen would otherwise be credited to the actions that it goes with.
    counts, shares = None, np.empty((1, 0))
    if not variable.context:
        counts = (
            whole.action_counts[index] if whole else action_counts(schema, merged.sample, index)
        )
        shares = share_predictors(counts)
    in_model = problem.is_pooled and index in problem.modelled
    in_model |= bool(problem.pooling) if varies else bool(shares.size * variable.width)
    pooled = fit = separate_estimates(cells, None, (lambda: None) if in_model else on_failure)
    posteriors, is_spanned = tuple[Posterior, ...](), index not in problem.unspanned
    if varies or (in_model and shares.size):
        del cells  # or two copies of the rows would be held at once
        cells = cells_of(by_environment=True)
    if in_model:
        causes = np.isin(schema.owners(schema.contexts), schema.with_ancestors([*variable.parents]))
        related = (
            related_of(schema, sample, problem.attributes, index, n_curves) if varies else None
        )
        given = Specification(
            schema,
            index,
            varies,
            problem.is_pooled,
            counts,
            shares,
            context_means * causes,
            related,
            n_curves,
        )
        found = fit_model(given, _with_errors(cells, sample, fit.coefficients), fit.coefficients)
        fit, posteriors = (
            posterior_estimates(family_of(variable), *found),
            tuple(it.posterior for it in found),
        )
        if problem.heeds_outliers and index == schema.outcome:
            is_spanned |= found[0].chance_of_low_outlier > OUTLIER_RISK
        if not all(it.converged for it in found):
            on_failure()
        if not varies:
            is_shrunk = problem.is_pooled & (pooled.typical_noise > NOISE_FREE)
            noise = np.where(is_shrunk, fit.typical_noise, pooled.typical_noise)
            fit = replace(fit, typical_noise=noise, noise=noise + 0 * fit.noise)
    elif varies:
        fit = separate_estimates(cells, pooled, on_failure)
    residuals = (
        residuals_of(cells, fit, sample, merged, index) if cells.is_linear else (np.empty(0), 0.0)
    )
    if variable.width:
        fit = with_open_slopes_settled(cells, fit, is_posterior=in_model and problem.is_pooled)
    result = replace(
        summary_of(problem, index, cells, fit, residuals, varies=varies),
        curve=curve,
        untried=untried_regions(schema, merged.sample, index),
        shape=shape,
        posteriors=posteriors if problem.is_pooled else (),
    )
    if is_spanned:
        return result
    stable = summary_of(problem, index, cells, fit, residuals, varies=False)
    fields = {
        name: getattr(stable, name) for name in ("estimates", "errors", "own_errors", "margin")
    }
    return replace(result, **fields, unspanned=result)


def _with_errors(cells: Cells, sample: Sample, coefficients: Floats) -> Cells:
    """Allow for clusters, whose errors include those of unequal weights, or for those alone."""
    if sample.clusters is None:
        return with_design_effect(cells, coefficients)
    balanced = sample.balanced() is not sample
    return with_cluster_errors(cells, sample.clusters, coefficients, balanced=balanced)
