"""A waterfall from the nominal value to the worst case."""

from typing import Any, Self

import numpy as np

from .._bounds import fits_of
from .._evaluator import SEMRobustEvaluator, solving_of
from .._policy import SEMRobustPolicy
from .._results.evaluation import evaluate_policy
from .._state import WorstCase
from ._canvas import (
    BLUE,
    GREY,
    ORANGE,
    check_axes,
    font_size,
    ink,
    new_axes,
    size_of,
    warn_if_cramped,
)
from ._sources import find_fitted
from ._text import PLAIN, decimals, extent, largest_extent, plain_numbers, with_minus, wrap

LABEL_WIDTH = 36
# In ems.
ROW_HEIGHT = 2.4


class AttributionDisplay:
    """A waterfall from the nominal value to the worst case, with a bar for each mechanism.

    With the hull, a bar's label names the environment that the mechanism follows. A hatched bar
    raises the value.

    Parameters
    ----------
    worst_case : WorstCase
        The result of `SEMRobustEvaluator.explain`.
    value_label : str, default="Mean reward"
        The label of the horizontal axis.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    bars_ : dict
        Each mechanism's bar, by variable.
    """

    def __init__(self, worst_case: WorstCase, *, value_label: str = "Mean reward") -> None:
        self.worst_case = worst_case
        self.value_label = value_label

    @classmethod
    def from_estimator(
        cls, estimator: Any, policy: Any = None, *, reference: Any = None, ax: Any = None
    ) -> Self:
        """Explain a policy's worst case, and plot it.

        Parameters
        ----------
        estimator : SEMRobustEvaluator or SEMRobustPolicy
            Fitted, and perhaps frozen or in a search or a Pipeline.
        policy : object, default=None
            In any form that `SEMRobustEvaluator.evaluate` takes. By default the estimator's own:
            an evaluator's `policy`, or the one that was learned.
        reference : object, default=None
            Another policy, or "logging". The plot is then of the improvement on it.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.

        Returns
        -------
        AttributionDisplay
        """
        check_axes(ax)
        found = find_fitted(estimator, (SEMRobustEvaluator, SEMRobustPolicy))
        if isinstance(found, SEMRobustEvaluator):
            worst = found.explain(found.policy if policy is None else policy, reference=reference)
        else:
            fits, chosen = fits_of(found.bounds_), found if policy is None else policy
            worst = evaluate_policy(
                fits, solving_of(found), chosen, reference, explain=True
            ).reported()
        label = "Mean reward" if reference is None else "Improvement in mean reward"
        return cls(worst, value_label=label).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the waterfall in `ax`, or by default in a figure of the size that it needs."""
        check_axes(ax)
        worst, em = self.worst_case, font_size()
        if not isinstance(worst, WorstCase):
            raise TypeError(
                f"worst_case must be a WorstCase; got {type(worst).__name__}. For an estimator, "
                "use from_estimator."
            )
        if worst.attribution is None:
            raise ValueError("This WorstCase has no attribution. Get it from evaluator.explain.")
        drops = worst.attribution.to_numpy(float)
        levels = worst.nominal - np.r_[0, np.cumsum(drops)]
        span = float(np.ptp(levels)) if np.ptp(levels) > 1e-12 * abs(worst.nominal) else 0.0
        last = "worst case" if worst.exact else "worst case found"
        labels = ["nominal", *(self._label(name) for name in worst.attribution.index), last]
        form = f"z.{decimals(span or abs(worst.nominal), 4)}f"
        figures = [f"{worst.nominal:{form}}", *(f"{-it:+{form}}" for it in drops)]
        figures = [with_minus(figure) for figure in (*figures, f"{worst.value:{form}}")]

        # The vertical axis counts points, so that each row has the height that its label needs.
        widths, heights = np.transpose([extent(label, em) for label in labels])
        heights = np.maximum(heights + em / 2, ROW_HEIGHT * em)
        rows, thickness = np.cumsum(heights) - heights / 2, 0.6 * ROW_HEIGHT * em
        size = 36 * em + widths.max() + largest_extent(figures, em)[0], heights.sum() + 5 * em
        if ax is None:
            ax = new_axes(*size)
        else:
            em *= min(size_of(ax)[1] / heights.sum(), 1)
            warn_if_cramped(em, size)

        bars = ax.barh(rows[1:-1], -drops, thickness, levels[:-1], color=ORANGE, ec=ORANGE, lw=0.8)
        for bar in (bar for bar, drop in zip(bars, drops, strict=True) if drop < 0):
            bar.set(facecolor="none", edgecolor=BLUE, hatch="////")
        ax.vlines(levels, rows[:-1], rows[1:], color=GREY, linewidth=0.8, zorder=0.9)
        ax.plot([worst.nominal, worst.value], rows[[0, -1]], "D", color=ink())
        spare = 0.06 * span or 0.1 * abs(worst.nominal) or 1.0
        low, high = levels.min() - spare, levels.max() + spare
        if low < 0 < high:
            ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0.9)
        ax.set(xlim=(low, high), ylim=(heights.sum(), 0))
        ax.set_yticks(rows, labels, fontsize=em, **PLAIN)
        # A column of figures beside the axes can meet neither a bar nor a label.
        beside = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        for row, figure in zip(rows, figures, strict=True):
            ax.annotate(figure, (1, row), (em / 2, 0), va="center", size=em, **beside, **PLAIN)
        ax.set_xlabel(self.value_label, **PLAIN)
        ax.locator_params(axis="x", nbins=5 if len(figures[0]) < 8 else 3)
        plain_numbers(ax.xaxis)
        ax.tick_params(axis="y", length=0)
        ax.grid(True, axis="y", color=GREY, alpha=0.2)
        ax.set_axisbelow(True)
        ax.spines[["left", "right", "top"]].set_visible(False)
        self.bars_ = dict(zip(worst.attribution.index, bars, strict=True))
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _label(self, name: Any) -> str:
        environments = self.worst_case.environments
        followed = None if environments is None else dict(environments.items()).get(name)
        return wrap(name if followed is None else f"{name}, as in {followed}", LABEL_WIDTH)
