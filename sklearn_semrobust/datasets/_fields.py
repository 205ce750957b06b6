"""Decoding and checking the columns of a trial's file."""

import unicodedata
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._inputs.files import GAPS, FilePath, parse_numbers
from .._inputs.messages import listing

YES_NO = {"1": 1, "0": 0, "yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0}


class Fields:
    """A table of text whose index holds the rows' numbers in the file."""

    def __init__(self, table: pd.DataFrame, path: FilePath) -> None:
        if table.empty:
            raise ValueError(f"{path} has a header but no rows. Pass the trial's full file.")
        self.table, self.path = table, path

    def __contains__(self, column: str) -> bool:
        return column in self.table

    def coded(self, column: str, meanings: Mapping[str, Any], *, gap: Any = None) -> pd.Series:
        """What each code means, in any letter case. Gaps are refused unless `gap` fills them."""
        known = {_fold(code): meaning for code, meaning in meanings.items()}
        if gap is not None:
            known |= dict.fromkeys(GAPS, gap)
        codes, cells = pd.factorize(self.table[column])
        found = [known.get(_fold(cell)) for cell in cells]
        if None in found:
            self._refuse(column, codes == found.index(None), f"one of {listing(meanings)}")
        return pd.Series(found).take(codes).set_axis(self.table.index)

    def names(self, column: str) -> pd.Series:
        """Free labels, in capitals so that one site does not split by spelling."""
        cells = self.table[column].unique()
        gaps = [cell for cell in cells if _fold(cell) in GAPS]
        if gaps:
            self._refuse(column, self.table[column].isin(gaps), "a name")
        return self.coded(column, {cell: _fold(cell).upper() for cell in cells})

    def numbers(self, column: str) -> pd.Series:
        """Floats, with NaN for gaps."""
        return parse_numbers(self.table, [column], self.path)[column]

    def integers(self, column: str, low: int, high: int | None = None) -> pd.Series:
        values = self.numbers(column)
        valid = values.between(low, high or 2**53) & (values == values.round())
        if not valid.all():
            span = f"from {low} to {high}" if high else f"of at least {low}"
            self._refuse(column, ~valid, f"a whole number {span}")
        return values.astype("int64")

    def _refuse(self, column: str, wrong: Any, expected: str) -> NoReturn:
        position = int(np.argmax(wrong))
        cell = self.table[column].iloc[position]
        found = repr(cell) if cell else "a gap"
        raise ValueError(
            f"In {self.path}, row {self.table.index[position]} has {found} in column {column!r}. "
            f"Write {expected} there, or remove the row."
        )


def _fold(cell: str) -> str:
    """Ignore case, width, spacing, a full stop, and the zero decimals that spreadsheets add."""
    folded = " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")
    whole, _, decimals = folded.replace(",", ".").partition(".")
    return whole if whole.isdigit() and not decimals.strip("0") else folded
