"""A row's values in SQL: as the table stores them, and as a Pipeline's steps leave them.

A test may give NULL for no, so none is ever negated. Among labels, None stands for a gap.
"""

import datetime
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from .._inputs.columns import is_numeric
from .._state import Preparation
from .dialects import Dialect, among, spelling
from .expressions import case
from .preparing import ARITHMETIC, NEAR

TRUE, FALSE = "1 = 1", "1 = 0"
LARGEST_EXACT = 2**53
# A day that the fit saw as text may be stored as a timestamp, which engines spell in these ways.
DAY, MIDNIGHTS = re.compile(r"\d{4}-\d\d-\d\d"), (" 00:00:00", "T00:00:00", " 00:00:00.000000")


class Cell(Protocol):
    @property
    def number(self) -> str: ...

    def has(self, labels: Sequence[Any]) -> str: ...


@dataclass(frozen=True)
class Stored:
    """`labels` are those that the fit saw in the column: none if it is continuous."""

    dialect: Dialect
    name: Hashable
    labels: tuple[Any, ...]

    @property
    def column(self) -> str:
        return self.dialect.name(self.name)

    @property
    def number(self) -> str:
        may_be_flag = any(it in (0, 1) for it in self.labels)
        return self.dialect.as_number(self.column, may_be_flag=may_be_flag)

    def has(self, labels: Sequence[Any]) -> str:
        known, dialect = [it for it in labels if it is not None], self.dialect
        is_number = is_numeric(self.labels)
        tests = [f"{self.number if is_number else self.column} IS NULL"] * (None in labels)
        if is_number and known:
            is_exact = all(abs(it) < LARGEST_EXACT or isinstance(it, float) for it in known)
            own = map(dialect.number if is_exact else dialect.label, known)
            return either([*tests, among(self.number if is_exact else self.column, list(own))])
        if moments := [pd.Timestamp(it) for it in known if isinstance(it, datetime.date)]:
            tests.append(dialect.has_moment(self.column, moments))
        if raw := [it for it in known if isinstance(it, bytes)]:
            tests.append(dialect.has_bytes(self.column, raw))
        if texts := [spelling(it) for it in known if not isinstance(it, bytes | datetime.date)]:
            midnights = [it + end for it in texts if DAY.fullmatch(it) for end in MIDNIGHTS]
            texts += [it for it in midnights if it not in self.labels]
            tests.append(dialect.has_text(self.column, texts))
        return either(tests)

    def faults(self) -> list[str]:
        """Where `predict` would refuse the value."""
        own = [self.dialect.is_absent(str(self.name), self.labels)]
        if is_numeric(self.labels):
            own += [self.dialect.is_no_number(self.column), f"ABS({self.number}) > 1.7e308"]
        return [it for it in own if it]


@dataclass(frozen=True)
class Computed:
    dialect: Dialect
    number: str

    def has(self, labels: Sequence[Any]) -> str:
        known = [self.dialect.number(it) for it in labels if is_numeric([it])]
        tests = [f"{self.number} IS NULL"] * (None in labels)
        return either([*tests, among(self.number, known)] if known else tests)


@dataclass(frozen=True)
class Filled:
    dialect: Dialect
    inner: Cell
    marker: Any
    value: Any

    @property
    def number(self) -> str:
        filled = self.inner.has([self.marker]), self.dialect.number(self.value)
        return case([filled], self.inner.number)

    def has(self, labels: Sequence[Any]) -> str:
        others = [it for it in labels if it != self.marker]
        return self.inner.has([*others, *[self.marker] * (self.value in labels)])


def prepared(dialect: Dialect, cell: Cell, step: Preparation, faults: list[str]) -> Cell:
    """As `preparing.prepared`. Where that raises an error is added to the `faults`."""
    operation, arguments, number = *step, dialect.number
    if operation == "fill":
        return Filled(dialect, cell, *arguments)
    if operation == "indicate":
        chosen, known, otherwise = arguments
        if otherwise is None:
            faults.append(case([(cell.has(known), FALSE)], TRUE))
        pairs = [(cell.has(chosen), number(1)), *[(cell.has(known), number(0))] * bool(otherwise)]
        return Computed(dialect, case(pairs, number(otherwise or 0)))
    own, numbers = cell.number, list(map(number, arguments))
    if operation in ARITHMETIC:
        return Computed(dialect, f"({own} {operation} {numbers[0]})")
    if operation == "clip":
        pairs = [(f"{own} {sign} {it}", it) for sign, it in zip("<>", numbers, strict=True)]
    else:
        pairs = [
            (f"ABS({own} - {text}) <= {number(NEAR * (1 + abs(it)))}", text)
            for it, text in zip(arguments, numbers, strict=True)
        ]
    return Computed(dialect, case(pairs, own))


def labels_before(steps: Sequence[Preparation], labels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Some that a column holds, if the `steps` turn it into these `labels`."""
    for operation, arguments in reversed(steps):
        if operation == "fill":
            labels = (*labels, *arguments)
        else:
            labels = arguments[1] if operation == "indicate" else (0, 1)
    return tuple(it for it in labels if it is not None)


def either(tests: Sequence[str]) -> str:
    return f"({' OR '.join(tests)})" if tests[1:] else tests[0] if tests else FALSE
