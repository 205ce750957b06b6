"""Telling numbers from labels, and coding one column.

The rules for users are in doc/api_inputs.rst.
"""

import datetime
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._state import Bools, Floats, Ints, Variable
from .files import GAPS
from .messages import as_text, listing, suggestion, warn

MAX_LEVELS = 100
# The level of a discrete context's gaps.
MISSING = "(missing)"
UNSEEN_LEVELS = "They count as an average level, and take the else branch of a tree."
NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
TIME_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d($|[ T])")
NUMBER_DRESSING = re.compile(r"[\s,%$€£¥]")


def is_category(column: pd.Series) -> bool:
    """Whether the dtype is pandas' category or Arrow's dictionary."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    return isinstance(column.dtype, pd.CategoricalDtype) or hasattr(arrow_type, "index_type")


def as_numbers(column: pd.Series) -> Floats | None:
    """The column as floats with NaN for gaps, or None if it holds labels."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, copy=True)
    if is_category(column):
        column = column.astype(object)
    kind = infer_dtype(column, skipna=True)
    if kind == "complex":
        raise ValueError(f"Complex data not supported, as in column {column.name!r}.")
    if column.isna().all():
        return np.full(len(column), np.nan)
    if kind in ("mixed", "mixed-integer") and all(
        isinstance(cell, Real | Decimal | np.bool_) for cell in column.dropna()
    ):
        kind = "floating"
    if kind not in NUMERIC_KINDS:
        return None
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def factorize(column: pd.Series, name: Hashable) -> tuple[Ints, tuple[Any, ...]]:
    """Codes (-1 for gaps) and the sorted labels that occur."""
    if is_category(column) and isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object)  # or unused levels would count
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:  # the latter from Arrow
        raise TypeError(
            f"Column {name!r} holds objects that are no labels: each argument must be a string "
            f"or a number ({error})."
        ) from error
    labels = [label.item() if isinstance(label, np.generic) else label for label in found.tolist()]
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        order = sorted(range(len(labels)), key=lambda position: str(labels[position]))
    ranks = np.append(np.argsort(order), -1).astype(np.intp)
    return ranks[codes], tuple(labels[position] for position in order)


def combinations(table: pd.DataFrame) -> pd.Series:
    """The only column, or each row's tuple of several, which is missing if any of them is."""
    if table.shape[1] == 1:
        return table.iloc[:, 0]
    coded = [factorize(column, name) for name, column in table.items()]
    known, label = np.all([codes >= 0 for codes, _ in coded], axis=0), np.zeros(len(table), np.intp)
    for codes, labels in coded:
        label[known] = pd.factorize(label[known] * len(labels) + codes[known], sort=True)[0]
    label[~known] = -1
    first = np.flatnonzero(known)[np.unique(label[known], return_index=True)[1]]
    tuples = zip(*([labels[it] for it in codes[first]] for codes, labels in coded), strict=True)
    # As a category, each tuple is made and hashed once.
    levels = pd.Index(list(tuples), dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(label, levels), table.index, name=tuple(table))


def positions_of(column: pd.Series, labels: Sequence[Any]) -> Ints:
    """Each value's position in `labels`, or -1.

    True matches 1, and 1 matches 1.0. A day matches its midnight, and any ISO text of that. Labels
    such as intervals and months match their text.
    """
    codes, found = factorize(column, column.name)
    known = {label: position for position, label in enumerate(labels)}
    places = [known.get(label, -1) for label in found]
    if -1 in places:
        known = {_meaning(label): position for label, position in known.items()}
        pairs = zip(found, places, strict=True)
        places = [known.get(_meaning(label), -1) if at < 0 else at for label, at in pairs]
    return np.array([*places, -1], dtype=np.intp)[codes]


def _meaning(label: Any) -> Any:
    if isinstance(label, pd.Interval | pd.Period | datetime.time | UUID):
        label = str(label)
    if isinstance(label, datetime.date) or (isinstance(label, str) and ISO_DAY.match(label)):
        with suppress(ValueError):
            return pd.Timestamp(label)
    return label


def known_positions(column: pd.Series, labels: Sequence[Any], complaint: str) -> Ints:
    """As `positions_of`, but any other value is an error.

    The `complaint` may use the fields ``name``, ``n_rows`` and ``unknown``.
    """
    codes = positions_of(column, labels)
    if n_rows := (codes < 0).sum():
        unknown = column[codes < 0].drop_duplicates().tolist()
        problem = complaint.format(name=column.name, n_rows=n_rows, unknown=listing(unknown))
        raise ValueError(f"{problem} {suggestion(unknown[0], labels)}")
    return codes


def label_array(labels: Sequence[Any]) -> np.ndarray:
    """Labels as an array of their own type, with text kept as objects."""
    return pd.Series(list(labels), dtype=None if labels else object).to_numpy(copy=True)


def warn_of_similar_labels(labels: Sequence[Any], name: Hashable) -> None:
    spellings = defaultdict(list)
    for label in labels:
        spellings[as_text(label).strip().casefold()].append(label)
    if "" in spellings:
        warn(
            f"Column {name!r} has a blank label, which counts as a value of its own. Name it, or "
            "impute it if it marks a gap."
        )
    similar = [label for group in spellings.values() if len(group) > 1 for label in group]
    if similar:
        warn(
            f"Column {name!r} has labels that differ only in case or spaces: {listing(similar)}. "
            "They are kept apart; merge them first if they mean the same."
        )


