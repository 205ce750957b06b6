"""Residuals that have mean zero in every environment if a mechanism does not shift."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from .._families.multinomial import Multinomial
from .._numerics.regression.newton import descend
from .._numerics.regression.projection import Projection
from .._numerics.rows.weights import weighted_quantiles
from .._state import Floats
from .table import Table

# In units of the variable's standard deviation. Anything smaller is rounding.
NOISE_FLOOR = 1e-7
# The basis is trusted to follow a curve to within this share of its departure from a line.
CURVE_TOLERANCE = 0.01
MOST_LEVERAGE = 0.99
MAX_CLIPPINGS = 8


@dataclass(frozen=True)
class Residuals:
    """Responses by rows, orthogonal to the basis, with their moments under the null hypothesis.

    The responses share the working `variance` at each point, which weights `projection`.
    `third_moments` broadcasts to responses by points. `trust` is the share of a statistic that
    cannot be put down to the error of the basis.
    """

    values: Floats
    variance: Floats
    third_moments: Floats
    projection: Projection
    exact_variance: bool
    trust: float = 1.0


def continuous_residuals(
    table: Table, projection: Projection, linear: Projection
) -> Residuals | None:
    """Responses for location, scale and two aspects of shape; None if there is no noise."""

    def residual_of(values: Floats) -> Floats:
        return values - table.by_row(projection.fit(table.by_point(values)))

    residual = residual_of(table.target)
    if table.mean(residual**2) < 1e-6:  # the normal equations lose half of the digits
        residual = residual_of(residual)
    free_rows = table.weights.sum() - projection.rank
    if table.mean(residual**2) < NOISE_FLOOR**2 or free_rows < 1:
        return None
    # With little noise and many rows, the splines' own error would show up as a shift.
    curve = table.target - residual - table.by_row(linear.fit(table.by_point(table.target)))
    trust = 1 / (1 + CURVE_TOLERANCE**2 * table.mean(curve**2) / table.mean(residual**2))
    for _ in range(MAX_CLIPPINGS):
        # A wild value, such as a code for "unknown", would bend the fit and drown every shift.
        size = np.abs(residual)
        if table.mean(size > size.max() / 9.9) > 0.02:  # the quantile is too high to matter
            break
        limit = 5 * weighted_quantiles(size, table.weights, np.array([0.99]))[0]
        if limit < NOISE_FLOOR**1.5 or size.max() < 2 * limit:
            break
        residual = residual_of(np.clip(residual, -limit, limit))
    responses = _bounded_responses(table, residual / _noise_scale(table, projection, residual))
    responses -= table.by_row(projection.fit(table.by_point(responses).T).T)
    for position, values in enumerate(responses):
        # Uncorrelated responses give nearly independent p-values.
        for earlier in responses[:position]:
            values -= earlier * (table.weights @ (values * earlier)) / free_rows
        spread = np.sqrt(table.weights @ values**2 / free_rows)
        values *= 1 / spread if spread > NOISE_FLOOR else 0.0
    third = np.array([[table.mean(values * values * values)] for values in responses])
    variance = np.ones(table.n_points)
    return Residuals(responses, variance, third, projection, exact_variance=False, trust=trust)


def _bounded_responses(table: Table, standard: Floats) -> Floats:
    """Bounded, so that heavy tails do no harm; smooth, so that the basis can follow their means."""
    standard = standard / (np.sqrt(np.pi / 2) * table.mean(np.abs(standard)))
    scale = np.sqrt(np.tanh(standard / 3) ** 2 + 0.01)
    return np.array([np.tanh(standard / 4), scale, np.sin(2 * standard), np.cos(2 * standard)])


def _noise_scale(table: Table, projection: Projection, residual: Floats) -> Floats:
    """Each row's noise scale up to a factor, shrunk to a constant as far as the data allow."""
    leverage = table.by_row(np.minimum(projection.leverage, MOST_LEVERAGE))
    size = np.abs(residual) / np.sqrt(1 - leverage)
    logs = np.log(size + 0.1 * table.mean(size))
    logs -= table.mean(logs)
    fitted = table.by_row(projection.fit(table.by_point(logs)))
    by_chance = table.mean((logs - fitted) ** 2 * leverage / (1 - leverage))
    shrinkage = max(1 - by_chance / max(table.mean(fitted**2), NOISE_FLOOR), 0.0)
    # A row must not set its own scale.
    return np.exp(shrinkage * (fitted - leverage * logs))


def level_residuals(table: Table, projection: Projection, level: float) -> Residuals:
    """The residual of one level's indicator, from a logistic regression on the basis."""
    indicator = (table.target == level).astype(float)
    trials, events = table.by_point(1.0), table.by_point(indicator)
    chance = _penalised_chances(projection, trials, events)
    variance = chance * (1 - chance)
    weighted = Projection(projection.design, trials * variance)
    # One step without the penalty, so that its bias is not taken for a shift.
    fitted = chance + variance * weighted.fit(events - trials * chance)
    residual = indicator - table.by_row(fitted)
    third = variance * (1 - 2 * chance)
    return Residuals(residual[None], variance, third[None], weighted, exact_variance=True)


def _penalised_chances(projection: Projection, trials: Floats, events: Floats) -> Floats:
    """Logistic regression with a standard normal prior on each orthonormal function."""
    design, basis = projection.design, projection.whitener * np.sqrt(trials.sum())
    offset = logit(events.sum() / trials.sum())

    log_odds = np.full(len(trials), offset)

    def move_to(coefficients: Floats) -> float:
        log_odds[:] = offset + (design.times(basis @ coefficients) if coefficients.any() else 0)
        misfit = trials @ np.logaddexp(0, log_odds) - events @ log_odds
        return float(misfit + coefficients @ coefficients / 2)

    def step_from(coefficients: Floats) -> tuple[Floats, float]:
        (chance,), (variance,) = Multinomial.curvature(log_odds[None])
        gradient = basis.T @ design.transposed_times(events - trials * chance) - coefficients
        identity = np.eye(len(gradient))
        if coefficients.any():
            curvature = basis.T @ design.gram(trials * variance) @ basis
        else:  # the chance is constant, so the functions are still orthogonal
            curvature = trials @ variance * identity
        step = np.linalg.solve(curvature + identity, gradient)
        return step, float(gradient @ step)

    # To within the sampling error, since the caller takes one more step.
    descend(np.zeros(projection.rank), move_to, step_from, tolerance=1)
    return np.clip(expit(log_odds), 1e-9, 1 - 1e-9)
