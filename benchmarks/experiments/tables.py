"""The tables of the page, in Markdown."""

from functools import partial

import pandas as pd

from ..harness import markdown
from .methods import ORDER
from .plan import EXPERIMENTS
from .summary import by_trial, leaders

SYNTHETIC = {
    "linear": "base",
    "amount-0.25": "amount 0.25",
    "rows-500": "500 rows",
    "uncertain-Y": "`Y` uncertain",
    "uncertain-4": "4 uncertain",
    "uncertain-10": "10 uncertain",
} | {name: name for name in ("noisy", "nonlinear", "sine")}
TRIALS = {"voting-2000": "2,000 voters", "voting": "all voters", "stroke": "stroke", "STAR": "STAR"}
TARGETS = {
    "stroke-oldest": "stroke, oldest",
    "stroke-sickest": "stroke, sickest",
    "STAR-poorest": "STAR, poorest",
}
CURVED = {"hull-nonlinear": "nonlinear", "hull-sine": "sine"}
# What a measure's best is judged by, and the sign that makes that a loss.
LOSSES = {"bias": ("error", 1), "worst": ("worst", -1)}


def cell(values: pd.Series, bold: bool) -> str:
    if not values.count():
        return "failed"
    text, failures = f"{values.mean():z.3f}", values.isna().sum()
    return (f"**{text}**" if bold else text) + (f" ({failures} failed)" if failures else "")


def compare(settings: dict[str, str], policy: str, measure: str, records: pd.DataFrame) -> str:
    """A column for each setting, and a row for each method."""
    columns, (loss, sign) = {}, LOSSES.get(measure, (measure, 1))
    for setting, label in settings.items():
        if not (values := by_trial(records, setting, policy, measure)).empty:
            best = leaders(sign * by_trial(records, setting, policy, loss))
            columns[label] = {name: cell(it, name in best) for name, it in values.items()}
    table = pd.DataFrame(columns)
    return markdown(table.reindex([it for it in ORDER if it in table.index]).rename_axis("method"))


def curves(settings: dict[str, str], records: pd.DataFrame) -> str:
    measures = {"absolute bias": ("fixed", "error"), "regret": ("learned", "regret")}
    means = {
        f"{label}: {name}": by_trial(records, setting, *measure).mean()
        for setting, label in settings.items()
        for name, measure in measures.items()
    }
    return markdown(pd.DataFrame(means).rename_axis("method"), "{:z.3f}")


def statuses(records: pd.DataFrame) -> str:
    """How many results failed or stopped at the time limit."""
    kinds = "(infeasible|time limit|TimeoutError|no path to the outcome)"
    outcome = records["status"].str.extract(kinds, expand=False).fillna(records["status"])
    counts = pd.crosstab(records["method"], outcome)
    counts = counts.assign(results=counts.sum(axis=1)).drop(columns="ok", errors="ignore")
    return markdown(counts[counts.sum(axis=1) > counts["results"]])


TABLES = {
    "bias": partial(compare, SYNTHETIC, "fixed", "bias"),
    "regret": partial(compare, SYNTHETIC, "learned", "regret"),
    "trial-bias": partial(compare, TRIALS | TARGETS, "fixed", "bias"),
    "trial-worst": partial(compare, TRIALS, "learned", "worst"),
    "curves": partial(curves, CURVED),
    "statuses": statuses,
}


def sources(name: str) -> set[str]:
    """The experiments that a table reports."""
    table = TABLES[name]
    return set(table.args[0] if isinstance(table, partial) else EXPERIMENTS)
