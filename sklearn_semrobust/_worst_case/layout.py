"""All coefficients of an SEM as one vector, and the contexts' features as one matrix."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._state import Floats, Ints, Schema, UncertainSEM


class Layout:
    """The box as flat vectors. One SEM is a vector between `lower` and `upper`."""

    def __init__(self, sem: UncertainSEM) -> None:
        self.shapes = [box.nominal.shape for box in sem.boxes]
        self.starts = np.cumsum([0, *(box.nominal.size for box in sem.boxes)])
        self.lower = flatten(box.lower for box in sem.boxes)
        self.nominal = flatten(box.nominal for box in sem.boxes)
        self.upper = flatten(box.upper for box in sem.boxes)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of `vector`, one for each variable, with the axes (action, output, term)."""
        spans = zip(self.starts, self.starts[1:], self.shapes, strict=False)
        return [vector[start:stop].reshape(shape) for start, stop, shape in spans]

    def mask(self, indices: Iterable[int]) -> np.ndarray:
        """Which coefficients belong to the given variables."""
        mask = np.zeros(len(self.nominal), dtype=bool)
        for index in indices:
            mask[self.starts[index] : self.starts[index + 1]] = True
        return mask


def flatten(parts: Iterable[Floats]) -> Floats:
    return np.concatenate([part.ravel() for part in parts])


def last_admitted(
    admits: Callable[[Floats], bool], inside: Floats, outside: Floats, steps: int
) -> Floats:
    """Bisect the line between two SEMs for the admitted one that is nearest to `outside`."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if admits(middle) else (inside, middle)
    return inside


def environment_parts(sem: UncertainSEM, environment: int) -> list[Floats]:
    """One environment's fitted coefficients, with the typical ones wherever it has none."""
    owns = [fit.estimates[environment if len(fit.estimates) > 1 else 0] for fit in sem.fits]
    return [np.where(np.isnan(own), f.typical, own) for own, f in zip(owns, sem.fits, strict=True)]


def feature_rows(schema: Schema, indices: Sequence[int]) -> dict[int, Ints]:
    """Where each variable's features stand when those of `indices` are stacked."""
    stops = np.cumsum([schema.variables[index].width for index in indices], dtype=np.intp)
    return {
        index: np.arange(stop - schema.variables[index].width, stop)
        for index, stop in zip(indices, stops, strict=True)
    }


def stacked(rows: dict[int, Ints], indices: Iterable[int]) -> Ints:
    return np.concatenate([np.empty(0, dtype=np.intp), *(rows[index] for index in indices)])


def relevant_contexts(schema: Schema) -> list[int]:
    """The contexts on which the reward depends."""
    ancestors = schema.with_ancestors([schema.outcome])
    return [index for index in ancestors if schema.variables[index].context]
