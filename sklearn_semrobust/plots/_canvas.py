"""Getting matplotlib, and axes of the right size. Lengths are in points.

The rules for users are in doc/api_running.rst.
"""

from typing import Any

from .._inputs.messages import warn

POINTS_PER_INCH = 72
SMALLEST_FONT = 5
# These three stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8c8c8c"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is in the `plot` extra: pip install matplotlib"
        ) from error
    return plt


def check_axes(ax: Any) -> None:
    axes_class = pyplot().Axes
    if ax is not None and not isinstance(ax, axes_class):
        raise TypeError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}.")


def new_axes(width: float, height: float, *, bare: bool = False) -> Any:
    """Axes in a new figure. Bare ones fill it, and others leave room for their labels."""
    figure = pyplot().figure(
        figsize=(width / POINTS_PER_INCH, height / POINTS_PER_INCH), layout="constrained"
    )
    if bare:
        figure.get_layout_engine().set(w_pad=0, h_pad=0)
    return figure.add_subplot()


def size_of(ax: Any) -> tuple[float, float]:
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return box.width * POINTS_PER_INCH / ax.figure.dpi, box.height * POINTS_PER_INCH / ax.figure.dpi


def zoom_to_fit(size: tuple[float, float], room: tuple[float, float]) -> float:
    return min(room[0] / size[0], room[1] / size[1])


def warn_if_cramped(font_size: float, size: tuple[float, float]) -> None:
    if font_size < SMALLEST_FONT:
        width, height = (length / POINTS_PER_INCH for length in size)
        warn(
            f"These axes are too small for legible labels. Give the plot about {width:.1f} by "
            f"{height:.1f} inches, or leave out ax."
        )


def font_size() -> float:
    return float(pyplot().rcParams["font.size"])


def ink() -> Any:
    """The colour of text, which suits the background of the user's style."""
    return pyplot().rcParams["text.color"]
