"""Drawing actions for the rows that a policy splits between several."""

import datetime
import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.messages import as_text, warn
from .._state import Floats, Ints

FEW_ROWS = 100
UNNUMBERED = (
    "Some of these rows get their action by lot, which follows from the row's index label. Small "
    "batches that are all numbered from 0 repeat the same lots, and can exceed the capacity. Index "
    "the rows by an identifier, or draw from predict_proba."
)
# Numbers in a row step evenly through the lots, and so keep the shares far better than random draws
# would. Any one step resonates with some spacing of identifiers, so each block has its own.
BLOCK_BITS = 7
STEPS = np.full(256, (5**0.5 - 1) / 2)
for _bit in range(8):  # continued fractions of ones and twos, which no small fraction comes near
    STEPS = 1 / (1 + (np.arange(256) >> _bit) % 2 + STEPS)
# The golden ratio and the root of two, in 64 bits.
GOLDEN, ROOT_TWO = np.uint64(0x9E3779B97F4A7C15), np.uint64(0x6A09E667F3BCC909)


def draw_actions(chances: Floats, lots_of: Callable[[], Floats]) -> Ints:
    """`chances` are rows by actions. `lots_of` gives each row a number from 0 up to 1."""
    if np.count_nonzero(chances) == len(chances):
        return chances.argmax(axis=1)
    ends = chances.cumsum(axis=1)
    return (lots_of()[:, None] * ends[:, -1:] >= ends).sum(axis=1)


def lots_by_label(X: object, read: pd.DataFrame, seed: int, in_blocks: bool) -> Floats:
    """Each row's lot follows from its index label, so it is the same in any batch.

    Rows that come singly all have the label 0, so for it the values that are `read` count too.
    Fits of the first release are not `in_blocks`, and keep the lots that they have dealt.
    """
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(read))
    if len(index) < FEW_ROWS and index.equals(pd.RangeIndex(len(index))):
        warn(UNNUMBERED)
    labels = _numbered(index, in_blocks)
    repeats = pd.Series(labels).groupby(labels).cumcount().to_numpy(np.uint64)
    if in_blocks and len(first := np.flatnonzero(labels == 0)) and not read.columns.empty:
        labels[first] = list(map(_label_of_values, read.iloc[first].itertuples(index=False)))
    return _lots(labels, repeats, seed, in_blocks)


def lots_of_row(read: Sequence[Hashable], seed: int, in_blocks: bool) -> Floats:
    """As `lots_by_label`, for one row without a label."""
    warn(UNNUMBERED)
    label = _label_of_values(read) if in_blocks and read else 0
    return _lots(np.array([label], np.uint64), np.zeros(1, np.uint64), seed, in_blocks)


def _label_of_values(values: Iterable[Hashable]) -> int:
    return _digest(sorted(map(_number, values)))


def _lots(labels: np.ndarray, repeats: np.ndarray, seed: int, in_blocks: bool) -> Floats:
    salt, repeats = pd.util.hash_array(np.array([seed])), repeats * ROOT_TWO
    if not in_blocks:
        return _share(labels * GOLDEN + repeats + salt)
    block = pd.util.hash_array((labels >> np.uint64(BLOCK_BITS)) ^ salt)
    steps = STEPS[block % np.uint64(len(STEPS))] * (labels % np.uint64(2**BLOCK_BITS))
    return (_share(block + repeats) + steps) % 1


def _share(bits: np.ndarray) -> Floats:
    return (bits >> np.uint64(11)) / 2.0**53


def _numbered(index: pd.Index, in_blocks: bool) -> np.ndarray:
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu":
        return index.to_numpy().astype(np.uint64)
    if not in_blocks and index.dtype.kind not in "iuf":
        return pd.util.hash_pandas_object(index).to_numpy()
    return np.array([_number(label) for label in index], dtype=np.uint64)


def _number(label: Any) -> int:
    """64 bits that depend on what the label says, and not on its type or its unit of time."""
    if isinstance(label, tuple):
        return _digest(map(_number, label))
    if pd.isna(label) is True:
        return _digest([])
    if isinstance(label, datetime.date | np.datetime64):
        moment = pd.Timestamp(label)
        label = (moment if moment.tz is None else moment.tz_convert(None)).isoformat()
    elif isinstance(label, datetime.timedelta | np.timedelta64):
        label = pd.Timedelta(label).isoformat()
    elif isinstance(
        label, int | float | Decimal | np.integer | np.floating | np.bool_
    ) and np.isfinite(number := float(label)):
        label = int(label) if number.is_integer() else number
    text = as_text(label)
    whole = text.isascii() and text.removeprefix("-").isdecimal() and len(text) < 40
    return int(text) % 2**64 if whole else _digest([text])


def _digest(parts: Iterable[object]) -> int:
    return int.from_bytes(hashlib.blake2b(repr(list(parts)).encode(), digest_size=8).digest())
