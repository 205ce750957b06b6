"""Calibration and power of the default shift test."""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_semrobust import ShiftSelector

from .harness import Option, Run, markdown, writes

ALPHA = 0.05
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
    """Two sites whose parents shift, and one change to a linear mechanism in the second."""
    site, a, b, _ = draw_parents(rng, n_rows, 2)
    noise = rng.normal(size=n_rows)
    second = {
        "none": noise,
        "intercept": noise + 0.35,
        "slope": noise + 0.3 * b,
        "noise scale": noise * 1.3,
        "noise shape": rng.exponential(size=n_rows) - 1,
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
    return false_alarms(run, [(500, 2, 1000), (500, 50, 1000), (5000, 2, 200), (5000, 50, 200)])


@writes("shift-small")
def small(run: Run) -> str:
    return false_alarms(run, [(2500, 100, 200), (600, 300, 200), (5000, 500, 100)])


@writes("shift-large")
def large(run: Run) -> str:
    return false_alarms(run, [(200_000, 2, 6), (200_000, 50, 6)])


@writes("shift-closer")
def closer(run: Run) -> str:
    """More runs for single cells: those that looked low, and those hardest at many rows."""
    cells = [("nonlinear", 5000, 2, 1000), ("rare binary", 5000, 2, 1000)]
    cells += [("nonlinear", 200_000, 50, 50)]
    for mechanism, runs in {"heteroskedastic": 30, "binary": 20, "discrete parents": 100}.items():
        cells += [(mechanism, 200_000, sites, runs) for sites in (2, 50)]
    table = []
    for mechanism, rows, sites, planned in run.size(cells, [("linear", *QUICK_SIZE)]):
        found = alarms(run, mechanism, rows, sites, planned)
        flagged = f"{sum(found)} of {len(found)}"
        rate, error = 100 * np.mean(found), 100 * np.sqrt(ALPHA * (1 - ALPHA) / len(found))
        table.append((mechanism, f"{rows:,}, {sites}", flagged, rate, error))
    columns = ["mechanism", "rows, sites", "flagged", "percent", "standard error"]
    return markdown(pd.DataFrame(table, columns=columns), "{:.1f}")


@writes("shift-power")
def power(run: Run) -> str:
    tests = {"kernel": "kernel"} | ({"DoWhy": dowhy_on_outcome} if run.installed("dowhy") else {})
    changes = ("none", "intercept", "slope", "noise scale", "noise shape")
    runs, rows, shares = seeds(run, 200), run.size(600, 200), {name: {} for name in tests}
    for number, change in enumerate(changes):
        logs = [changed(change, np.random.default_rng([number, seed]), rows) for seed in runs]
        for name, test in tests.items():
            pvalues = run.map(outcome_pvalue, ((*log, test) for log in logs))
            shares[name][change] = np.mean(np.less_equal(pvalues, ALPHA))
    return markdown(pd.DataFrame(shares).rename_axis(f"change ({len(runs)} runs, {rows} rows)"))
