"""A continuous variable: linear in its parents, plus noise."""

import numpy as np

from .._state import Bools, Floats
from .base import Family
from .intervals import Interval


class Linear(Family):
    adjective = "linear"
    is_linear = rises = in_paper = True

    @property
    def predictor_units(self) -> tuple[float, float]:
        return self.variable.location, self.variable.scale

    def curvature(self, predictor: Floats) -> tuple[Floats, Floats]:
        return predictor, np.ones(predictor.shape)

    def mean_parameter(self, predictor: Floats) -> Floats:
        return predictor

    def mean(self, mu: Floats) -> Floats:
        return mu

    def pull(self, mu: Floats, by_mean: Floats) -> Floats:
        return by_mean

    def mean_range(self, predictor: Interval) -> Interval:
        return predictor

    def lines(self, span: Interval, at: Floats, below: Bools) -> tuple[Floats, Floats]:
        return np.zeros(at.shape), np.ones(at.shape)
