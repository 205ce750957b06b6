"""What a family of equations must say of itself, and what it may leave out.

A predictor is linear in a variable's parents, and has the outputs along its first axis. All values
are coded, but for the mean parameter ``mu = inverse_link(predictor)``: only its family reads that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._numerics.regression.cells import Cells
from .._numerics.regression.dispersion import Dispersion
from .._state import Bools, Floats, Ints, Variable
from .intervals import Interval


class Unproved(Exception):
    """A family cannot enclose what was asked of it."""


@dataclass(frozen=True)
class Family(ABC):
    """One variable's equation. Every default is the cautious one.

    `shape` is the result of `fit_shape`, and `headroom` how far the uncertainty set raises the
    intercept beyond every fitted one.
    """

    variable: Variable
    shape: tuple[float, ...] = ()
    headroom: float = 0.0

    adjective: ClassVar[str]
    # Whether the variable's values are labels.
    discrete: ClassVar[bool] = False
    # Whether it is its predictor plus noise, so that means obey the same equation as rows.
    is_linear: ClassVar[bool] = False
    # Whether a single output's mean rises with its predictor.
    rises: ClassVar[bool] = False
    # The published method, the export to DoWhy and users' models know only the paper's families.
    in_paper: ClassVar[bool] = False
    # Whether it lacks the whole distribution, which a context or a nonlinear child needs.
    is_mean_only: ClassVar[bool] = False
    # About how far a predictor must move to matter, which scales the priors.
    unit: ClassVar[float] = 1.0

    @classmethod
    def objection(cls, numbers: Floats) -> str | None:
        """What is wrong with the observed values, in the user's units."""
        return None

    @property
    def predictor_units(self) -> tuple[float, float]:
        """The offset and the factor that put a predictor into the user's units."""
        return 0.0, 1.0

    def in_units(self, coded: Floats) -> Floats:
        return self.variable.location + self.variable.scale * coded

    # The fit.

    def target(self, codes: Floats) -> Floats:
        """What the regression explains, as rows by outputs."""
        return self.variable.features(codes)

    @abstractmethod
    def curvature(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The `Curvature` of the target's likelihood."""

    def fit_shape(self, cells_of: Callable[[], Cells]) -> tuple[float, ...]:
        """Any figures that the family needs beside its coefficients."""
        return ()

    @property
    def dispersion(self) -> Dispersion | None:
        """That of a quasi-likelihood, given the `shape`."""
        return None

    def skew(self, predictor: Floats) -> Floats:
        """``m'' / (2 m')``, where m is the inverse link.

        By the delta method, ``E[m(eta + e)]`` is about ``m(eta + skew * Var(e))``.
        """
        return np.zeros(predictor.shape)

    # The value and its gradient.

    @abstractmethod
    def mean_parameter(self, predictor: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def mean(self, mu: Floats) -> Floats:
        """The mean of the variable's features."""

    @abstractmethod
    def pull(self, mu: Floats, by_mean: Floats) -> Floats:
        """The chain rule: ``J' by_mean``, where J is the Jacobian of `mean` by the predictor."""

    def reward(self, mu: Floats) -> Floats:
        """The mean as an outcome."""
        return self.mean(mu)[0]

    def reward_pull(self, mu: Floats, by_reward: Floats) -> Floats:
        """As `pull`, for `reward`."""
        return self.pull(mu, by_reward[None])

    def as_reward(self, codes: Floats) -> Floats:
        return codes

    @property
    def reward_limits(self) -> tuple[float, float]:
        return -np.inf, np.inf

    # The proofs.

    def mean_range(self, predictor: Interval) -> Interval:
        raise Unproved

    def reward_range(self, predictor: Interval) -> Interval:
        low, high = self.mean_range(predictor)
        return low[0], high[0]

    def lines(self, span: Interval, at: Floats, below: Bools) -> tuple[Floats, Floats]:
        """Offsets and slopes of lines that stay `below` a single output's reward, or else above.

        They must hold throughout the `span` of the predictor, and should be closest `at` a point.
        """
        return np.where(below, *self.reward_range((span[0][None], span[1][None]))), 0 * at


class Levelled(Family):
    """Any family but the linear. Where its mean will not do, its levels are summed over."""

    @property
    @abstractmethod
    def codes(self) -> Floats:
        """The variable's code at each level."""

    @abstractmethod
    def level_of(self, features: Floats) -> Ints: ...

    @abstractmethod
    def chance_of(self, mu: Floats, features: Floats) -> Floats:
        """The probability of the level that has these features."""

    @abstractmethod
    def score(self, mu: Floats, features: Floats) -> Floats:
        """``d log chance_of / d predictor``."""

    def weight_ranges(self, predictor: Interval) -> Interval:
        """Enclose the levels' probabilities, along the first axis, up to a common factor."""
        raise Unproved
