"""Reading text files and tables as people save them."""

import codecs
import csv
import gzip
import io
import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .messages import listing

FilePath = str | os.PathLike[str]
SEPARATORS = ",;\t|"
HEADER_SEARCH_LINES = 30


def read_text(path: FilePath) -> str:
    """Decode a file, gzipped or not, that is in UTF-8, UTF-16 or Windows-1252."""
    raw = Path(path).expanduser().read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:200]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            warnings.warn(
                f"{path} is not UTF-8, so it was read as Windows-1252. If it is in another code "
                "page, save it as UTF-8.",
                stacklevel=2,
            )
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_table(
    path: FilePath, layouts: Sequence[Collection[str]], optional: Collection[str] = ()
) -> pd.DataFrame:
    """Read the named columns of a CSV file as trimmed text, indexed by line number.

    The header is the first line that holds every name of one of `layouts`, in any letter case.
    """
    lines = read_text(path).split("\n")
    start, separator, required = _find_header(path, lines, layouts)
    reader = csv.reader(
        io.StringIO("\n".join(lines[start:])), delimiter=separator, skipinitialspace=True
    )
    header = [_fold(cell) for cell in next(reader)]
    names = [name for name in (*required, *optional) if _fold(name) in header]
    repeated = [name for name in names if header.count(_fold(name)) > 1]
    if repeated:
        raise ValueError(f"{path} has several columns named {listing(repeated)}. Keep one of each.")
    positions = [header.index(_fold(name)) for name in names]
    width = max(position for position, cell in enumerate(header) if cell) + 1
    rows, numbers = [], []
    for row in reader:
        if not "".join(row).strip():
            continue
        if len(row) < width or "".join(row[len(header) :]).strip():
            raise ValueError(
                f"Line {start + reader.line_num} of {path} has {len(row)} fields, but the header "
                f"has {width}. Complete or remove it, and quote values that hold {separator!r}."
            )
        rows.append([row[position].strip() for position in positions])
        numbers.append(start + reader.line_num)
    return pd.DataFrame(rows, columns=names, index=numbers, dtype=object)


def parse_numbers(table: pd.DataFrame, columns: Sequence[str], source: object) -> pd.DataFrame:
    """Convert columns of text to floats. Blanks become NaN, and a decimal comma is understood."""
    text = table[list(columns)].map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    cells = set(text.to_numpy().ravel())
    with_comma = sorted(cell for cell in cells if "," in cell)
    ambiguous = any("." in cell for cell in cells) or all(map(_looks_grouped, with_comma))
    if with_comma and ambiguous:
        raise ValueError(
            f"In {source}, the comma in {with_comma[0]!r} could mark decimals or thousands. "
            "Write numbers with a decimal point and no thousands separator."
        )
    numbers = {}
    for cell in sorted(cells):
        try:
            numbers[cell] = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") or "nan")
        except ValueError:
            row, column = np.argwhere(text.to_numpy() == cell)[0]
            raise ValueError(
                f"In {source}, row {text.index[row]} has {cell!r} in column {columns[column]!r}. "
                "Write a plain number there."
            ) from None
    return text.map(numbers.get).astype(float)


def _looks_grouped(cell: str) -> bool:
    whole, _, rest = cell.lstrip("+-").partition(",")
    return len(rest) == 3 and 1 <= len(whole) <= 3 and not whole.startswith("0")


def _fold(name: str) -> str:
    return name.strip().casefold().replace(" ", "_")


def _find_header(
    path: FilePath, lines: list[str], layouts: Sequence[Collection[str]]
) -> tuple[int, str, Collection[str]]:
    fewest_missing = list(layouts[0])
    for number, line in enumerate(lines[:HEADER_SEARCH_LINES]):
        for separator in SEPARATORS:
            row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            cells = {_fold(cell) for cell in row}
            for layout in layouts:
                missing = [name for name in layout if _fold(name) not in cells]
                if not missing:
                    return number, separator, layout
                fewest_missing = min(fewest_missing, missing, key=len)
    raise ValueError(
        f"{path} lacks the columns {listing(fewest_missing)}. It must be a CSV file with a header "
        f"in its first {HEADER_SEARCH_LINES} lines."
    )
