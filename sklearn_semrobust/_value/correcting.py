"""Applying the mechanisms' nonlinear corrections, with no more predictions than needed."""

import numpy as np

from .._mechanisms.corrections.prediction import corrected_predictor
from .._state import Floats, UncertainSEM


class Corrector:
    """Recalls each model's last answer, since a search changes one mechanism at a time."""

    def __init__(self, sem: UncertainSEM) -> None:
        self.sem = sem
        self.indices = [index for index, fit in enumerate(sem.fits) if fit.curve is not None]
        self.last: dict[tuple[int, int], tuple[int, Floats, Floats, Floats]] = {}

    def __call__(
        self, parts: list[Floats], index: int, action: int, parents: Floats, linear: Floats
    ) -> Floats:
        """`parents` and `linear` agree in all axes but the first."""
        source, last = int(parts[-1][index]), self.last.get((index, action))
        if last and last[0] == source and all(map(np.array_equal, last[1:3], (parents, linear))):
            return last[-1]
        if not linear.size:
            return linear
        flat = parents.reshape(len(parents), -1), linear.reshape(len(linear), -1)
        result = corrected_predictor(self.sem, index, source, action, *flat).reshape(linear.shape)
        self.last[index, action] = source, parents, linear, result
        return result
