"""Numbers and results as people read them, in text and in a notebook."""

import math
from collections.abc import Iterable
from html import escape

import numpy as np


def figure(value: float, scale: float) -> str:
    """A number to four digits or more, so that a hundredth of `scale` shows."""
    scale = abs(scale) or abs(value) or 1.0
    if not (1e-6 < max(abs(value), scale) < 1e15 and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = max(
        3 - math.floor(math.log10(abs(value) or 1)), 2 - math.floor(math.log10(scale)), 0
    )
    return np.format_float_positional(value, min(decimals, 12), trim="-")


def summary_html(headline: str, rows: Iterable[tuple[object, object]], text: str = "") -> str:
    """Everything is escaped, since it may hold users' names."""
    cell = '<td style="text-align: left">{}</td>'
    lines = ("".join(cell.format(escape(str(it))) for it in row) for row in rows)
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    block = f"<pre>{escape(text)}</pre>" if text else ""
    return f"<div><p><strong>{escape(headline)}</strong></p>{block}<table>{table}</table></div>"
