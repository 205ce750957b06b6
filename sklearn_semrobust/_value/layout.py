"""All coefficients of an SEM as one vector, and the contexts' features as one matrix."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from .._state import Bools, Floats, Ints, Schema, UncertainSEM

MOST_ENVIRONMENTS = 100


class Layout:
    """The box as flat vectors. One SEM is a vector between `lower` and `upper`.

    In a hull, a last part holds the environment that each variable follows, or -1.
    """

    def __init__(self, sem: UncertainSEM) -> None:
        self.sem = sem
        sources = [np.full(len(sem.boxes), -1.0)] if sem.has_sources else []
        parts = [*(box.nominal for box in sem.boxes), *sources]
        self.shapes = [part.shape for part in parts]
        self.starts = np.cumsum([0, *(part.size for part in parts)])
        boxes = sem.boxes if sem.shared is None else (*sem.boxes, sem.shared)
        self.lower = flatten([*(box.lower for box in boxes), *sources])
        self.nominal = flatten([*(box.nominal for box in boxes), *sources])
        self.upper = flatten([*(box.upper for box in boxes), *sources])
        self.anchors = np.full(len(self.nominal), -1) if sem.anchors is None else sem.anchors
        self.tied = np.flatnonzero(self.anchors >= 0)

    def narrowed(self, lower: Floats, upper: Floats) -> "Layout":
        result = copy.copy(self)
        result.lower, result.upper = lower, upper
        result.nominal = np.clip(self.nominal, lower, upper)
        return result

    def resolve(self, model: Floats) -> Floats:
        """The SEM's own coefficients, with their anchors added."""
        result = model[: self.starts[-1]].copy()
        result[self.tied] += model[self.anchors[self.tied]]
        return result

    @property
    def nominals(self) -> list[Floats]:
        """One for each graph."""
        return [self.nominal]

    def kind(self, model: Floats) -> bytes:
        """The mean of resolved SEMs of one kind is an SEM. A hull's own models cannot be mixed."""
        curved = [at for at, fit in enumerate(self.sem.fits) if fit.curve is not None]
        return self.split(model)[-1][curved].tobytes() if self.sem.has_sources else b""

    def of_environments(self) -> Iterator[Floats]:
        """Each environment's own SEM, or an even sample of them if there are many."""
        count = len(self.sem.schema.environments)
        for environment in range(0, count, count // MOST_ENVIRONMENTS + 1):
            model, anchors = self.nominal.copy(), self.anchors[self.tied]
            model[: self.starts[-1]] = flatten(environment_parts(self.sem, environment))
            deviations = (model - self.nominal)[self.tied]
            np.add.at(model, anchors, deviations / self.sem.schema.n_actions)
            model[self.tied] -= model[anchors]
            yield model

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of `vector`, one for each variable, with the axes (action, output, term).

        Several vectors, one in each row, keep that as a leading axis.
        """
        spans, several = (
            zip(self.starts, self.starts[1:], self.shapes, strict=False),
            vector.shape[:-1],
        )
        return [vector[..., start:stop].reshape(*several, *shape) for start, stop, shape in spans]

    def mask(self, indices: Iterable[int], *, with_sources: bool = False) -> np.ndarray:
        """Which coefficients belong to the given variables."""
        mask = np.zeros(len(self.nominal), dtype=bool)
        for index in indices:
            mask[self.starts[index] : self.starts[index + 1]] = True
            if with_sources and self.sem.has_sources:
                mask[self.starts[-2] + index] = True
        return self.with_anchors(mask)

    def with_anchors(self, mask: Bools) -> Bools:
        mask[self.anchors[self.tied[mask[self.tied]]]] = True
        return mask


def flatten(parts: Iterable[Floats]) -> Floats:
    return np.concatenate([part.ravel() for part in parts])


def times(slopes: Floats, features: Floats) -> Floats:
    """The product, as (action, output, row). Several SEMs each take an equal run of the rows."""
    if slopes.ndim == 3:
        return slopes @ features
    runs = features.reshape(len(features), len(slopes), features.shape[1] // len(slopes))
    products = (slopes @ runs.swapaxes(0, 1)[:, None]).transpose(1, 2, 0, 3)
    return products.reshape(*slopes.shape[1:3], features.shape[1])


def for_rows(coefficients: Floats, n_rows: int) -> Floats:
    """One term's coefficients, in a shape that broadcasts as the result of `times` does."""
    if coefficients.ndim == 2:
        return coefficients[..., None]
    return np.repeat(coefficients.transpose(1, 2, 0), n_rows // len(coefficients), axis=2)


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
    parts = [np.where(np.isnan(own), f.typical, own) for own, f in zip(owns, sem.fits, strict=True)]
    if not sem.has_sources:
        return parts
    informed = [
        len(fit.estimates) > 1 and not np.isnan(own).all()
        for own, fit in zip(owns, sem.fits, strict=True)
    ]
    return [*parts, np.where(informed, environment, -1.0)]


def feature_rows(schema: Schema, indices: Sequence[int]) -> dict[int, Ints]:
    """Where each variable's features stand when those of `indices` are stacked."""
    stops = np.cumsum([schema.variables[index].width for index in indices], dtype=np.intp)
    return {
        index: np.arange(stop - schema.variables[index].width, stop)
        for index, stop in zip(indices, stops, strict=True)
    }


def stacked(rows: dict[int, Ints], indices: Iterable[int]) -> Ints:
    return np.concatenate([np.empty(0, dtype=np.intp), *(rows[index] for index in indices)])


def picked(features: Floats, rows: Ints) -> Floats:
    """``features[rows]``, but a view if they stand in a row. Callers must not change it."""
    first, count = int(rows[0]) if len(rows) else 0, len(rows)
    is_run = rows.tolist() == list(range(first, first + count))
    return features[first : first + count] if is_run else features[rows]


def relevant_contexts(schema: Schema) -> list[int]:
    """The contexts on which the reward, a cost or eligibility depends."""
    ancestors = schema.with_ancestors(
        [schema.outcome, *schema.cost_columns, *schema.eligibility_columns]
    )
    return [index for index in ancestors if schema.variables[index].context]
