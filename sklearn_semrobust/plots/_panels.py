"""A grid of small panels, each with a title and labelled rows. Lengths are in points."""

import math
from dataclasses import dataclass

import numpy as np

from .._state import Floats
from ._canvas import zoom_to_fit
from ._text import extent, largest_extent

PAGE = (720.0, 800.0)
# In ems.
PANEL_WIDTH, ROW_HEIGHT, GUTTER, ABOVE, BELOW, LEGEND = 15, 2.0, 3.0, 0.9, 2.4, (28, 2.2)


@dataclass(frozen=True)
class Grid:
    """`boxes` are (left, bottom, width, height), as shares of the whole. `em` is the font size."""

    boxes: Floats
    natural_size: tuple[float, float]
    em: float
    panel_width: float


def arrange(
    panels: list[tuple[str, list[str]]], em: float, room: tuple[float, float] | None
) -> Grid:
    """Choose the number of columns that needs least shrinking to fit the room, or else a page."""
    titles = np.array([extent(title, em) for title, _ in panels])
    labels = np.array([largest_extent(rows, em) for _, rows in panels])
    counts = np.array([len(rows) for _, rows in panels])
    heights = counts * np.maximum(labels[:, 1] + em / 2, ROW_HEIGHT * em)
    width = max(PANEL_WIDTH * em, titles[:, 0].max())

    def place(n_columns: int) -> tuple[Floats, tuple[float, float]]:
        row, column = np.divmod(np.arange(len(panels)), n_columns)
        indents = _largest_by(column, labels[:, 0]) + GUTTER * em
        above = _largest_by(row, titles[:, 1]) + ABOVE * em
        tall = _largest_by(row, heights) + BELOW * em
        rights, bottoms = np.cumsum(indents + width), np.cumsum(above + tall)
        used = rights[-1] + GUTTER * em
        size = max(used, LEGEND[0] * em), bottoms[-1] + LEGEND[1] * em
        left = rights[column] - width + (size[0] - used) / 2
        bottom = size[1] - (bottoms - tall)[row] - heights
        boxes = np.column_stack([left, bottom, np.full(len(panels), width), heights])
        return boxes / np.tile(size, 2), size

    def merit(n_columns: int) -> tuple[float, int, int]:
        zoom = min(zoom_to_fit(place(n_columns)[1], room or PAGE), 1)
        return zoom, -math.ceil(len(panels) / n_columns), -n_columns

    boxes, size = place(max(range(1, len(panels) + 1), key=merit))
    room = room or size
    return Grid(boxes, size, em * min(zoom_to_fit(size, room), 1), width * room[0] / size[0])


def _largest_by(groups: Floats, values: Floats) -> Floats:
    return np.array([values[groups == group].max() for group in range(groups.max() + 1)])
