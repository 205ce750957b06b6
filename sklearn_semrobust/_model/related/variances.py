"""The posterior of the variance components of an intercept that has related terms.

Given the others, a component's log-likelihood in its variance v is near that of n effects which
each have the error variance c: ``(q v / (c + v) - n log(1 + v / c)) / 2``. Three more solutions of
the equations give n, c and q. Each component is moved to its posterior mean in turn, until they
settle. Draws from these separate posteriors are then weighted by the exact joint one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..._state import Floats, Ints
from ..importance import sobol_points
from ..terms import WIDE
from ..variances import GROUP_STEPS, departure_density

# The half-Cauchy's density in log(S / scale), and that of a needless term, 150 times smaller.
SLAB, SPIKE = 1 / np.cosh(GROUP_STEPS), 1 / np.cosh(GROUP_STEPS + 5)
# Below this, a precision would swamp those of the rows in rounding.
SMALLEST = 2e-5
# In posterior standard deviations of a logarithm: where it is tried, and when it has settled.
PROBES, SETTLED = np.array([-1.5, 1.0, 2.2]), 0.3
GRID = np.sinh(np.linspace(-3.6, 3.6, 73)) / 2
ERRORS = np.exp(np.arange(-9, 9.1, 0.5))[:, None]
# Components inform each other, so each is known less well than it is given the others.
TEMPER = 0.7


@dataclass(frozen=True)
class Priors:
    """Each component's `group`, and each group's `scales`, and `chances` of being needed."""

    group: Ints
    scales: Floats
    chances: Floats

    def log_density(self, logs: Floats, groups: Sequence[int]) -> Floats:
        """Of the logarithms of the components of some groups, with each S integrated out."""
        total = np.zeros(len(logs))
        for group in groups:
            own = logs[:, self.group == group]
            given = departure_density((own - np.log(self.scales[group]))[..., None] - GROUP_STEPS)
            density = given.prod(axis=1) @ (SPIKE + self.chances[group] * (SLAB - SPIKE))
            total += np.log(density + 1e-300) - np.exp(2 * own).sum(axis=1) / WIDE.scale**2 / 2
        return total


class Search:
    """The `logs` of the components' standard deviations, and the `widths` of their posteriors."""

    def __init__(self, priors: Priors, deviations: Floats) -> None:
        self.priors, self.logs = priors, np.log(deviations.clip(SMALLEST))
        self.widths, self.damping = np.ones((2, len(deviations)))
        self.last_steps = np.zeros(len(deviations))
        self.grids, self.profiles = np.zeros((2, len(deviations), len(GRID)))
        self.is_settled = False

    def sweep(self, log_likelihood: Callable[[Floats], float]) -> None:
        moves = np.zeros(len(self.logs))
        for at, (start, width) in enumerate(zip(self.logs.copy(), self.widths, strict=True)):
            probes = np.r_[0, PROBES * max(width, 0.1)]
            # Near zero the likelihood is flat, and says little of where the prior has its slab.
            slab = np.log(self.priors.scales[self.priors.group[at]]) + 1 - start
            if self.priors.chances[self.priors.group[at]] < 1 and slab > probes[-1] + 1 > 2:
                probes = np.r_[probes, slab]
            found = np.array([log_likelihood(np.exp(it)) for it in self._with(at, start + probes)])
            grid = self.grids[at] = np.maximum(start + width * GRID, np.log(SMALLEST) + GRID / 100)
            self.profiles[at] = _profile(probes, found, grid - start)
            weights = self._weights(at, 1.0)
            step = min(np.log(weights @ np.exp(grid)) - start, 1.5 * probes[-1])
            # A posterior with two modes can send its mean to and fro, so a turn halves the steps.
            turned = step * self.last_steps[at] < 0
            self.damping[at] = self.damping[at] / 2 if turned else min(self.damping[at] * 1.3, 1)
            self.logs[at], self.last_steps[at] = start + self.damping[at] * step, step
            spread = np.sqrt(weights @ (grid - weights @ grid) ** 2)
            moves[at] = abs(self.logs[at] - start) / max(spread, 0.02)
            self.widths[at] = np.clip(max(spread, abs(self.logs[at] - start) / 3), width / 6, 1.3)
        self.is_settled = bool(moves.max() < SETTLED)

    def draws(self, log2_count: int) -> tuple[Floats, Floats]:
        """Standard deviations, and the logarithm of their prior density over their proposal's."""
        points = sobol_points(len(self.logs))[: 2**log2_count]
        logs, proposal = np.zeros(points.shape), np.zeros(len(points))
        for at, grid in enumerate(self.grids):
            weights = self._weights(at, TEMPER)
            logs[:, at] = np.interp(points[:, at], weights.cumsum() - weights / 2, grid)
            density = np.log(weights / np.gradient(grid) + 1e-300)
            proposal += np.interp(logs[:, at], grid, density)
        groups = range(len(self.priors.scales))
        return np.exp(logs), self.priors.log_density(logs, groups) - proposal

    def _with(self, at: int, values: Floats) -> Floats:
        return np.where(np.arange(len(self.logs)) == at, values[:, None], self.logs)

    def _weights(self, at: int, power: float) -> Floats:
        grid = self.grids[at]
        prior = self.priors.log_density(self._with(at, grid), [self.priors.group[at]])
        return softmax(power * self.profiles[at] + prior + np.log(np.gradient(grid)))


def _profile(probes: Floats, found: Floats, steps: Floats) -> Floats:
    """The log-likelihood at these `steps` from the present logarithm, by weighted least squares."""

    def bases(steps: Floats, errors: Floats) -> Floats:
        variances = np.exp(2 * steps)
        gains = variances / (errors + variances) - 1 / (errors + 1)
        return np.array([gains, -np.log((errors + variances) / (errors + 1))])

    found = np.maximum(found, found.max() - 1e9)
    weights = 1 / np.sqrt(1 + found.max() - found)
    (gain, loss), target = bases(probes, ERRORS) * weights, (found - found[0]) * weights
    rest = gain - loss * ((gain * loss).sum(axis=1) / (loss**2).sum(axis=1))[:, None]
    squares = (rest @ target / ((rest**2).sum(axis=1) + 1e-300)).clip(0)[:, None]
    counts = ((loss * (target - squares * gain)).sum(axis=1) / (loss**2).sum(axis=1)).clip(0)
    best = ((squares * gain + counts[:, None] * loss - target) ** 2).sum(axis=1).argmin()
    return np.array([squares[best, 0], counts[best]]) @ bases(steps, ERRORS[best])
