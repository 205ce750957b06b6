"""The tables of the page, in Markdown."""

from functools import partial

import pandas as pd

from ..harness import markdown
from .methods import HULLS, MAIN, ORDER
from .plan import HULL_EXPERIMENTS, MAIN_EXPERIMENTS
from .summary import by_trial, half_width, leaders

LINEAR = {
    "linear": "base",
    "amount-0.5": "amount 0.5",
    "amount-0.25": "amount 0.25",
    "rows-500": "500 rows",
    "rows-20000": "20,000 rows",
    "uncertain-Y": "`Y` uncertain",
    "uncertain-4": "4 uncertain",
    "uncertain-10": "10 uncertain",
}
SYNTHETIC = LINEAR | {name: name for name in ("noisy", "nonlinear", "sine")}
TRIALS = {
    "voting-2000": "voting regions, 2,000 rows",
    "voting-20000": "voting regions, 20,000 rows",
    "voting": "voting regions, all rows",
    "stroke": "stroke",
    "STAR": "STAR",
}
MADE_TARGETS = {"combinations": "new combinations", "unlabelled": "unlabelled targets"}
TARGETS = MADE_TARGETS | {
    "stroke-oldest": "stroke, oldest",
    "stroke-sickest": "stroke, sickest",
    "STAR-poorest": "STAR, poorest",
}
FAULTS = ("as given", "25% rewired", "50% rewired", "50% missed", "100% missed")
SENSITIVITY = {
    **{f"structure: {fault}": f"linear, {fault}" for fault in FAULTS},
    **{f"voting-structure: {fault}": f"voting regions, {fault}" for fault in FAULTS},
    **{f"noise: {family} noise": f"{family} noise" for family in ("normal", "uniform")},
    **{f"sigmoid: {n} breakpoints": f"binary, {n} breakpoints" for n in (4, 16)},
}
HULL_LINEAR = {f"hull-{name}": LINEAR[name] for name in ("uncertain-Y", "uncertain-4")}
CURVED = {
    "hull-nonlinear": "nonlinear",
    "hull-nonlinear-X4-Y": "nonlinear, `X4` and `Y` uncertain",
    "hull-sine": "sine",
    "hull-sine-Y": "sine, `Y` uncertain",
}
HULL_SYNTHETIC = HULL_LINEAR | CURVED
HULL_TRIALS = {f"{name}-hull": TRIALS[name] for name in ("voting", "stroke", "STAR")}
ORIGINS = ("default", "default, min", "published", "published, zero")
USUAL = tuple(method for method in ORDER if "," not in method)
# The best worst case is known to a tenth of this, so a smaller loss makes no ratio.
RESOLVED = 1e-3
# The sign that turns a measure into a loss. Signed biases and coverage have no best.
LOSS_SIGNS = {"mean": -1, "worst": -1} | dict.fromkeys(
    [
        "error",
        "error_to_minimum",
        "regret",
        "row_regret",
        "site_regret",
        "error_to_logged",
        "logged_regret",
    ],
    1,
)


def tabulate(rows: list[dict[str, str]], columns: list[str]) -> str:
    return markdown(pd.DataFrame(rows, columns=columns)) if rows else "Not run."


def cell(values: pd.Series, bold: bool, digits: int) -> str:
    if not values.count():
        return "failed"
    text = f"{values.mean():z.{digits}f} ± {half_width(values):.{digits}f}".removesuffix(" ± nan")
    failures = values.isna().sum()
    return (f"**{text}**" if bold else text) + (f" ({failures} failed)" if failures else "")


def compare(
    settings: dict[str, str],
    policy: str,
    measure: str,
    records: pd.DataFrame,
    methods: tuple[str, ...] = USUAL,
    digits: int = 3,
    less_default: bool = False,
) -> str:
    rows = []
    for setting, label in settings.items():
        values = by_trial(records, setting, policy, measure).filter(methods)
        if values.empty:
            continue
        best = leaders(LOSS_SIGNS[measure] * values) if measure in LOSS_SIGNS else []
        if less_default:
            values, best = values.sub(values.pop("default"), axis=0), []
        rows.append({"": label} | {m: cell(x, m in best, digits) for m, x in values.items()})
    return tabulate(rows, ["", *(m for m in methods if any(m in row for row in rows))])


def ratios(records: pd.DataFrame) -> str:
    """The default's mean absolute bias as a share of each ball's."""
    rows, targets = [], {"error": "", "error_to_minimum": ", true minimum"}
    balls = ("KL DRO", "factored DRO")
    for setting, label in (LINEAR | TRIALS).items():
        row = {}
        for measure, suffix in targets.items():
            means = by_trial(records, setting, "fixed", measure).mean().dropna()
            row |= {b + suffix: f"{means['default'] / means[b]:.2f}" for b in balls if b in means}
        rows += [{"": label} | row] if row else []
    return tabulate(rows, ["", *(ball + suffix for suffix in targets.values() for ball in balls)])


def curve_ratios(settings: dict[str, str], records: pd.DataFrame) -> str:
    """The hull's mean loss with nonlinear mechanisms, as a share of that with linear ones."""
    measures = {
        "bias": ("fixed", "error_to_minimum"),
        "bias, logged": ("fixed", "error_to_logged"),
        "regret, logged": ("learned", "logged_regret"),
    }
    rows = []
    for setting in [name for name in settings if (records["setting"] == name).any()]:
        rows.append({"": settings[setting]})
        for column, measure in measures.items():
            linear, curved = by_trial(records, setting, *measure).mean()[list(HULLS[1:])]
            rows[-1][column] = f"{curved / linear:z.2f}" if linear > RESOLVED else ""
    return tabulate(rows, ["", *measures])


