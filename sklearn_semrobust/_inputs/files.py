"""Reading text files and tables as people save them.

The rules for users are in doc/api_inputs.rst.
"""

import codecs
import csv
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Collection, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from .messages import listing, warn

FilePath = str | os.PathLike[str]
SEPARATORS = ",;\t|"
HEADER_SEARCH_LINES = 30
MOST_BYTES = 500_000_000
# How R, Stata, spreadsheets and databases write a gap.
GAPS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "."})
STRAY_BYTE = re.compile("[\udc80-\udcff]")
ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_bytes(path: FilePath, limit: int = MOST_BYTES) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    with Path(path).expanduser().open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        content = bytearray()
        try:
            while len(content) <= limit and (chunk := stream.read(2**20)):
                content += chunk
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Get a new copy.") from None
    if len(content) > limit:
        raise ValueError(f"{path} holds over {limit:,} bytes, the limit. Is it the right file?")
    return bytes(content)


def read_text(path: FilePath, limit: int = MOST_BYTES) -> str:
    """Decode a file, gzipped or not, that is in UTF-8, UTF-16 or Windows-1252."""
    text, guessed = _decode(path, limit)
    if guessed:
        _warn_of_code_page(path)
    return text


def read_table(
    path: FilePath,
    layouts: Sequence[Collection[str]],
    optional: Collection[str] = (),
    limit: int = MOST_BYTES,
) -> pd.DataFrame:
    """Read the named columns of a CSV file as trimmed text, indexed by line number.

    The header is the first line that holds every name of one of `layouts`, in any letter case.
    """
    text, guessed = _decode(path, limit)
    stream = io.StringIO(text)
    first_lines = list(islice(stream, HEADER_SEARCH_LINES))
    start, separator, required = _find_header(path, first_lines, layouts)
    header = _header_cells(first_lines[start], separator)
    names = [name for name in dict.fromkeys((*required, *optional)) if _fold(name) in header]
    repeated = [name for name in names if header.count(_fold(name)) > 1]
    if repeated:
        raise ValueError(f"{path} has several columns named {listing(repeated)}. Keep one of each.")

    stream.seek(sum(map(len, first_lines[: start + 1])))
    cells, line_numbers = _read_rows(path, stream, start + 1, separator, header)
    columns = {}
    for name in names:
        column = cells[header.index(_fold(name)) :: len(header)]
        # Long files repeat few values, so each is cleaned once.
        clean = {cell: unicodedata.normalize("NFC", cell.strip()) for cell in set(column)}
        if guessed and not all(cell.isascii() for cell in clean.values()):
            _warn_of_code_page(path)  # only now does the guess affect the result
            guessed = False
        unchanged = all(cell == cleaned for cell, cleaned in clean.items())
        columns[name] = np.array(column if unchanged else list(map(clean.get, column)), object)
    return pd.DataFrame(columns, index=np.array(line_numbers, dtype=int), dtype=object)


def parse_numbers(table: pd.DataFrame, columns: Sequence[str], source: object) -> pd.DataFrame:
    """Convert columns of text to floats. Gaps become NaN, and a decimal comma is understood."""
    coded = {}
    for name in columns:
        codes, found = pd.factorize(table[name])
        cells = [str(cell).strip() for cell in found]
        coded[name] = codes, ["nan" if cell.casefold() in GAPS else cell for cell in cells]
    every_cell = [cell for _, cells in coded.values() for cell in cells]
    commas_are_ambiguous = any("." in cell for cell in every_cell) or all(
        _looks_grouped(cell) for cell in every_cell if "," in cell
    )

    numbers = {}
    for name, (codes, cells) in coded.items():
        values = [_as_float(cell) for cell in cells]
        for code, (cell, value) in enumerate(zip(cells, values, strict=True)):
            if value is None:
                remedy = "Write a plain number there."
            elif "," in cell and commas_are_ambiguous:
                remedy = (
                    "Its comma could mark decimals or thousands. Write numbers with a decimal "
                    "point and no thousands separator."
                )
            else:
                continue
            row = table.index[np.argmax(codes == code)]
            raise ValueError(f"In {source}, row {row} has {cell!r} in column {name!r}. {remedy}")
        numbers[name] = np.array([*values, np.nan])[codes]
    return pd.DataFrame(numbers, index=table.index, dtype=float)


def _decode(path: FilePath, limit: int) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page is a guess."""
    raw, guessed = read_bytes(path, limit), False
    if raw.startswith(ARCHIVE_SIGNATURES):
        raise ValueError(f"{path} is a workbook or a zip archive. Unpack it, or save it as CSV.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    elif b"\0" in raw[:4] or raw[:200].count(0) > 50:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    else:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text, guessed = _decode_as_windows(raw), True
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a\0"), guessed


def _decode_as_windows(raw: bytes) -> str:
    """Windows-1252, except that a few pasted bytes do not garble a file that is else UTF-8."""
    text = raw.decode("utf-8", errors="surrogateescape")
    strays = len(STRAY_BYTE.findall(text))
    if len(text) - len(text.encode("ascii", errors="ignore")) < 2 * strays:
        return raw.decode("cp1252", errors="replace")
    return STRAY_BYTE.sub(
        lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )


def _warn_of_code_page(path: FilePath) -> None:
    warn(
        f"{path} is not UTF-8, so it was read as Windows-1252. If it is in another code page, "
        "save it as UTF-8."
    )


def _read_rows(
    path: FilePath, stream: io.StringIO, lines_before: int, separator: str, header: list[str]
) -> tuple[list[str], list[int]]:
    """Every cell, in one flat list as wide as the header, and each row's first line."""
    # A quote that is never closed swallows the added blank line, which gives it away.
    reader = csv.reader(chain(stream, ["\n"]), delimiter=separator, skipinitialspace=True)
    width = len(header)
    cells: list[str] = []
    line_numbers, line = [], lines_before + 1
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                if len(row) != width:
                    if len(row) < width or "".join(row[width:]).strip():
                        raise csv.Error(f"it has {len(row)} fields, but the header has {width}")
                    del row[width:]
                cells += row
                line_numbers.append(line)
            line = lines_before + reader.line_num + 1
        if row and line_numbers:
            line = line_numbers[-1]
            raise csv.Error("a quote runs to the end of the file")
    except csv.Error as error:
        raise ValueError(
            f"Line {line} of {path} cannot be read: {error}. Complete or remove it, close its "
            f"quotes, and quote values that hold {separator!r}."
        ) from None
    return cells, line_numbers


def _as_float(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _looks_grouped(cell: str) -> bool:
    whole, _, rest = cell.lstrip("+-\N{MINUS SIGN}").partition(",")
    return len(rest) == 3 and 1 <= len(whole) <= 3 and not whole.startswith("0")


def _fold(name: str) -> str:
    return "_".join(name.casefold().split())


def _header_cells(line: str, separator: str) -> list[str]:
    """The folded names on a line, without the empty ones that spreadsheets leave at its end."""
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    cells = [_fold(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(
    path: FilePath, lines: list[str], layouts: Sequence[Collection[str]]
) -> tuple[int, str, Collection[str]]:
    fewest_missing = list(layouts[0])
    for number, line in enumerate(lines):
        for separator in SEPARATORS:
            cells = set(_header_cells(line, separator))
            for layout in layouts:
                missing = [name for name in layout if _fold(name) not in cells]
                if not missing:
                    return number, separator, layout
                fewest_missing = min(fewest_missing, missing, key=len)
    raise ValueError(
        f"{path} lacks the columns {listing(fewest_missing)}. It must be a CSV file with a header "
        f"in its first {HEADER_SEARCH_LINES} lines."
    )
