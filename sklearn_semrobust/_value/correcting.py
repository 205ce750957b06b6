"""Applying the mechanisms' nonlinear corrections, with no more predictions than needed."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from .._mechanisms.corrections.prediction import basis_values, corrected_predictor
from .._state import Floats, Ints, UncertainSEM

# How far continuous variables are nudged, in standard deviations, to see how a step responds.
NUDGE = 0.1


class Corrector:
    """Arrays have the axes (feature or output, action, ...), and `parents` are not centred.

    It recalls each stacked model's last answer, since a search changes one mechanism at a time.
    """

    def __init__(self, sem: UncertainSEM) -> None:
        self.sem = sem
        self.indices = [index for index, fit in enumerate(sem.fits) if fit.curve is not None]
        self.last: dict[tuple[int, int], tuple[int, Floats, Floats, Floats]] = {}

    def stacked(
        self, parts: list[Floats], index: int, actions: Ints, parents: Floats, linear: Floats
    ) -> Floats:
        """The predictor with the hull's correction, of the environment that `parts` follow."""
        parents = np.broadcast_to(parents, (len(parents), *linear.shape[1:]))
        if not self.sem.schema.variables[index].intervened:
            return self._stacked(int(parts[-1][index]), index, 0, parents, linear)
        by_action = [
            self._stacked(int(parts[-1][index]), index, int(it), parents[:, at], linear[:, at])
            for at, it in enumerate(actions)
        ]
        return np.stack(by_action, axis=1)

    def curves(self, index: int, actions: Ints, parents: Floats) -> Floats:
        """The further regressors of a basis. One set of `parents` may serve all the actions."""
        curve = self.sem.fits[index].curve
        assert curve is not None
        if not self.sem.schema.variables[index].intervened:
            return basis_values(curve, np.zeros(1, dtype=np.intp), parents)[:, 0]
        if parents.shape[1] == 1:
            return basis_values(curve, actions, parents[:, 0])
        each = [basis_values(curve, it, parents[:, at]) for at, it in enumerate(actions[:, None])]
        return np.concatenate(each, axis=1)

    def pull(
        self, index: int, actions: Ints, parents: Floats, by_curve: Floats, moving: Collection[int]
    ) -> Floats:
        """Derivatives by the features of the `moving` parents, from those by the curves.

        Each row is nudged in its own random direction, so one difference serves all the parents.
        """
        schema = self.sem.schema
        moved = np.isin(schema.owners(schema.variables[index].parents), list(moving))
        signs = np.zeros((len(parents), *[1] * (parents.ndim - 2), parents.shape[-1]))
        if not moved.any():
            return signs * by_curve[0]
        signs[moved] = nudges(moved.sum(), parents.shape[-1]).reshape(signs[moved].shape)
        up, down = (self.curves(index, actions, parents + it * signs) for it in (NUDGE, -NUDGE))
        return signs * (by_curve * (up - down)).sum(axis=0) / (2 * NUDGE)

    def _stacked(
        self, source: int, index: int, action: int, parents: Floats, linear: Floats
    ) -> Floats:
        last = self.last.get((index, action))
        if last and last[0] == source and all(map(np.array_equal, last[1:3], (parents, linear))):
            return last[-1]
        if not linear.size:
            return linear
        flat = parents.reshape(len(parents), -1), linear.reshape(len(linear), -1)
        result = corrected_predictor(self.sem, index, source, action, *flat).reshape(linear.shape)
        self.last[index, action] = source, parents, linear, result
        return result


@lru_cache(4)
def nudges(n_features: int, n_rows: int) -> Floats:
    """Callers must not change them."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (n_features, n_rows))