def check_observed(column: pd.Series, required: np.ndarray | bool = True) -> None:
    """Refuse gaps in the `required` rows, and infinities anywhere."""
    numbers = as_numbers(column)
    missing = gaps_in(column)
    if missing.any() and (gaps := np.count_nonzero(missing & required)):
        raise ValueError(
            f"Column {column.name!r} is missing (NaN) in {gaps} of {len(column)} rows. Impute it, "
            "give the gaps a label of their own, or remove those rows."
        )
    if numbers is not None and np.isinf(numbers).any():
        raise ValueError(
            f"Column {column.name!r} is infinite in {int(np.isinf(numbers).sum())} of "
            f"{len(column)} rows. Replace or remove those values."
        )


def read_levels(column: pd.Series, *, declared: bool | None) -> tuple[Floats, tuple[Any, ...]]:
    """Level codes and sorted levels, or the numbers themselves and () if it is continuous.

    Unless it is `declared` discrete or not, its type and values decide.
    """
    name = column.name
    declared = True if declared is None and is_category(column) else declared
    numbers = as_numbers(column)
    if numbers is not None and not declared and (declared is False or not _is_two_valued(numbers)):
        return numbers, ()
    codes, levels = factorize(column, name)
    if numbers is None and not declared:
        _refuse_disguised_numbers(column, levels)
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(levels)} levels, and the limit is {MAX_LEVELS}. Merge rare "
            "levels. If it is an identifier or free text, leave it out of the graph, or out of X "
            "if you give no graph."
        )
    warn_of_similar_labels(levels, name)
    return np.where(codes < 0, np.nan, codes), levels


def _is_two_valued(numbers: Floats) -> bool:
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    return bool(low < high) and not ((numbers > low) & (numbers < high)).any()


def _refuse_disguised_numbers(column: pd.Series, levels: tuple[Any, ...]) -> None:
    if infer_dtype(column, skipna=True) in TIME_KINDS:
        raise ValueError(
            f"Column {column.name!r} holds dates or times. Convert it to numbers, name it as the "
            "environment, or list it in `categorical`."
        )
    text = pd.Series([NUMBER_DRESSING.sub("", str(level)).casefold() for level in levels])
    numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    n_labels = len(levels) - text.isin([*GAPS, "?", "-"]).sum()
    if numeric.sum() > 2 and numeric.sum() >= 0.8 * n_labels:
        others = [level for level, is_number in zip(levels, numeric, strict=True) if not is_number]
        raise ValueError(
            f"Column {column.name!r} holds numbers as text, such as {levels[numeric.argmax()]!r}"
            + (f", beside {listing(others)}" if others else "")
            + ". Convert it with pandas.to_numeric, or list it in `categorical`."
        )


def new_features(variable: Variable, column: pd.Series) -> Floats:
    """The features of a fitted variable on new rows. A gap without a level counts as average."""
    check_observed(column, False)
    numbers, gaps = as_numbers(column), gaps_in(column)
    if not variable.discrete:
        if numbers is None:
            raise ValueError(
                f"Column {variable.name!r} held numbers in fit, but now holds text or other "
                "objects. Convert it with pandas.to_numeric."
            )
        return np.where(gaps, 0, (numbers - variable.location) / variable.scale)[:, None]
    codes = positions_of(column, variable.levels)
    labels = [level for level in variable.levels if level != MISSING]
    if len(labels) < len(variable.levels):
        codes[gaps] = variable.levels.index(MISSING)
    features, unseen = variable.features(codes.astype(float)), (codes < 0) & ~gaps
    features[codes < 0] = variable.feature_means
    if not labels:
        return features
    is_all_new = unseen.any() and (unseen | gaps).all()
    if is_all_new and _kinds(column[unseen].unique()).isdisjoint(_kinds(labels)):
        raise ValueError(
            f"Column {variable.name!r} held {listing(variable.levels)} in fit, but now holds "
            f"{listing(column.drop_duplicates().tolist())}. Code it as it was in fit."
        )
    if unseen.any():
        on_a_line = numbers is not None and variable.width == 1 and is_numeric(variable.levels)
        warn(
            f"Column {variable.name!r} has values not seen in fit, in {unseen.sum()} rows: "
            f"{listing(column[unseen].drop_duplicates().tolist())}. "
            + ("Its slope is extended to them." if on_a_line else UNSEEN_LEVELS)
        )
        if on_a_line and numbers is not None:
            features[unseen, 0] = (numbers[unseen] - variable.location) / variable.scale
    return features


def _kinds(labels: Iterable[Any]) -> set[str]:
    """Labels of two kinds are never equal."""

    def kind(it: Any) -> str:
        if isinstance(it, datetime.date):
            return "instant" if getattr(it, "tzinfo", None) else "local time"
        is_number = isinstance(it, Real | Decimal | np.bool_)
        return "number" if is_number else "bytes" if isinstance(it, bytes) else "text"

    return {kind(it) for label in labels for it in (label, _meaning(label))}


def is_numeric(levels: Sequence[Any]) -> bool:
    return all(isinstance(level, int | float | Decimal) for level in levels)


def gaps_in(column: pd.Series) -> Bools:
    return column.isna().to_numpy()