def hull_on_trials(settings: dict[str, str], records: pd.DataFrame) -> str:
    measures = {
        "signed bias": ("bias", 3),
        "absolute bias": ("error", 3),
        "coverage": ("coverage", 2),
    }
    rows = [
        {"": label}
        | {
            column: cell(by_trial(records, setting, "fixed", measure)[HULLS[1]], False, digits)
            for column, (measure, digits) in measures.items()
        }
        for setting, label in settings.items()
        if (records["setting"] == setting).any()
    ]
    return tabulate(rows, ["", *measures])


def statuses(records: pd.DataFrame) -> str:
    """How many trials of each setting failed or stopped at the time limit."""
    outcome = records["status"].str.extract(
        "(infeasible|time limit|TimeoutError|no path to the outcome)", expand=False
    )
    outcome = outcome.fillna(records["status"]).where(records["status"] != "ok")
    task = (records["policy"] == "learned").map({True: "learning", False: "evaluation"})
    rows = []
    for (method, kind), group in records.assign(task=task).groupby(["method", outcome]):
        row = {"method": method, "outcome": kind}
        for name, part in group.groupby("task"):
            counts = part.groupby("setting", sort=False)["trial"].nunique()
            row[name] = "; ".join(f"`{setting}` {n}" for setting, n in counts.items())
        rows.append(row)
    return tabulate(rows, ["method", "outcome", "evaluation", "learning"]) if rows else "None."


_BASES = {name: LINEAR[name] for name in ("linear", "uncertain-Y", "uncertain-4")}
_WHOLE = {name: TRIALS[name] for name in ("voting", "stroke", "STAR")}
_SETTINGS = (
    "default",
    "default, 80%",
    "default, outcome",
    "published",
    "published, zero",
    "published, no floor",
)
TABLES = {
    "ratios": ratios,
    "bias": partial(compare, SYNTHETIC, "fixed", "bias"),
    "error": partial(compare, SYNTHETIC, "fixed", "error"),
    "bias-to-minimum": partial(compare, SYNTHETIC, "fixed", "bias_to_minimum"),
    "regret": partial(compare, SYNTHETIC, "learned", "regret"),
    "row-regret": partial(compare, SYNTHETIC, "learned", "row_regret"),
    "origin-error": partial(compare, _BASES, "fixed", "error", methods=ORIGINS),
    "origin-regret": partial(compare, _BASES, "learned", "regret", methods=ORIGINS),
    "logging": partial(compare, LINEAR | TRIALS, "logging", "error"),
    "sensitivity": partial(compare, SENSITIVITY, "logging", "bias"),
    "trial-bias": partial(compare, TRIALS, "fixed", "bias"),
    "trial-error": partial(compare, TRIALS, "fixed", "error"),
    "trial-coverage": partial(compare, TRIALS, "fixed", "coverage", digits=2),
    "settings-bias": partial(compare, _WHOLE, "fixed", "bias", methods=_SETTINGS),
    "settings-error": partial(compare, _WHOLE, "fixed", "error", methods=_SETTINGS),
    "settings-coverage": partial(compare, _WHOLE, "fixed", "coverage", methods=_SETTINGS, digits=2),
    "trial-mean": partial(compare, TRIALS, "learned", "mean"),
    "trial-worst": partial(compare, TRIALS, "learned", "worst"),
    "trial-gain": partial(compare, TRIALS, "learned", "worst", less_default=True),
    "target-bias": partial(compare, TARGETS, "fixed", "bias"),
    "target-error": partial(compare, TARGETS, "fixed", "error"),
    "target-coverage": partial(compare, TARGETS, "fixed", "coverage", digits=2),
    "target-gain": partial(
        compare, MADE_TARGETS, "learned", "worst", methods=MAIN, less_default=True
    ),
    "statuses": statuses,
}
_on_hulls = partial(compare, methods=HULLS, digits=4)
TABLES |= {
    "hull-error": partial(_on_hulls, HULL_SYNTHETIC, "fixed", "error_to_minimum"),
    "hull-bias": partial(_on_hulls, HULL_SYNTHETIC, "fixed", "bias_to_minimum"),
    "hull-regret": partial(_on_hulls, HULL_LINEAR, "learned", "regret"),
    "hull-logged-error": partial(_on_hulls, CURVED, "fixed", "error_to_logged"),
    "hull-logged-regret": partial(_on_hulls, CURVED, "learned", "logged_regret"),
    "hull-ratios": partial(curve_ratios, CURVED),
    "hull-trials": partial(hull_on_trials, HULL_TRIALS),
    "hull-statuses": statuses,
}


def sources(name: str) -> set[str]:
    """The experiments that a table, or a group's run time, reports."""
    group, table = (
        HULL_EXPERIMENTS if name.startswith("hull") else MAIN_EXPERIMENTS,
        TABLES.get(name),
    )
    if not isinstance(table, partial):
        return set(group)
    shown = {setting.partition(":")[0] for setting in table.args[0]}
    return {experiment for experiment in group if experiment.removesuffix("-settings") in shown}
