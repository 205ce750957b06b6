"""Running a user's test that has DoWhy's signature."""

from collections.abc import Callable, Hashable, Sequence
from numbers import Real

import numpy as np

from .._state import Floats, Ints, Sample, Schema, Variable


def custom_pvalue(
    test: Callable[..., float], schema: Schema, sample: Sample, index: int, rows: Ints
) -> float:
    """Call ``test(variable, environment, inputs)`` on matrices, with categories as text."""
    variable, weights = schema.variables[index], sample.weights[rows]
    if sample.clusters is not None:
        raise ValueError(
            "'kci' and callable tests take every row as independent, and so no cluster. Use "
            "test='kernel'. Rows of trials are clusters if they have rates of their own."
        )
    if sample.unit_weights is not None:
        raise ValueError(
            "'kci' and callable tests take no weights, so rows are repeated and sample_weight "
            "must hold whole numbers, and trials must count rounds of 0 or 1. Round the weights, "
            "or use test='kernel'."
        )
    rows = np.repeat(rows, weights.astype(np.intp))
    inputs = [_decode(schema.variables[p], sample.codes[rows, p]) for p in variable.parents]
    if variable.intervened:
        inputs.append(_as_text(schema.actions, sample.actions[rows]))
    pvalue = test(
        _decode(variable, sample.codes[rows, index]),
        _as_text(schema.environments, sample.environments[rows]),
        *([np.hstack(inputs)] if inputs else []),
    )
    if not isinstance(pvalue, Real) or isinstance(pvalue, bool) or not 0 <= float(pvalue) <= 1:
        raise ValueError(
            f"The test returned {pvalue!r} for {variable.name!r}. It must return one p-value, "
            "from 0 to 1."
        )
    return float(pvalue)


def _decode(variable: Variable, codes: Floats) -> np.ndarray:
    if variable.discrete:
        return _as_text(variable.levels, codes.astype(np.intp))
    return (codes * variable.scale + variable.location)[:, None]


def _as_text(labels: Sequence[Hashable], codes: Ints) -> np.ndarray:
    return np.array([str(label) for label in labels], dtype=object)[codes, None]
