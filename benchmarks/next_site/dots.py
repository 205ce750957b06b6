"""Each experiment's figures, as a plot."""

from pathlib import Path

import pandas as pd


def dots(table: pd.DataFrame, tie: float, label: str, path: Path) -> None:
    """A row for each experiment, and a panel for each column."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.2 + 0.2 * len(table)), layout="constrained")
    axes = figure.subplots(1, table.shape[1], sharey=True, squeeze=False)[0]
    for ax, (name, values) in zip(axes, table.items(), strict=True):
        ax.hlines(table.index, tie, values, color="0.7")
        ax.plot(values, table.index, "o", color="#0072b2", markersize=4)
        ax.axvline(tie, color="black", linewidth=0.5)
        ax.set_title(str(name).replace(": ", ":\n"), fontsize=10)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylim(len(table) - 0.5, -0.5)
    figure.supxlabel(label, fontsize=10)
    figure.savefig(path, dpi=90)
