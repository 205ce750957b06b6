"""Fitting the model of one mechanism: effects and variances in turn, until they agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._families import family_of
from .._numerics.regression.cells import Cells, apply
from .._numerics.regression.newton import newton
from .._state import Floats, Likelihood, Posterior, Schema, Term, Variable
from .effects import ByEffect, Effects, diagonal_matrices, solve_effects
from .likelihood.noise import Noise
from .likelihood.skewness import mean_differences, skew_variances
from .outliers import find_outliers
from .predictors import size_predictor
from .terms import (
    SHARES,
    SIZE,
    WIDE,
    basic_terms,
    coefficient_units,
    context_terms,
    predictor_term,
)
from .variances import Components, variance_posterior

# In the logarithm of a standard deviation, and in coded coefficients.
VARIANCE_TOLERANCE, NEWTON_TOLERANCE = 0.02, 1e-3
MOST_ROUNDS = 200
# A component rises to its place in one step, but falls slowly while its effects are confounded.
FIRST_DEVIATION = 0.05
# A pass over the rows costs more than a round, so each of Newton's steps is followed by a few.
ROUNDS_PER_PASS = 3
NOISE_PASSES = 2
# From so many on, a round costs far more than one without the environments.
MANY_COEFFICIENTS = 25
# The variance of a predictor beyond which an expansion in it is of no use.
MOST_VARIANCE = 4.0


@dataclass(frozen=True)
class Specification:
    """What a mechanism's terms are made of.

    `counts` are those of the rows by environment and action, if the cells' weights may be other
    than that, and `shares` the predictors that they give. `context_means` has each environment's
    centred features of all contexts, and zeros for those that do not shift or lead elsewhere.
    """

    schema: Schema
    index: int
    varies: bool
    shrinks: bool
    counts: Floats | None
    shares: Floats
    context_means: Floats


@dataclass(frozen=True)
class ModelFit:
    """The `posterior` and its `effects`, and those of the `cells` once outliers are allowed for."""

    posterior: Posterior
    effects: Effects
    cells: Effects
    covariance: Floats
    chance_of_low_outlier: float
    converged: bool


class Model:
    """The terms, and their variance components as they stand."""

    def __init__(self, terms: Sequence[Term], shape: tuple[int, int]) -> None:
        self.terms, self.components = tuple(terms), Components(terms, *shape)
        self.deviations = np.minimum(self.components.start, FIRST_DEVIATION)
        self.converged = not len(self.deviations)
        self.last_step, self.damping = 0 * self.deviations, np.ones(len(self.deviations))

    def solve(
        self, likelihood: Likelihood, outliers: tuple[Floats, Floats] | None = None
    ) -> Effects:
        variances = self.components.variances(self.deviations)
        if outliers is not None:
            variances = ByEffect(
                *variances[:2], variances[2] + outliers[0], variances[3] + outliers[1]
            )
        return solve_effects(likelihood, self.components.predictors, variances)

    def fit(self, likelihood: Likelihood, rounds: int | None = None) -> Effects:
        """Move each component toward its `plug_in` value, by less where that oscillates."""
        for _ in range(rounds or MOST_ROUNDS):
            effects = self.solve(likelihood)
            if not len(self.deviations):
                break
            found = variance_posterior(self.components, self.deviations, effects)
            step = np.log(found.plug_in() / self.deviations)
            # A component matters only as far as its effects are not shrunk away.
            relevance = np.sqrt(np.minimum((1 - found.shrinkage) * np.exp(2 * step.clip(0)), 1))
            self.converged = bool((relevance * np.abs(step)).max() < VARIANCE_TOLERANCE)
            if self.converged:
                break
            overshot = step * self.last_step < -0.3 * self.last_step**2
            self.damping = np.where(overshot, self.damping / 2, np.minimum(self.damping * 1.3, 1))
            self.deviations, self.last_step = self.deviations * np.exp(self.damping * step), step
        return effects

    def result(
        self,
        likelihood: Likelihood,
        effects: Effects,
        refit: Callable[[tuple[Floats, Floats]], tuple[Likelihood, Effects]] | None = None,
        loudness: Floats | None = None,
    ) -> ModelFit:
        """`refit` gives the likelihood and the effects of each cell, given the outliers."""
        mean, shape = effects.theta[:, : self.components.size], effects.mean.shape
        posterior = Posterior(self.terms, likelihood, self.deviations, mean)
        if not posterior.varies:
            return ModelFit(posterior, effects, effects, effects.covariance, 0.0, self.converged)
        posterior = replace(
            posterior, loudness=np.ones(shape[:2]) if loudness is None else loudness
        )
        added, spread, chance = find_outliers(posterior, effects.scores[2:], effects.curvatures[2:])
        own, cells = refit(added) if refit else (likelihood, self.solve(likelihood, added))
        covariance = cells.covariance + diagonal_matrices(spread)
        return ModelFit(
            replace(posterior, own=own), effects, cells, covariance, chance, self.converged
        )


def fit_model(given: Specification, cells: Cells, start: Floats) -> tuple[ModelFit, ...]:
    """The coefficients' fit, and then that of any noise scale. `start` is a fit to all the rows."""
    variable = given.schema.variables[given.index]
    if cells.is_linear:
        fit, *scales = _fit_linear(given, cells, start)
    else:
        fit, scales = _fit_nonlinear(given, cells, start), []
    posterior, (n_actions, size) = fit.posterior, fit.posterior.mean.shape
    error = np.zeros((n_actions * size,) * 2)
    if cells.cluster_errors is not None:
        error += np.tile(np.diag(cells.cluster_errors.common), (n_actions, n_actions))
    if cells.is_linear and not variable.context:
        error += np.diag(skew_variances(cells, fit.effects.mean).ravel())
    mean = posterior.mean
    if cells.shape == (1, 1) and not _is_constant(variable):
        mean = start[0]  # there is nothing to pool
    elif posterior.varies and not cells.is_linear:
        mean = mean + mean_differences(cells, mean, fit.effects)
    return replace(fit, posterior=replace(posterior, mean=mean, common_error=error)), *scales


