"""Fitting the model of one mechanism: effects and variances in turn, until they agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.regression.cells import Cells
from .._numerics.regression.newton import newton
from .._state import Floats, Likelihood, Posterior, Related, Term
from .effects import ByEffect, Effects, diagonal_matrices, solve_effects
from .likelihood.expansion import Expansion, is_constant
from .likelihood.noise import Noise
from .likelihood.skewness import mean_differences, skew_variances
from .outliers import find_outliers
from .related.fitting import RelatedFit
from .specification import Specification
from .terms import (
    WIDE,
    basic_terms,
)
from .variances import Components, variance_posterior

# In the logarithm of a standard deviation, and in coded coefficients.
VARIANCE_TOLERANCE, NEWTON_TOLERANCE = 0.02, 1e-3
MOST_ROUNDS, MOST_SWEEPS = 200, 20
# A pass over the rows costs more than a round, so each of Newton's steps is followed by a few.
ROUNDS_PER_PASS = 3
NOISE_PASSES = 2
# From so many on, a round costs far more than one without the environments.
MANY_COEFFICIENTS = 25


@dataclass(frozen=True)
class ModelFit:
    """The `posterior` and its `effects`, and those of the `cells` once outliers are allowed for.

    The cells' `covariance` includes that of being an outlier or not.
    """

    posterior: Posterior
    effects: Effects
    cells: Effects
    covariance: Floats
    chance_of_low_outlier: float
    converged: bool


class Model:
    """The terms, and their variance components as they stand."""

    def __init__(self, terms: Sequence[Term], shape: tuple[int, ...]) -> None:
        self.terms, self.components = tuple(terms), Components(terms, *shape)
        self.deviations, self.is_free = self.components.first, np.ones(len(self.components.group))
        self.related: Related | None = None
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
        offsets = self.related.offsets if self.related else 0.0
        return solve_effects(likelihood, self.components.predictors, variances, offsets)

    def fit(self, likelihood: Likelihood, rounds: int | None = None) -> Effects:
        """Move each component toward its `plug_in` value, by less where that oscillates."""
        for _ in range(rounds or MOST_ROUNDS):
            effects = self.solve(likelihood)
            if not len(self.deviations):
                break
            found = variance_posterior(
                self.components, self.deviations, effects, is_expanded=likelihood.is_expanded
            )
            step = self.is_free * np.log(found.plug_in() / self.deviations)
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
        if self.related is not None:
            told = likelihood.precision.any(axis=(1, 2, 3))
            mean = mean + np.asarray(self.related.offsets)[told].mean(axis=0)
        posterior = Posterior(self.terms, likelihood, self.deviations, mean, related=self.related)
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


class RelatedModel(Model):
    """Each intercept is regressed on all its terms at once, and the slopes are fitted in turn."""

    def __init__(self, terms: Sequence[Term], shape: tuple[int, ...], related: Related) -> None:
        super().__init__(terms, shape)
        self.intercepts = RelatedFit(related, self.components, terms[0].coefficients.tolist())

    def solve(
        self, likelihood: Likelihood, outliers: tuple[Floats, Floats] | None = None
    ) -> Effects:
        effects = super().solve(likelihood, outliers)
        errors = diagonal_matrices(self.intercepts.errors + 0 * effects.mean)
        return replace(effects, centre_covariance=effects.centre_covariance + errors)

    def fit(self, likelihood: Likelihood, rounds: int | None = None) -> Effects:
        if self.related is None:
            super().fit(likelihood, ROUNDS_PER_PASS)
        for _ in range(1 if rounds else MOST_SWEEPS):
            effects = self.solve(likelihood)
            self.is_free[self.intercepts.update(likelihood, effects, self.deviations)] = 0
            self.related = self.intercepts.related
            effects = super().fit(likelihood, rounds)
            if self.intercepts.is_settled:
                break
        self.converged &= self.intercepts.is_settled
        return effects


def fit_model(given: Specification, cells: Cells, start: Floats) -> tuple[ModelFit, ...]:
    """The coefficients' fit, and then that of any noise scale. `start` is a fit to all the rows."""
    variable = given.schema.variables[given.index]
    if cells.is_linear:
        fit, *scales = _fit_linear(given, cells, start)
    else:
        fit, scales = _fit_nonlinear(given, cells, start), []
    posterior = fit.posterior
    if cells.cluster_errors is not None:
        posterior = replace(posterior, cluster_error=cells.cluster_errors.common)
    if cells.is_linear and not variable.context:
        posterior = replace(posterior, skew_error=skew_variances(cells, fit.effects.mean))
    mean = posterior.mean
    if cells.shape == (1, 1) and not is_constant(variable):
        mean = start[0]  # there is nothing to pool
    elif posterior.varies and not cells.is_linear and given.related is None:
        mean = mean + mean_differences(cells, mean, fit.effects)
    return replace(fit, posterior=replace(posterior, mean=mean)), *scales


def _model(given: Specification, cells: Cells, likelihood: Likelihood) -> Model:
    terms = given.terms(likelihood, cells.counts)
    shape = likelihood.information.shape
    model = RelatedModel(terms, shape, given.related) if given.related else Model(terms, shape)
    if given.varies and model.components.size > MANY_COEFFICIENTS:
        # The actions' components settle slowly, and need no environments to do so.
        pooled = Model([it for it in terms if it.name == "mean"], (1, *shape[1:]))
        sums = (
            it.sum(axis=0, keepdims=True) for it in (likelihood.precision, likelihood.information)
        )
        pooled.fit(Likelihood(next(sums), next(sums), is_expanded=likelihood.is_expanded))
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
    scales = Model(terms, (*cells.shape, 1))
    found = scales.result(of_scales, scales.fit(of_scales))
    if cells.shape == (1, 1):
        found = replace(found, posterior=replace(found.posterior, mean=noise.scales))
    return [fit, found]


def _fit_nonlinear(given: Specification, cells: Cells, start: Floats) -> ModelFit:
    """By Newton's method, which expands the likelihood about the posterior mean."""
    # From a separated fit, where the likelihood is flat, it would overshoot.
    start = start / np.maximum(np.abs(start).max(axis=-1, keepdims=True) / WIDE.scale, 1)
    start = np.broadcast_to(start, (*cells.shape, start.shape[-1]))
    expansion, failures = Expansion(given.schema.variables[given.index], cells, start), list[bool]()

    def settled(
        first: Floats, solve: Callable[[Likelihood], Effects]
    ) -> tuple[Likelihood, Effects]:
        last: list[tuple[Likelihood, Effects]] = []

        def improved(coefficients: Floats) -> Floats:
            effects = solve(likelihood := expansion.at(coefficients))
            last[:] = [(likelihood, effects)]
            expansion.update(effects)
            return effects.mean

        newton(first, improved, NEWTON_TOLERANCE, lambda: failures.append(True))
        return last[0]

    model = _model(given, cells, expansion.at(start))
    likelihood, effects = settled(start, lambda it: model.fit(it, ROUNDS_PER_PASS))
    effects = effects if model.converged else model.fit(likelihood)
    fit = model.result(
        likelihood,
        effects,
        lambda outliers: settled(effects.mean, lambda it: model.solve(it, outliers)),
    )
    return replace(fit, converged=fit.converged and not failures)
