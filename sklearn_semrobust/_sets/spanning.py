"""What the box and the hull share: both span the logged environments' own estimates."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from .._families.base import Unproved
from .._mechanisms.problem import FitProblem
from .._state import Box, Floats, Ints, UncertainSEM
from .._value.layout import Layout
from .._value.proofs.relaxation import reward_ranges
from .._value.rewards import RewardModel
from .base import SetOptions, Stated, UncertaintySet


class SpanningSet(UncertaintySet):
    name: ClassVar[str]

    @classmethod
    def check(cls, options: SetOptions) -> None:
        if options.target is not None:
            raise ValueError(
                f"The {cls.name} spans all the environments, and cannot be about the target "
                f"{options.target!r}. Set uncertainty_set='ellipsoid', or leave target out."
            )

    @classmethod
    def fit(cls, problem: FitProblem, stated: Stated) -> UncertainSEM:
        return cls(super().fit(problem, stated)).at_percentile(stated.percentile)

    @abstractmethod
    def spanned(self, percentile: float) -> UncertainSEM:
        """The set from the fits alone."""

    def at_percentile(self, percentile: float) -> UncertainSEM:
        """Known intervals replace the fitted ones, and the nominal model is kept inside."""
        sem = self.spanned(percentile)
        boxes = list(sem.boxes)
        for index, known in sem.known.items():
            lower = np.where(np.isnan(known.lower), boxes[index].lower, known.lower)
            upper = np.where(np.isnan(known.upper), boxes[index].upper, known.upper)
            boxes[index] = Box(lower, np.clip(boxes[index].nominal, lower, upper), upper)
        return replace(sem, boxes=tuple(boxes), percentile=percentile)

    @property
    def spans_all(self) -> bool:
        return self.sem.percentile == 100 and not (self.sem.known or self.sem.ranges)

    def row_ranges(self, rewards: RewardModel, features: Floats, actions: Ints) -> Floats:
        sem, cost = self.sem, rewards.costs.of(features, actions)
        try:
            ranges = reward_ranges(rewards, Layout(sem), (features, features), None, actions)
        except Unproved:
            ranges = np.full(features.shape[1], -np.inf), np.full(features.shape[1], np.inf)
        low, high = sem.ranges.get(sem.schema.outcome, (-np.inf, np.inf))
        return np.clip(np.vstack(ranges), low - cost, high - cost).T
