"""What a Pipeline's steps do to each column that its policy reads.

A column's steps are of these kinds. Among labels, None stands for a gap.

- ``+``, ``-``, ``*`` and ``/`` with a number, and ``clip`` with two.
- ``fill`` with a marker and the value that takes its place.
- ``indicate`` with the labels that give 1, all the known ones, and what any other gives. If that is
  None, it is refused.
- ``snap`` with levels, to which it moves what lies within rounding of them.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.columns import as_numbers, check_observed, gaps_in, positions_of
from .._inputs.encoding import require_contexts
from .._inputs.messages import listing
from .._state import Bools, Preparation, Source

ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
# A scaler may have worked in single precision.
NEAR = 1e-6


def prepared_frame(sources: Sequence[Source], raw: pd.DataFrame) -> pd.DataFrame:
    require_contexts(dict.fromkeys(it.column for it in sources), raw)
    columns: dict[Hashable, pd.Series] = {}
    for source in sources:
        column = raw[source.column].reset_index(drop=True)
        check_observed(column, False)
        for step in source.steps:
            column = prepared(column, step).rename(source.column)
        columns[source.name] = column
    return pd.DataFrame(columns, index=range(len(raw)))


def prepared(column: pd.Series, step: Preparation) -> pd.Series:
    operation, arguments = step
    if operation == "fill":
        cells = column.to_numpy(dtype=object, copy=True)
        cells[_has(column, arguments[:1])] = arguments[1]
        return pd.Series(cells).infer_objects()
    if operation == "indicate":
        chosen, known, otherwise = arguments
        if (unknown := ~_has(column, known)).any() and otherwise is None:
            raise ValueError(
                f"Column {column.name!r} has values that the Pipeline's OneHotEncoder never saw: "
                f"{listing(column[unknown].drop_duplicates().tolist())}. Fit it with "
                "handle_unknown='ignore'."
            )
        return pd.Series(np.where(unknown, otherwise or 0, _has(column, chosen)), dtype=float)
    if (numbers := as_numbers(column)) is None:
        raise ValueError(
            f"Column {column.name!r} held numbers in fit, but now holds text or other objects. "
            "Convert it with pandas.to_numeric."
        )
    if operation == "snap":
        for level in arguments:
            numbers[np.abs(numbers - level) <= NEAR * (1 + abs(level))] = level
        return pd.Series(numbers)
    if operation == "clip":
        return pd.Series(numbers.clip(*arguments))
    return pd.Series(ARITHMETIC[operation](numbers, *arguments))


def check_steps(steps: Sequence[Preparation]) -> None:
    """Of a file."""
    for operation, arguments in steps:
        if operation not in (*ARITHMETIC, "clip", "fill", "indicate", "snap") or not arguments:
            raise ValueError(f"it has the unknown step {operation!r}")


def _has(column: pd.Series, labels: Sequence[Any]) -> Bools:
    return (positions_of(column, labels) >= 0) | (gaps_in(column) & (None in labels))
