"""The shapes of a drawn graph. Importing this module imports matplotlib."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from .._state import Floats
from ._canvas import ORANGE, POINTS_PER_INCH, ink

# In ems.
ARROW, RIM, CORNER, TIP = 0.75, 0.36, 0.5, 0.6


class Zoom(Artist):
    """Keeps text and lines in proportion to shapes in data units, however the axes are resized."""

    zorder = -1

    def __init__(self, texts: list[Any], patches: list[Any]) -> None:
        super().__init__()
        self.sizes = [(text, text.get_fontsize()) for text in texts]
        self.widths = [(patch, patch.get_linewidth()) for patch in patches]
        for artist in (self, *texts, *patches):
            artist.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        zoom = ax.bbox.width / ax.figure.dpi * POINTS_PER_INCH / abs(ax.viewLim.width)
        for text, size in self.sizes:
            text.set_fontsize(size * zoom)
        for patch, width in self.widths:
            patch.set_linewidth(width * zoom)


def node_patches(center: Floats, size: Floats, role: str, shifted: bool, em: float) -> list[Any]:
    """The outline comes first."""
    style: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.35", "linewidth": 0.09 * em}
    if shifted:
        style = {"facecolor": "#fde0c5", "edgecolor": ORANGE, "linewidth": 0.26 * em}
    if role == "action":
        (x, y), tip = size / 2, TIP * em
        half = np.array([(x, 0), (x - tip, y), (tip - x, y)])
        style["facecolor"] = "#d6e9f8"
        return [Polygon(center + np.vstack([half, -half]), **style)]

    def box(inset: float, **style: Any) -> Any:
        (x, y), (width, height) = center - size / 2 + inset, size - 2 * inset
        shape = f"round,pad=0,rounding_size={CORNER * em - inset}"
        return FancyBboxPatch((x, y), width, height, boxstyle=shape, **style)

    if role == "outcome":
        return [box(0, **style), box(RIM * em, **style | {"linewidth": 0.09 * em})]
    return [box(0, **style)]


def edge_patches(route: Floats, flow: Floats, em: float) -> tuple[Any, Any]:
    """The line and its arrowhead. `flow` is the unit vector from causes to effects."""
    bends, tip = route[1:-1].reshape(-1, 2, 2).copy(), route[-1] - 0.1 * em * flow
    base = tip - ARROW * em * flow
    bends[-1, 1] -= (ARROW + 0.3) * em * flow
    points, codes = [route[0]], [Path.MOVETO]
    for start, end in bends:
        handle = flow * ((end - start) @ flow) * 0.4
        points += [start, start + handle, end - handle, end]
        codes += [Path.LINETO, Path.CURVE4, Path.CURVE4, Path.CURVE4]
    path = Path([*points, base], [*codes, Path.LINETO])
    wing = 0.4 * ARROW * em * flow[::-1]
    return (
        PathPatch(path, fill=False, edgecolor="0.5", linewidth=0.09 * em),
        Polygon([tip, base + wing, base - wing], facecolor=ink(), linewidth=0, zorder=1.5),
    )
