"""The figures of the page."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .methods import ORDER
from .summary import by_trial, half_width

# Okabe and Ito's colours, with a marker each for readers who cannot tell them apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#56B4E9", "k", "#E69F00", "#CC79A7", *["0.45"] * 5]
STYLES = dict(zip(ORDER, zip(COLOURS, "osv^*DPx+1<>", strict=True), strict=False))
FAULTS = ("as given", "25% rewired", "50% rewired", "50% missed", "100% missed")
FORMS = {f"{it}\nnoise": f"noise: {it} noise" for it in ("normal", "uniform")}
FORMS |= {f"binary, {n}\nbreakpoints": f"sigmoid: {n} breakpoints" for n in (4, 16)}

# A panel is its x label, its settings by tick, the policy, the measure and its y label.
SWEEPS = {
    "amount of uncertainty": {"0.25": "amount-0.25", "0.5": "amount-0.5", "1": "linear"},
    "rows": {"500": "rows-500", "5,000": "linear", "20,000": "rows-20000"},
    "uncertain variables": {"1": "linear", "4": "uncertain-4", "10": "uncertain-10"},
}
VOTING = {"2,000": "voting-2000", "20,000": "voting-20000", "all": "voting"}


def _sweeps(policy: str, measure: str, label: str) -> list[tuple]:
    return [(name, ticks, policy, measure, label) for name, ticks in SWEEPS.items()]


def _faults(experiment: str, label: str) -> tuple:
    ticks = {fault.replace(" ", "\n"): f"{experiment}: {fault}" for fault in FAULTS}
    return label, ticks, "logging", "bias", "bias"


FIGURES = {
    "synthetic": [
        _sweeps("fixed", "bias", "bias, fixed policy"),
        _sweeps("logging", "bias", "bias, logging policy"),
        _sweeps("learned", "regret", "worst-case regret"),
    ],
    "sensitivity": [
        [_faults("structure", "linear, all uncertain")],
        [_faults("voting-structure", "voting")],
        [("other forms", FORMS, "logging", "bias", "bias")],
    ],
    "voting": [
        [
            ("training rows", VOTING, "fixed", "bias", "bias"),
            ("training rows", VOTING, "learned", "site_regret", "regret in the lowest region"),
        ]
    ],
}


def draw(records: pd.DataFrame, directory: Path) -> None:
    directory.mkdir(exist_ok=True)
    for name, rows in FIGURES.items():
        figure = Figure(figsize=(10, 0.9 + 2.6 * len(rows)), layout="constrained")
        axes, handles = figure.subplots(len(rows), len(rows[0]), squeeze=False), {}
        for panel, ax in zip((panel for row in rows for panel in row), axes.flat, strict=True):
            _panel(ax, records, *panel)
            handles |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        if handles:
            place = {"loc": "outside upper center", "ncols": 6, "frameon": False}
            names = [name for name in STYLES if name in handles]
            figure.legend([handles[name] for name in names], names, **place)
            figure.savefig(directory / f"benchmark_{name}.png", dpi=90)


def _panel(
    ax: Axes,
    records: pd.DataFrame,
    x_label: str,
    ticks: dict,
    policy: str,
    measure: str,
    y_label: str,
) -> None:
    tables = [by_trial(records, setting, policy, measure) for setting in ticks.values()]
    methods = [method for method in STYLES if any(method in table for table in tables)]
    for rank, method in enumerate(methods):
        values = [table.get(method, pd.Series(dtype=float)) for table in tables]
        colour, marker = STYLES[method]
        ax.errorbar(
            np.arange(len(ticks)) + 0.075 * (rank - (len(methods) - 1) / 2),
            [each.mean() for each in values],
            [half_width(each) for each in values],
            fmt=marker,
            color=colour,
            markersize=5,
            label=method,
        )
    # Rewards lie in about [0, 1], and one wild interval would flatten all the others.
    if max(np.abs(ax.get_ylim())) > 1:
        ax.set_yscale("symlog", linthresh=0.5, linscale=2)
        ticks_shown = [y for y in (-10, -1, -0.25, 0, 0.25, 1, 10) if y < ax.get_ylim()[1]]
        ax.set_yticks(ticks_shown, [f"{y:g}" for y in ticks_shown])
        y_label += " (log scale beyond ±0.5)"
    ax.axhline(0, color="0.8", linewidth=1, zorder=0)
    ax.set_xticks(range(len(ticks)), ticks)
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