def _model(given: Specification, cells: Cells, likelihood: Likelihood) -> Model:
    schema, units = given.schema, coefficient_units(given.schema, given.index)
    terms = basic_terms(units, cells.shape, varies=given.varies, shrinks=given.shrinks)
    if given.varies and given.context_means.any():
        within = Model(terms, cells.shape).solve(likelihood).theta.mean(axis=0).reshape(units.shape)
        parents = schema.owners(schema.variables[given.index].parents)
        contexts = schema.owners(schema.contexts)
        slopes = np.zeros((len(contexts), len(units)))
        slopes[np.isin(contexts, parents)] = within[:, 1:].T[np.isin(parents, contexts)]
        slopes *= np.ptp(given.context_means, axis=0)[:, None] > 0
        terms += context_terms(given.context_means, slopes, units)
    if (
        given.varies
        and (sizes := size_predictor(cells.counts if given.counts is None else given.counts)).any()
    ):
        terms.append(predictor_term("size", sizes[:, None], units, SIZE))
    if given.shares.size:
        told = cells.counts.sum(axis=1, keepdims=True) > 0
        shares = told * (given.shares - given.varies * given.shares[told[:, 0]].mean(axis=0))
        terms.append(predictor_term("shares", shares, units, SHARES))
    model = Model(terms, cells.shape)
    if given.varies and units.size > MANY_COEFFICIENTS:
        # The actions' components settle slowly, and need no environments to do so.
        pooled = Model([it for it in terms if it.name == "mean"], (1, cells.shape[1]))
        sums = (
            it.sum(axis=0, keepdims=True) for it in (likelihood.precision, likelihood.information)
        )
        pooled.fit(Likelihood(*sums))
        model.deviations[: len(pooled.deviations)] = pooled.deviations
    return model


def _fit_linear(given: Specification, cells: Cells, start: Floats) -> list[ModelFit]:
    noise = Noise(cells, start)
    likelihood = noise.likelihood(varies=given.varies)
    # Without noise there is nothing to shrink, though the likelihood has a floor on its errors.
    model = _model(replace(given, shrinks=given.shrinks and not noise.is_absent), cells, likelihood)
    for _ in range(NOISE_PASSES):
        noise.update(model.fit(likelihood, ROUNDS_PER_PASS), likelihood.precision)
        likelihood = noise.likelihood(varies=given.varies)
    effects = model.fit(likelihood)
    noise.update(effects, likelihood.precision)

    def refit(outliers: tuple[Floats, Floats]) -> tuple[Likelihood, Effects]:
        own = likelihood if (noise.quietness == 1).all() else noise.likelihood(noise.quietness)
        return own, model.solve(own, outliers)

    fit = model.result(likelihood, effects, refit, noise.loudness)
    if noise.is_absent or not (of_scales := noise.scale_likelihood()).precision.any():
        return [fit]
    terms = basic_terms(np.ones((1, 1)), cells.shape, varies=given.varies, shrinks=given.shrinks)
    scales = Model(terms, cells.shape)
    found = scales.result(of_scales, scales.fit(of_scales))
    if cells.shape == (1, 1):
        found = replace(found, posterior=replace(found.posterior, mean=noise.scales))
    return [fit, found]


