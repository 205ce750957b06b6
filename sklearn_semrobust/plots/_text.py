"""Labels that are drawn as they are spelled, and their sizes."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

from .._inputs.messages import as_text

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LINE_HEIGHT = 1.25
# Hinting makes text on a screen wider than its outlines.
HINTING = 1.08


def spelled(label: Any) -> str:
    """A tuple as its parts, and a date without the hour if that is midnight."""
    if isinstance(label, tuple):
        return ", ".join(map(spelled, label))
    if isinstance(label, dt.datetime):
        return str(label.replace(tzinfo=None)).removesuffix(":00").removesuffix(" 00:00")
    return as_text(label)


def wrap(label: Any, width: int) -> str:
    """Break a label into lines, at spaces and punctuation where it has them. Nothing is cut."""
    lines = []
    for paragraph in as_text(label).split("\n"):
        lines.append("")
        for word in re.findall(r"[ _/=-]*[^ _/=-]+[ _/=-]*|.+", paragraph):
            for start in range(0, len(word), width):
                piece = word[start : start + width]
                if lines[-1] and len((lines[-1] + piece).rstrip()) > width:
                    lines.append("")
                lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines).expandtabs(1)


def extent(text: str, size: float) -> tuple[float, float]:
    """Width and height in points."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, lines = FontProperties(size=size), text.split("\n")
    widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
    return HINTING * max(widths), LINE_HEIGHT * size * len(lines)


def largest_extent(texts: Sequence[str], size: float) -> tuple[float, float]:
    widths, heights = zip(*(extent(text, size) for text in texts), strict=True)
    return max(widths), max(heights)


def decimals(span: float, digits: int) -> int:
    """How many show `digits` figures of `span`."""
    return max(digits - 1 - math.floor(math.log10(span)), 0) if span > 0 else 0


def tick_text(value: float, span: float) -> str:
    return with_minus(f"{round(value, decimals(span, 6)):z.12g}")


def with_minus(figure: str) -> str:
    return figure.replace("-", "\N{MINUS SIGN}")


def plain_numbers(axis: Any) -> None:
    """Tick labels in full, with no offset to add. Later ticks copy these ones' settings."""
    axis.set_major_formatter(partial(_tick_label, axis))
    for tick in axis.get_major_ticks():
        tick.label1.set(**PLAIN)
        tick.label2.set(**PLAIN)


def _tick_label(axis: Any, value: float, position: int | None) -> str:
    low, high = axis.get_view_interval()
    return tick_text(value, abs(high - low))


def plain_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> Any:
    # Labels go in afterwards, since matplotlib skips those that begin with an underscore.
    legend = ax.legend(handles, ["label"] * len(handles), frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN)
    return legend
