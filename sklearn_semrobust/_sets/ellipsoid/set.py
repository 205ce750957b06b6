"""The ellipsoid behind the sets' interface."""

from dataclasses import replace

import numpy as np

from ..._mechanisms.problem import FitProblem
from ..._model.joint import about, ellipsoid_boxes
from ..._numerics.solvers import Settings
from ..._state import Description, Floats, Ints, UncertainSEM
from ..._value.objective import Objective, constant_policy
from ..._value.rewards import RewardModel
from ..base import Adversary, SetOptions, Stated, UncertaintySet
from ..predictive import check_options, check_size
from .ball import Coordinates
from .minimum import EllipsoidAdversary
from .rows import ranges_of_rows

CLEAR = 2.0


class EllipsoidSet(UncertaintySet):
    default_percentile = 90
    swept_percentiles = (0, 25, 50, 80, 90, 95)
    holds_error = True

    @classmethod
    def check(cls, options: SetOptions) -> None:
        check_options(options, "The ellipsoid")

    @classmethod
    def read_percentile(cls, name: str, percentile: object) -> float:
        if (read := super().read_percentile(name, percentile)) == 100:
            raise ValueError(
                f"{name} must be below 100 for the ellipsoid, since no floor holds in every new "
                "environment. At 90, one in 20 does worse, and at 98, one in 100."
            )
        return read

    @classmethod
    def fit(cls, problem: FitProblem, stated: Stated) -> UncertainSEM:
        check_size(problem)
        sem = super().fit(replace(problem, shrinks=True), stated)
        return about(replace(sem, percentile=stated.percentile), stated.target)

    def at_percentile(self, percentile: float) -> UncertainSEM:
        ellipsoid = self.sem.ellipsoid
        assert ellipsoid is not None
        boxes = ellipsoid_boxes(ellipsoid, self.sem.fits, ellipsoid.radius(percentile))
        return replace(self.sem, boxes=boxes, percentile=percentile)

    def adversary(self, settings: Settings) -> Adversary:
        return EllipsoidAdversary(self.sem, settings)

    def row_ranges(self, rewards: RewardModel, features: Floats, actions: Ints) -> Floats:
        low, high = self.sem.ranges.get(self.sem.schema.outcome, (-np.inf, np.inf))
        cost = rewards.costs.of(features, actions).T
        return np.clip(ranges_of_rows(rewards, features, actions), low - cost, high - cost)

    @property
    def target(self) -> Description:
        assert self.sem.ellipsoid is not None
        return self.sem.ellipsoid.subject

    def needed_advantage(self, base: Objective, hedged: Objective, plain: Objective) -> float:
        """Spreading rows over the actions looks a little safer, even by contexts that say nothing.

        So a policy that earns less on average needs an advantage that is no winner's curse. A
        worst case is ``m - r |g|``, for the mean m, the radius r and the value's slope g. Over
        n environments, a difference of means has the error ``|g - g'| / sqrt(n)``, and one of
        spreads about as much. So the advantage must be twice ``|g - g'| sqrt((1 + r²) / n)``, or
        twice what a lottery with the same shares gains in ``r |g|``, which no context earns.
        """
        sem, nominal = base.sem, base.layout.nominal
        if hedged.value(nominal) >= plain.value(nominal):
            return 0.0
        coordinates = Coordinates(sem)
        radius = coordinates.ellipsoid.radius(sem.percentile)

        def slope(objective: Objective) -> Floats:
            return coordinates.value_and_slope(objective, nominal)[1]

        def risk_of_lottery(objective: Objective) -> float:
            state = objective.state(nominal)
            shares = objective.choices_of(objective.policy, state.realised.features) @ state.weights
            return radius * float(np.linalg.norm(slope(base.under(constant_policy(shares)))))

        count = min(coordinates.ellipsoid.freedom, max(len(sem.schema.environments), 1))
        error = np.linalg.norm(slope(hedged) - slope(plain)) * np.sqrt((1 + radius**2) / count)
        by_lot = max(risk_of_lottery(plain) - risk_of_lottery(hedged), 0.0)
        return CLEAR * min(by_lot, float(error))
