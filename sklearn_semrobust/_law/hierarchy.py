"""The variances of a table's effects, under weak priors.

Effects of one kind form a group, whose spread has a half-Cauchy prior. Each member's variance may
depart from the group's as far as its own data say. All are taken at their posterior mode on the
log scale, which unlike the likelihood's maximum is never zero: little data then means a wide law.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.regression.blur import Blur
from .._pooling.crossed import Effects, Posterior, solve_table
from .._pooling.variances import PRIOR_SD, SMALLEST_VARIANCE
from .._state import Floats

# The weight of a group's variance beside a member's data, in effects. It grows with the actions,
# since among many some stand out by chance.
GROUP_WEIGHT, WEIGHT_PER_ACTION = 2.0, 0.1
# How unequally the actions may feel what an environment does to them all.
LOADING_SD = 0.3
TOLERANCE = 2e-3


class Group(NamedTuple):
    """`scale` is the median of the prior on its spread or, if it is `fixed`, the spread itself."""

    name: str
    scale: float
    fixed: bool = False


NOTHING = Group("nothing", 0.0, fixed=True)
Member = tuple[Group, float]


class Hierarchy:
    """`members` has, for each kind of effect, each coefficient's group and the unit of its spread.

    The cells' effects have a variance for each action. So have the actions' effects on intercepts,
    or one action that stands out would pass for one that varies.
    """

    def __init__(
        self, design: Floats, members: list[list[Member]], n_actions: int, blur: Blur | None = None
    ) -> None:
        common, action, environment, cell = members
        members = [common, action * n_actions, environment, cell * n_actions]
        everyone = [member for kind in members for member in kind]
        groups = list(dict.fromkeys(group for group, _ in everyone))
        self.design, self.n_actions, self.blur = design, n_actions, blur
        self.weight = max(GROUP_WEIGHT, WEIGHT_PER_ACTION * n_actions)
        self.stops = np.cumsum([len(kind) for kind in members])[:-1]
        self.group = np.array([groups.index(group) for group, _ in everyone])
        self.fixed = np.array([group.fixed for group, _ in everyone])
        self.units = np.square([unit for _, unit in everyone])
        self.prior = np.maximum(np.square([group.scale for group in groups]), 1e-300)
        self.shared = self.prior
        self.own = self.prior[self.group]
        self.loadings = np.ones((n_actions, design.shape[1]))
        self.loading_doubt = np.zeros(self.loadings.shape)
        # Each effect's variance is that of its `head`: its own, or the first action's.
        self.head = np.arange(len(everyone))
        by_action = np.split(self.head, self.stops)[1].reshape(n_actions, -1)
        slopes = [group != action[0][0] for group, _ in action]
        by_action[:, slopes] = by_action[0, slopes]

    @property
    def variances(self) -> Effects:
        *others, cell = np.split(self.own[self.head] * self.units, self.stops)
        common, action, environment = (np.maximum(it, SMALLEST_VARIANCE) for it in others)
        shape = self.loadings.shape
        return Effects(
            common, action.reshape(shape), environment, (cell * (cell > 1e-200)).reshape(shape)
        )

    def fit(self, precision: Floats, moment: Floats, rounds: int) -> Posterior:
        """Update the variances until they settle, at most `rounds` times."""
        shared = 0.0 if self.blur is None else self.blur.shared
        for _ in range(rounds):
            result = solve_table(
                precision, moment, self.design, self.variances, self.loadings, shared
            )
            before = self.own
            self._update(result)
            self._update_loadings(result)
            if np.abs(np.log(self.own / before)).max() < TOLERANCE:
                break
        return result

    def _update(self, result: Posterior) -> None:
        """MacKay's update, with the terms that the priors add."""
        squares = self._totals(Effects._make(map(np.square, result.effects))) / self.units
        freedom = np.maximum(self._totals(result.information) * self.own * self.units, 0)
        pseudo = self.weight * self.shared[self.group]
        weights = pseudo / (squares + pseudo)
        top = np.bincount(self.group, weights * squares) + self.shared
        bottom = np.bincount(self.group, weights * freedom) + 2 / (1 + self.prior / self.shared)
        self.shared = np.clip(top / bottom, SMALLEST_VARIANCE, PRIOR_SD**2)
        own = (squares + self.weight * self.shared[self.group]) / (freedom + self.weight)
        self.own = np.where(self.fixed, self.own, np.minimum(own, PRIOR_SD**2))

    def _update_loadings(self, result: Posterior) -> None:
        """A step of Fisher's scoring. Their mean stays 1, since the variance sets their scale."""
        if self.n_actions == 1:
            return
        information = np.einsum(
            "et,eat->at", result.effects.environment**2, result.information.cell
        )
        curvature = information * self.n_actions / (self.n_actions - 1) + 1 / LOADING_SD**2
        slope = result.loading_score - (self.loadings - 1) / LOADING_SD**2
        slope -= np.average(slope, axis=0, weights=1 / curvature)
        self.loadings, self.loading_doubt = self.loadings + slope / curvature, 1 / curvature

    def _totals(self, figures: Effects) -> Floats:
        """Over the effects that share a variance."""
        common, action, environment, cell = figures
        parts = common, action.ravel(), environment.sum(axis=0), cell.sum(axis=0).ravel()
        return np.bincount(self.head, np.concatenate(parts), len(self.head))
