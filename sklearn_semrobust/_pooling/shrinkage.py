"""Drawing the actions' coefficients toward what they share, for the box and the hull.

These sets hold no error of estimation, so a learner would take each action's luck for a gain. Each
term keeps its differences between the actions only as far as they stand above chance.

With `pooling="partial"`, every child of the action gets these steps, whether or not it shifts.
Bounds that are fitted for `method="two-stage"` go without them.

- Each term's variance between the actions is estimated from the scores of a pooled fit, and
  discounted for chance at a family-wise level of 0.001. The terms that fail alone are tried
  together. The actions are shrunk by that variance. Noise then gives no differences at all, and
  clear ones stay as they are. Many weak ones are partly lost; the ellipsoid keeps more of them.
- An action far outside that spread keeps its own coefficient. One good arm among many must not be
  shrunk away.
- Two actions keep the difference of their intercepts. One difference cannot be told from its own
  error.
- With `n` actions, more than three, each intercept widens by its posterior standard deviation times
  the normal quantile of `1 - 1 / (n - 1)`. The best of many is too high by about that much.
- The intercept of an action with under a quarter of the best-known one's data widens as far as it
  was shrunk. Less data must never make an action look safer.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._numerics.regression.cells import Cells
from .._numerics.regression.newton import newton
from .._state import Bools, Floats
from .crossed import Effects, Posterior, solve_table
from .links import SHARE_LINK_SD
from .variances import PRIOR_SD

POOLED, FREE = 1e-10, PRIOR_SD**2
# The chance of keeping some difference where there is none. A learner would make much of it.
LEVEL = 0.001
# A term whose differences have this many times the variance of their errors is left as it is.
CLEAR_RATIO = 50.0
# Below a quarter of the best-known action's data, shrinking could hide that an action is bad.
SCARCE_ERROR, SCARCE_MARGIN = 2.0, 2.0


@dataclass(frozen=True)
class Shrunk:
    """Without a `posterior`, every difference is clear. The margins are by action and coefficient.

    `luck` is how far the luckiest action may be too high, and `scarcity` what a rare one may hide.
    """

    posterior: Posterior | None
    precision: Floats
    luck: Floats
    scarcity: Floats


def shrink(
    cells: Cells,
    links: Floats,
    variances: tuple[Floats, Floats],
    moments: tuple[Floats, Floats] | None,
) -> Shrunk:
    """`variances` are those of the environments' and the cells' effects.

    `moments` are those of a linear mechanism, and None stands for any other.
    """
    n_actions, size = cells.shape[1], links.shape[1]
    solve = _solver(cells, links, variances, moments)
    intercepts = np.arange(size) % cells.design.shape[1] == 0
    # One difference cannot be told from its own error, so shrinking it would only bias it.
    free = np.tile(intercepts & (n_actions == 2), (n_actions, 1))
    pooled = solve(np.where(free, FREE, POOLED))[0]
    error = 1 / np.sqrt(np.maximum(pooled.information.action, 1 / FREE))
    spread = _spreads(pooled, free, rare=moments is None)
    result, precision = solve(spread)
    surprise = (result.effects.action / spread) ** 2 / np.maximum(result.information.action, 1e-3)
    cutoff = ndtri(LEVEL / 2 / free.size) ** 2
    outliers = surprise > cutoff * (1 + _kurtosis(1 / error**2, moments is None)) ** 2
    if (outliers := outliers & (spread < FREE)).any():
        free |= outliers
        spread = _spreads(solve(np.where(free, FREE, POOLED))[0], free, rare=moments is None)
        result, precision = solve(spread)
    kept, error = spread / (spread + error**2), error * intercepts * (n_actions > 2)
    luck = max(ndtri(1 - 1 / max(n_actions - 1, 2)), 0) * error * np.sqrt(kept)
    excess = np.maximum(error - SCARCE_ERROR * error.min(axis=0), 0)
    scarcity = SCARCE_MARGIN * excess * (1 - kept) * (spread < FREE)
    return Shrunk(result if (spread < FREE).any() else None, precision, luck, scarcity)


def _solver(
    cells: Cells,
    links: Floats,
    variances: tuple[Floats, Floats],
    moments: tuple[Floats, Floats] | None,
) -> Callable[[Floats], tuple[Posterior, Floats]]:
    """From the variances of the actions' effects to the posterior and the cells' precision."""
    n_environments, size, n_links = links.shape
    design = np.concatenate([np.tile(np.eye(size), (n_environments, 1, 1)), links], axis=-1)
    common = np.r_[np.full(size, FREE), np.full(n_links, SHARE_LINK_SD**2)]
    mean = np.zeros((*cells.shape, size))

    def solve(spread: Floats) -> tuple[Posterior, Floats]:
        nonlocal mean

        def given(own: tuple[Floats, Floats]) -> Posterior:
            return solve_table(
                *own, design, Effects(common, spread, *variances), None, cells.shared_error
            )

        if moments is not None:
            return given(moments), moments[0]
        mean = newton(mean, lambda at: given(cells.moments_at(at)).mean, 1e-3)
        own = cells.moments_at(mean)
        return given(own), own[0]

    return solve


def _spreads(pooled: Posterior, free: Bools, *, rare: bool) -> Floats:
    """Each term's variance between the actions that are not `free`, from a pooled fit's scores."""
    information = np.maximum(pooled.information.action, 0) * ~free
    excess = ((pooled.effects.action / POOLED) ** 2 * ~free - information).sum(axis=0)
    count = np.maximum((~free).sum(axis=0), 2)
    weight = (information**2).sum(axis=0) * count / (count - 1)
    noise = (
        2 * (information**2 * (1 + _kurtosis(information, rare))).sum(axis=0) * count / (count - 1)
    )
    variance = _discounted(excess, weight, noise, LEVEL / len(excess))
    # Many small differences can be clear together, though none is by itself.
    rest = variance == 0
    variance[rest] = _discounted(excess @ rest, weight @ rest, noise @ rest, LEVEL)
    unclear = 1 - variance * information.sum(axis=0) / count / CLEAR_RATIO
    return np.where(free, FREE, np.clip(variance / np.maximum(unclear, 1e-12), POOLED, FREE))


def _discounted(excess: Floats, weight: Floats, noise: Floats, level: float) -> Floats:
    """The variance that the scores' `excess` shows, less what it may owe to their `noise`."""
    evidence, cutoff = np.maximum(excess, 0) ** 2 / np.maximum(noise, 1e-12), ndtri(level) ** 2
    return excess / np.maximum(weight, 1e-12) * (1 - cutoff / np.maximum(evidence, cutoff))


def _kurtosis(information: Floats, rare: bool) -> Floats:
    """Half the excess kurtosis of a score, which is large where it rests on a few events."""
    return rare * 1.5 / np.maximum(information, 1e-3)
