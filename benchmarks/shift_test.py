"""Calibration and power of the default shift test.

The first table is the percentage of runs that flag an unchanged mechanism at 5%, while its parents
shift. The second is the share that find a change in one of two sites, which shrinks with the root
of the rows. "Unstaged" skips the first look at a sample.
"""

from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_semrobust import ShiftSelector
from sklearn_semrobust._shift import pilot

from .harness import Option, Run, markdown, writes

ALPHA = 0.05
SHORT, LONG = 600, 60_000
CHANGES = ("none", "intercept", "slope", "noise scale", "noise shape")
# Rows, sites and runs.
QUICK_SIZE = (200, 2, 1)
Logs = tuple[pd.DataFrame, np.ndarray]
OPTIONS = [Option("runs", 1.0, type=float, help="factor on the number of runs")]


def draw_parents(rng: np.random.Generator, n_rows: int, n_sites: int) -> tuple[np.ndarray, ...]:
    """Two parents whose means and spreads differ by site, and a site-specific logging policy."""
    site = np.arange(n_rows) % n_sites

    def by_site(low: float, high: float) -> np.ndarray:
        return rng.permutation(np.linspace(low, high, n_sites))[site]

    a = by_site(-0.75, 0.75) + by_site(0.8, 1.25) * rng.normal(size=n_rows)
    b = by_site(-0.5, 0.5) + 0.3 * a + rng.normal(size=n_rows)
    return site, a, b, (rng.random(n_rows) < by_site(0.3, 0.7)).astype(int)


def invariant(mechanism: str, rng: np.random.Generator, n_rows: int, n_sites: int) -> Logs:
    """Logs in which the parents shift and the outcome's mechanism does not."""
    site, a, b, arm = draw_parents(rng, n_rows, n_sites)
    noise, uniform = rng.normal(size=n_rows), rng.random(n_rows)
    curve = np.sin(2 * a) + 0.5 * b**2 + 0.5 * a * b
    X = pd.DataFrame({"site": site, "a": a, "b": b})
    if mechanism == "actions":
        X["arm"] = arm
    if mechanism == "discrete parents":
        X["a"], X["b"] = np.digitize(a, [-0.5, 0.5]).astype(str), b > 0
        X["a"] = "level " + X["a"]
    outcomes = {
        "linear": lambda: a - b + noise,
        "nonlinear": lambda: curve + 0.5 * noise,
        "heteroskedastic": lambda: a - b + np.exp(0.5 * a) * noise,
        "skewed": lambda: a - b + np.exp(noise),
        "actions": lambda: np.where(arm, np.tanh(a), b) + (1 + arm) * noise,
        "counts": lambda: rng.poisson(np.exp(0.5 * a - 0.3 * b)),
        "binary": lambda: uniform < expit(curve - 0.5),
        "rare binary": lambda: uniform < expit(0.7 * a - 4.2),
        "three levels": lambda: np.digitize(a - b + noise, [-1, 1]),
        "discrete parents": lambda: uniform < expit(1.5 * ((a > 0.5) ^ (b > 0)) - 1),
        "noise-free": lambda: curve,
    }
    return X, outcomes[mechanism]()


MECHANISMS = (
    *("linear", "nonlinear", "heteroskedastic", "skewed", "actions", "counts", "binary"),
    *("rare binary", "three levels", "discrete parents", "noise-free"),
)


def changed(change: str, rng: np.random.Generator, n_rows: int) -> Logs:
    """Two sites whose parents shift, and one change in the second, which shrinks with the rows."""
    site, a, b, _ = draw_parents(rng, n_rows, 2)
    noise, size = rng.normal(size=n_rows), np.sqrt(SHORT / n_rows)
    second = {
        "none": noise,
        "intercept": noise + 0.35 * size,
        "slope": noise + 0.3 * size * b,
        "noise scale": noise * (1 + 0.3 * size),
        "noise shape": np.where(rng.random(n_rows) < size, rng.exponential(size=n_rows) - 1, noise),
    }
    y = a - b + np.where(site, second[change], noise)
    return pd.DataFrame({"site": site, "a": a, "b": b}), y


def outcome_pvalue(
    X: pd.DataFrame, y: np.ndarray, test: object = "kernel", categorical: list[str] | None = None
) -> float:
    selector = ShiftSelector(
        action="arm" if "arm" in X else None,
        environment="site",
        categorical=categorical,
        test=test,
    )
    return selector.fit(X, y).pvalues_["y"]


def dowhy_on_outcome(X: np.ndarray, Y: np.ndarray, Z: np.ndarray | None = None) -> float:
    from dowhy.gcm.independence_test import kernel_based

    return 1.0 if Z is None else kernel_based(X, Y, Z, bootstrap_n_jobs=1)


def false_alarm(mechanism: str, n_rows: int, n_sites: int, seed: int) -> bool:
    rng = np.random.default_rng([MECHANISMS.index(mechanism), n_rows, n_sites, seed])
    X, y = invariant(mechanism, rng, n_rows, n_sites)
    return outcome_pvalue(X, y, categorical=["y"] if mechanism == "three levels" else None) <= ALPHA


def seeds(run: Run, planned: int) -> range:
    return run.seeds(max(int(planned * run.options.runs), 1))


def alarms(run: Run, mechanism: str, rows: int, sites: int, planned: int) -> list[bool]:
    return run.map(false_alarm, ((mechanism, rows, sites, seed) for seed in seeds(run, planned)))


def false_alarms(run: Run, sizes: list[tuple[int, int, int]]) -> str:
    columns = {}
    for rows, sites, planned in run.size(sizes, [QUICK_SIZE]):
        rates = {it: 100 * np.mean(alarms(run, it, rows, sites, planned)) for it in MECHANISMS}
        runs, mean = str(len(seeds(run, planned))), np.mean([*rates.values()])
        columns[f"{rows:,}, {sites}"] = {"runs": runs, **rates, "mean": mean}
    return markdown(pd.DataFrame(columns).rename_axis("rows, sites"), "{:.1f}")


@writes("shift-calibration")
def calibration(run: Run) -> str:
    sizes = [(500, 2, 500), (500, 50, 500), (600, 300, 100), (5000, 50, 100)]
    return false_alarms(run, [*sizes, (LONG, 2, 200), (LONG, 50, 100)])


def finds(change: str, rows: int, seed: int, test: str) -> bool:
    X, y = changed(change, np.random.default_rng([CHANGES.index(change), seed]), rows)
    with mock.patch.object(pilot, "LONG_ROWS", rows if test == "unstaged" else pilot.LONG_ROWS):
        return outcome_pvalue(X, y, dowhy_on_outcome if test == "DoWhy" else "kernel") <= ALPHA


@writes("shift-power")
def power(run: Run) -> str:
    short, long = run.size((SHORT, LONG), (200, 300))
    tests = [("ours", short), *[("DoWhy", short)] * run.installed("dowhy")]
    shares = {
        f"{test}, {rows:,} rows": {
            change: np.mean(run.map(finds, ((change, rows, it, test) for it in seeds(run, 100))))
            for change in CHANGES
        }
        for test, rows in [*tests, ("ours", long), ("unstaged", long)]
    }
    return markdown(pd.DataFrame(shares).rename_axis("change"))
