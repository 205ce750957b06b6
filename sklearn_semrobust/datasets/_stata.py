"""Reading a Stata file into the table of text that a CSV file gives."""

import io
import struct
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._inputs.files import FilePath, read_bytes
from .._inputs.messages import listing


def is_stata(path: FilePath) -> bool:
    return Path(path).name.casefold().endswith((".dta", ".dta.gz"))


def read_stata(
    path: FilePath, layouts: Sequence[Collection[str]], optional: Collection[str]
) -> pd.DataFrame:
    """The columns of the first layout that fits, with value labels, indexed by observation."""
    content = io.BytesIO(read_bytes(path))
    try:
        data = pd.read_stata(content)
    except (ValueError, struct.error, StopIteration) as error:
        raise ValueError(
            f"{path} cannot be read as a Stata file ({error}). Get a new copy, or rename it to "
            ".csv if it is text."
        ) from error
    data = data.rename(columns=str.casefold)
    layout = min(layouts, key=lambda names: sum(name not in data for name in names))
    missing = [name for name in layout if name not in data]
    if missing:
        raise ValueError(f"{path} lacks the columns {listing(missing)}. Pass the full file.")
    columns = {name: _as_text(data[name]) for name in (*layout, *optional) if name in data}
    return pd.DataFrame(columns, index=data.index + 1, dtype=object)


def _as_text(column: pd.Series) -> np.ndarray:
    codes, values = pd.factorize(column)
    return np.array([*(str(value).strip() for value in values), ""], dtype=object)[codes]
