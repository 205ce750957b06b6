"""A mechanism's estimates in the form that the sets read."""

import numpy as np

from .._families.terms import recentring
from .._numerics.regression.cells import Cells
from .._state import Floats, MechanismFit
from .estimates import CellEstimates, standard_errors
from .problem import FitProblem
from .residuals import NOISE_FREE


def summary_of(
    problem: FitProblem,
    index: int,
    cells: Cells,
    fit: CellEstimates,
    residuals: tuple[Floats, float],
    *,
    varies: bool,
) -> MechanismFit:
    """The estimates about the mechanism's `center`, each with its noise scale as a last term."""
    schema, center, n_terms = problem.schema, problem.centers[index], cells.design.shape[1]
    center = np.pad(center, (0, n_terms - 1 - len(center)))  # a curve is measured from zero
    variable, recentre = schema.variables[index], recentring(schema, index, center)

    def with_noise(terms: Floats, noise: Floats) -> Floats:
        terms = terms.reshape(*noise.shape, variable.width, n_terms)
        column = np.broadcast_to(noise[..., None, None], (*terms.shape[:-1], 1))
        return np.concatenate([terms, column], axis=-1)

    def errors_of(covariance: Floats) -> Floats:
        return with_noise(standard_errors(recentre @ covariance @ recentre.T), fit.noise_error)

    typical = with_noise(fit.typical @ recentre.T, fit.typical_noise)
    estimates, errors, own_errors = typical[None], 0 * typical[None], 0 * typical[None]
    if varies:
        estimates, informed = with_noise(fit.coefficients @ recentre.T, fit.noise), cells.counts > 0
        estimates[~(informed.any(axis=1) if problem.pooling else informed)] = np.nan
        # Where no environment gives a noise scale, the pooled one stands in for all.
        estimates = np.where(np.isnan(estimates).all(axis=0), typical, estimates)
        errors, own_errors = map(
            errors_of, (fit.covariance, fit.own_covariance + fit.action_covariance)
        )
        if problem.pooling is None:
            inside = np.clip(typical, np.nanmin(estimates, axis=0), np.nanmax(estimates, axis=0))
            is_everywhere = np.asarray(informed[cells.counts.sum(axis=1) > 0].all(axis=0))
            typical = np.where(is_everywhere[:, None, None], inside, typical)
    if variable.gap is not None:
        # A missing value keeps its place in the nominal SEM, and moves unseen in any other.
        gaps, (level, *slopes, noise) = problem.sample.codes[:, variable.gap] == 1, typical[0, 0]
        features = schema.features(problem.sample.codes[gaps], variable.parents)
        expected = level + (features - center[: features.shape[1]]) @ slopes[: features.shape[1]]
        residuals[0][gaps] = -expected / (noise if noise > NOISE_FREE else np.inf)
    margin = fit.margin(recentre, n_terms, varies=varies, shrinks=problem.is_pooled)
    margin = with_noise(margin, np.zeros(cells.shape[1]))
    return MechanismFit(center, typical, estimates, errors, margin, *residuals, own_errors)