def _fit_nonlinear(given: Specification, cells: Cells, start: Floats) -> ModelFit:
    """By Newton's method, which expands the likelihood about the posterior mean."""
    # From a separated fit, where the likelihood is flat, it would overshoot.
    start = start / np.maximum(np.abs(start).max(axis=-1, keepdims=True) / WIDE.scale, 1)
    start = np.broadcast_to(start, (*cells.shape, start.shape[-1]))
    variable, offsets, failures = given.schema.variables[given.index], 0 * start, list[bool]()
    unseen = _unseen_events(variable, cells)

    def expanded(coefficients: Floats) -> Likelihood:
        precision, information = cells.normal_equations_at(coefficients + offsets)
        information = information + unseen - apply(precision, offsets)
        return Likelihood(precision, information, cells.shared_error)

    def settled(
        first: Floats, solve: Callable[[Likelihood], Effects]
    ) -> tuple[Likelihood, Effects]:
        last: list[tuple[Likelihood, Effects]] = []

        def improved(coefficients: Floats) -> Floats:
            nonlocal offsets
            effects = solve(likelihood := expanded(coefficients))
            last[:] = [(likelihood, effects)]
            if not variable.context:
                offsets = (offsets + _offsets_to_mean(variable, cells, effects, offsets)) / 2
            return effects.mean

        newton(first, improved, NEWTON_TOLERANCE, lambda: failures.append(True))
        return last[0]

    model = _model(given, cells, expanded(start))
    likelihood, effects = settled(start, lambda it: model.fit(it, ROUNDS_PER_PASS))
    effects = effects if model.converged else model.fit(likelihood)
    fit = model.result(
        likelihood,
        effects,
        lambda outliers: settled(effects.mean, lambda it: model.solve(it, outliers)),
    )
    return replace(fit, converged=fit.converged and not failures)


def _is_constant(variable: Variable) -> bool:
    return variable.discrete and variable.feature_means in ((0,), (1,))


def _unseen_events(variable: Variable, cells: Cells) -> Floats | float:
    """For a 0/1 reward that is all one or the other, the score of one more round in each action.

    Its chance is then Laplace's, ``1 / (n + 2)``. The likelihood alone has its mode at infinite
    log-odds, about which no interval holds.
    """
    if not _is_constant(variable):
        return 0.0
    chance = (1 - 2 * variable.feature_means[0]) / (cells.counts.sum(axis=0)[:, None] + 2)
    gram = cells.normal_equations[0]
    return cells.with_design_effects(gram, chance * gram[..., 0])[1]


def _offsets_to_mean(variable: Variable, cells: Cells, effects: Effects, last: Floats) -> Floats:
    """``Var(x' beta) * m'' / (2 m')``, where m is the inverse link, as a line in x.

    The score is then the posterior mean of the score, to first order, as in a variational fit.
    At the mode instead, a rare event's chance would be forecast too high.
    """
    (n_terms, n_outputs), offsets = (cells.design.shape[1], cells.target.shape[1]), 0 * last
    gram = cells.normal_equations[0] / np.maximum(cells.counts, 1e-300)[..., None, None]
    covariance = effects.covariance.reshape(*cells.shape, n_outputs, n_terms, n_outputs, n_terms)
    variance = np.einsum("eaoioj,eaij->eao", covariance, gram)
    predictor = np.moveaxis((effects.mean + last)[..., ::n_terms], -1, 0)
    variance, skew = MOST_VARIANCE * np.tanh(variance / MOST_VARIANCE), family_of(variable).skew
    if n_outputs == 1:  # the chord, over a unit of the predictor to each side
        chord = (skew(predictor + 1) - skew(predictor - 1))[0] / 2
        offsets = variance * chord[..., None] * (effects.mean + last)
    offsets[..., ::n_terms] = variance * np.moveaxis(skew(predictor), 0, -1)
    return offsets
