"""Arithmetic that is written down as steps, to be run later on any rows."""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from .._state import Floats, Form, Step

MOST_STEPS = 50_000
LARGEST_EXPONENT = 600.0
CHUNK_NUMBERS = 4_000_000
OPERATIONS: dict[str, Callable[..., Floats]] = {
    "exp": lambda value: np.exp(np.minimum(value, LARGEST_EXPONENT)),
    "log1p": np.log1p,
    "times": np.multiply,
    "positive": lambda value: value > 0,
}


def constant(value: float) -> Form:
    return float(value), ()


def total(forms: Iterable[Form], factors: Iterable[float], plus: float = 0.0) -> Form:
    merged: dict[int, float] = {}
    for (level, terms), factor in zip(forms, factors, strict=True):
        plus += factor * level
        for quantity, own in terms:
            merged[quantity] = merged.get(quantity, 0.0) + factor * own
    return float(plus), tuple((key, float(merged[key])) for key in sorted(merged) if merged[key])


class Writer:
    """Notes each distinct step once, and works out what is constant."""

    def __init__(self, n_features: int) -> None:
        self.features: list[Form] = [(0.0, ((number, 1.0),)) for number in range(n_features)]
        self.steps: dict[Step, int] = {}

    def __call__(self, operation: str, *forms: Form) -> Form:
        if not any(terms for _, terms in forms):
            return constant(float(OPERATIONS[operation](*(level for level, _ in forms))))
        if operation == "times" and not all(terms for _, terms in forms):
            (factor, _), form = sorted(forms, key=lambda it: len(it[1]))
            return total([form], [factor])
        number = self.steps.setdefault((operation, forms), len(self.features) + len(self.steps))
        if len(self.steps) > MOST_STEPS:
            raise ValueError(
                f"The policy would take over {MOST_STEPS:,} steps to write out. Merge levels of "
                "the mediators, or learn a tree with max_depth."
            )
        return 0.0, ((number, 1.0),)


class Runner:
    """Runs together all the steps of one kind that do not wait for each other."""

    def __init__(self, n_features: int, steps: Sequence[Step], results: Sequence[Form]) -> None:
        self.size, depths = n_features + len(steps) + 1, [0] * n_features
        for _, forms in steps:
            depths.append(1 + max((depths[at] for _, terms in forms for at, _ in terms), default=0))
        order = sorted(((depths[n_features + at], it[0]), at) for at, it in enumerate(steps))
        self.layers = []
        for (_, operation), group in groupby(order, key=lambda it: it[0]):
            places = np.array([at for _, at in group])
            arguments = zip(*(steps[at][1] for at in places), strict=True)
            matrices = [self._matrix(forms) for forms in arguments]
            self.layers.append((n_features + places, OPERATIONS[operation], matrices))
        self.results = self._matrix(results)

    def __call__(self, features: Floats) -> Floats:
        """From features by rows to results by rows."""
        if features.shape[1] > (step := CHUNK_NUMBERS // self.size + 1):
            starts = range(0, features.shape[1], step)
            return np.hstack([self(features[:, start : start + step]) for start in starts])
        quantities = np.ones((self.size, features.shape[1]))  # the last stays 1
        quantities[: len(features)] = features
        for places, operation, matrices in self.layers:
            quantities[places] = operation(*(matrix @ quantities for matrix in matrices))
        return self.results @ quantities

    def _matrix(self, forms: Sequence[Form]) -> csr_array:
        rows = [(*terms, (self.size - 1, level)) for level, terms in forms]
        entries = [(factor, row, at) for row, terms in enumerate(rows) for at, factor in terms]
        factors, *places = np.reshape(entries, (-1, 3)).T
        return csr_array((factors, np.array(places, dtype=np.intp)), (len(forms), self.size))
