"""Each coefficient's interval, with the environments' estimates."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._bounds import fit_of
from .._families.terms import INTERCEPT, NOISE_SCALE, level_term, terms_of
from .._inputs.messages import listing, one_or_several, suggestion
from .._results.bounds_table import bounds_table
from .._state import Floats, Schema, UncertainSEM
from ._canvas import BLUE, GREY, check_axes, font_size, ink, new_axes, size_of, warn_if_cramped
from ._panels import Grid, arrange
from ._sources import WITH_BOUNDS, bounds_of, check_table, find_fitted
from ._text import PLAIN, extent, plain_legend, plain_numbers, tick_text, wrap

TITLE_WIDTH, ACTION_WIDTH = 34, 18
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Panel:
    """One term of one mechanism. The arrays have a row for each action."""

    title: str
    actions: list[str]
    ends: Floats
    nominal: Floats
    estimates: Floats


class BoundsDisplay:
    """Each coefficient's interval and nominal value, with a dot for each environment's estimate.

    Every term has a panel of its own, in its own units, with a row for each action.

    Parameters
    ----------
    bounds : pandas.DataFrame
        `SEMBoundEstimator.bounds_`, or some of its rows. It needs the columns ``variable``,
        ``term``, ``lower`` and ``upper``.
    estimates : pandas.DataFrame, default=None
        A column for each environment, and a row for each index label of `bounds`.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The invisible axes that hold the panels and the legend.
    axes_ : ndarray of matplotlib.axes.Axes
        The panels, in the order of `bounds`.
    figure_ : matplotlib.figure.Figure

    Notes
    -----
    - A dot is one environment's estimate, and the display's ``estimates`` table has them by name.
      Under partial pooling they are shrunken, and coincide where the data show no difference.
    - Dots can lie outside an interval that ``percentile`` or ``known_bounds`` narrows. An interval
      can reach past the dots where it is widened for their uncertainty.
    - With the hull, the intervals only enclose the set. A mechanism with a nonlinear correction
      shows only its noise scale, if it has one.
    """

    def __init__(self, bounds: pd.DataFrame, *, estimates: pd.DataFrame | None = None) -> None:
        self.bounds = bounds
        self.estimates = estimates

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, variables: Any = None, terms: Any = None, ax: Any = None
    ) -> Self:
        """Plot fitted bounds. Under partial pooling, the estimates are the shrunken ones.

        Parameters
        ----------
        estimator : SEMBoundEstimator, SEMRobustEvaluator or SEMRobustPolicy
            Fitted, and perhaps frozen or in a search or a Pipeline.
        variables : name or list of names, default=None
            The mechanisms to show. By default the uncertain ones, or all if there are none.
        terms : name or list of names, default=None
            The terms to show, as in `bounds_`; a parent's name stands for all its levels.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.

        Returns
        -------
        BoundsDisplay
        """
        bounds = bounds_of(find_fitted(estimator, WITH_BOUNDS))
        sem = fit_of(bounds).sem
        table, names = bounds_table(sem), sem.schema.names
        chosen = bounds.uncertain_ or names
        if variables is not None:
            chosen = _read_names("variables", variables, names)
        table = table[[name in chosen for name in table["variable"]]]
        bare = [name for name in chosen if name not in set(table["variable"])]
        if bare and (variables is not None or table.empty):
            raise ValueError(
                f"The mechanisms of {listing(bare)} are scikit-learn models, with no coefficients "
                "to plot. Choose other variables."
            )
        spellings = _spellings(sem.schema)
        rows = [spellings[pair] for pair in zip(table["variable"], table["term"], strict=True)]
        table = table.assign(term=pd.Series([row[0] for row in rows], table.index, dtype=object))
        if terms is not None:
            wanted = _read_names("terms", terms, [name for row in rows for name in row])
            table = table[[any(name in wanted for name in row) for row in rows]]
        return cls(table, estimates=_estimates(sem).loc[table.index]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the panels in `ax`, or by default in a figure of the size that they need."""
        check_axes(ax)
        panels, em = self._panels(), 0.9 * font_size()
        labels = [(panel.title, panel.actions) for panel in panels]
        grid = arrange(labels, em, None if ax is None else size_of(ax))
        warn_if_cramped(grid.em, grid.natural_size)
        ax = new_axes(*grid.natural_size, bare=True) if ax is None else ax
        ax.set_axis_off()
        self.axes_ = np.empty(len(panels), dtype=object)
        key: dict[str, Any] = {}
        for index, panel in enumerate(panels):
            self.axes_[index] = ax.inset_axes(grid.boxes[index])
            key |= _draw(self.axes_[index], panel, grid)
        options = {"loc": "lower center", "ncols": len(key), "borderaxespad": 0.2}
        legend = plain_legend(
            ax, list(key.values()), list(key), fontsize=grid.em, columnspacing=1, **options
        )
        for artist in (legend, *self.axes_):
            artist.set_in_layout(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _panels(self) -> list[Panel]:
        check_table("bounds", self.bounds, ["variable", "term", "lower", "upper"], "bounds_")
        table = self.bounds.reindex(columns=["variable", "level", "term", "action", "nominal"])
        ends = self.bounds[["lower", "upper"]].to_numpy(float)
        if (faulty := ~np.isfinite(ends).all(axis=1) | (ends[:, 0] > ends[:, 1])).any():
            raise ValueError(
                f"The rows {listing(table.index[faulty])} of bounds need finite ends, with lower "
                "at most upper."
            )
        estimates = np.empty((len(table), 0))
        if self.estimates is not None:
            if absent := [label for label in table.index if label not in self.estimates.index]:
                raise ValueError(
                    f"estimates lacks the rows {listing(absent)}. Give it the index of bounds."
                )
            estimates = self.estimates.loc[table.index].to_numpy(float)
        groups: dict[tuple[Any, ...], list[int]] = {}
        for position, (name, level, term) in enumerate(table.iloc[:, :3].to_numpy(object)):
            groups.setdefault((name, None if pd.isna(level) else level, term), []).append(position)
        actions = ["" if pd.isna(it) else wrap(it, ACTION_WIDTH) for it in table["action"]]
        nominal = table["nominal"].to_numpy(float)
        return [
            Panel(
                _title(*key), [actions[r] for r in rows], ends[rows], nominal[rows], estimates[rows]
            )
            for key, rows in groups.items()
        ]


def _title(variable: Hashable, level: Any, term: Hashable) -> str:
    subject = variable if level is None else f"log-odds of {level_term(variable, level)}"
    words: dict[Hashable, str] = {INTERCEPT: "intercept", NOISE_SCALE: "noise scale"}
    return wrap(f"{subject}:\n{words.get(term, f'slope on {term}')}", TITLE_WIDTH)


def _draw(ax: Any, panel: Panel, grid: Grid) -> dict[str, Any]:
    """Returns the legend's entries."""
    em, rows, (lower, upper) = grid.em, np.arange(len(panel.actions)), panel.ends.T
    bars = ax.barh(rows, upper - lower, 0.7, lower, color=BLUE + "55", ec=BLUE, lw=0.06 * em)
    key = {"interval": bars[0]}
    if np.isfinite(panel.estimates).any():
        # Each environment keeps its height in every row, and equal estimates stay apart.
        count = panel.estimates.shape[1]
        heights = rows[:, None] + 0.5 * ((0.5 + GOLDEN_RATIO * np.arange(count)) % 1 - 0.5)
        size = em * (0.3 if count > 20 else 0.42)
        [key["environment"]] = ax.plot(
            panel.estimates.ravel(),
            heights.ravel(),
            "o",
            color=ink(),
            ms=size,
            mew=0,
            alpha=0.6,
        )
    if np.isfinite(panel.nominal).any():
        [key["nominal"]] = ax.plot(panel.nominal, rows, "D", mfc="white", mec="black", ms=0.6 * em)

    shown = np.r_[panel.ends.ravel(), panel.nominal, panel.estimates.ravel()]
    low, high = np.nanmin(shown), np.nanmax(shown)
    spare = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1.0
    low, high = low - spare, high + spare
    ax.set(xlim=(low, high), ylim=(len(rows) - 0.4, -0.6))
    if low < 0 < high:
        ax.axvline(0, color=GREY, linewidth=0.08 * em, linestyle="--", zorder=1.5)
    ax.tick_params(labelsize=em, length=0.3 * em, pad=0.3 * em, colors=ink())
    ax.tick_params(axis="y", length=0)
    ax.set_yticks(rows, panel.actions, **PLAIN)
    ax.set_xticks(_ticks(low, high, grid.panel_width, em))
    plain_numbers(ax.xaxis)
    ax.set_title(panel.title, fontsize=em, y=1, pad=0.4 * em, **PLAIN)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.grid(False)
    return key


def _ticks(low: float, high: float, width: float, em: float) -> Floats:
    """The most round numbers, up to five, whose labels have room."""
    from matplotlib.ticker import MaxNLocator

    for bins in range(5, 0, -1):
        ticks = np.array(MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        room = width * (ticks[1] - ticks[0]) / (high - low)
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if all(extent(tick_text(tick, high - low), em)[0] + em < room for tick in ticks):
            break
    return ticks


def _read_names(parameter: str, given: Any, known: list[Hashable]) -> list[Hashable]:
    names = [given] if isinstance(given, tuple) and given in known else one_or_several(given)
    if not names:
        raise ValueError(f"{parameter} is empty. Name some, or leave it out.")
    for name in names:
        if name not in known:
            raise ValueError(
                f"{parameter} names {name!r}, which is unknown. {suggestion(name, known)}"
            )
    return names


def _spellings(schema: Schema) -> dict[tuple[Hashable, Hashable], tuple[Hashable, ...]]:
    """Every name of each variable's terms, the clearest first."""
    # The bare name of a two-valued parent does not say which way its slope points.
    indicators = [it.name for it in schema.variables if len(it.levels) == 2 and it.scale == 1]
    return {
        (variable, term.name): (term.name, *term.aliases)[:: -1 if term.name in indicators else 1]
        for index, variable in enumerate(schema.names)
        for term in terms_of(schema, index)
    }


def _estimates(sem: UncertainSEM) -> pd.DataFrame:
    """Coefficients by environments, with NaN for a mechanism that was fitted once."""
    columns = []
    for code in range(len(sem.schema.environments)):
        own = [
            it.estimates[code] if len(it.estimates) > 1 else it.typical * np.nan for it in sem.fits
        ]
        columns.append(bounds_table(sem, own)["value"].to_numpy())
    labels = pd.Index(sem.schema.environments, name="environment", tupleize_cols=False)
    return pd.DataFrame(columns, index=labels, columns=bounds_table(sem).index, dtype=float).T
