"""Calibration and power of the default shift test.

    OMP_NUM_THREADS=1 python benchmarks/shift_test.py [calibration] [large] [closer] [small] [power]

Each part prints a Markdown table of doc/accuracy.md. With no part named, all run.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

from sklearn_semrobust import ShiftSelector

ALPHA = 0.05


def draw_parents(rng, n_rows, n_sites):
    """Two parents whose means and spreads differ by site, and a site-specific logging policy."""
    site = np.arange(n_rows) % n_sites

    def by_site(low, high):
        return rng.permutation(np.linspace(low, high, n_sites))[site]

    a = by_site(-0.75, 0.75) + by_site(0.8, 1.25) * rng.normal(size=n_rows)
    b = by_site(-0.5, 0.5) + 0.3 * a + rng.normal(size=n_rows)
    return site, a, b, (rng.random(n_rows) < by_site(0.3, 0.7)).astype(int)


def invariant(mechanism, rng, n_rows, n_sites):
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


def changed(change, rng, n_rows):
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


def outcome_pvalue(X, y, *, categorical=None, test="kernel"):
    selector = ShiftSelector(
        action="arm" if "arm" in X else None,
        environment="site",
        categorical=categorical,
        test=test,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return selector.fit(X, y).pvalues_["y"]


def dowhy_on_outcome(X, Y, Z=None):
    from dowhy.gcm.independence_test import kernel_based

    return 1.0 if Z is None else kernel_based(X, Y, Z, bootstrap_n_jobs=1)


def false_alarm(mechanism, n_rows, n_sites, run):
    rng = np.random.default_rng([MECHANISMS.index(mechanism), n_rows, n_sites, run])
    X, y = invariant(mechanism, rng, n_rows, n_sites)
    return outcome_pvalue(X, y, categorical=["y"] if mechanism == "three levels" else None) <= ALPHA


def print_row(*cells, header=False):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")


def false_alarms(sizes, options):
    sizes = [(rows, sites, max(int(runs * options.runs), 1)) for rows, sites, runs in sizes]
    print_row("rows, sites", *(f"{rows:,}, {sites}" for rows, sites, _ in sizes), header=True)
    print_row("runs", *(runs for *_, runs in sizes))
    rates = []
    with Parallel(n_jobs=options.jobs) as parallel:
        for mechanism in MECHANISMS:
            alarms = (
                parallel(delayed(false_alarm)(mechanism, rows, sites, run) for run in range(runs))
                for rows, sites, runs in sizes
            )
            rates.append([100 * np.mean(found) for found in alarms])
            print_row(mechanism, *(f"{rate:.1f}" for rate in rates[-1]))
    print_row("mean", *(f"{rate:.1f}" for rate in np.mean(rates, axis=0)))


def calibration(options):
    sizes = [(500, 2, 1000), (500, 50, 1000), (5000, 2, 200), (5000, 50, 200)]
    false_alarms(sizes, options)


def large(options):
    false_alarms([(200_000, 2, 6), (200_000, 50, 6)], options)


def closer(options):
    """More runs for single cells: those that looked low, and those hardest at many rows."""
    cells = [
        *((mechanism, 5000, 2, 1000) for mechanism in ("nonlinear", "rare binary")),
        ("nonlinear", 200_000, 50, 50),
        *(
            (mechanism, 200_000, sites, runs)
            for mechanism, runs in {
                "heteroskedastic": 30,
                "binary": 20,
                "discrete parents": 100,
            }.items()
            for sites in (2, 50)
        ),
    ]
    print_row("mechanism", "rows, sites", "flagged", "percent", "standard error", header=True)
    for mechanism, rows, sites, planned in cells:
        runs = max(int(planned * options.runs), 1)
        alarms = sum(
            Parallel(n_jobs=options.jobs)(
                delayed(false_alarm)(mechanism, rows, sites, run) for run in range(runs)
            )
        )
        rate, error = 100 * alarms / runs, 100 * np.sqrt(ALPHA * (1 - ALPHA) / runs)
        print_row(
            mechanism, f"{rows:,}, {sites}", f"{alarms} of {runs}", f"{rate:.1f}", f"{error:.1f}"
        )


def small(options):
    false_alarms([(2500, 100, 200), (600, 300, 200), (5000, 500, 100)], options)


def power(options):
    runs = max(int(200 * options.runs), 1)
    print_row(f"change ({runs} runs, 600 rows)", "kernel", "DoWhy", header=True)
    changes = ("none", "intercept", "slope", "noise scale", "noise shape")
    for number, change in enumerate(changes):
        logs = [changed(change, np.random.default_rng([number, run]), 600) for run in range(runs)]
        pvalues = (
            Parallel(n_jobs=options.jobs)(delayed(outcome_pvalue)(*log, test=test) for log in logs)
            for test in ("kernel", dowhy_on_outcome)
        )
        print_row(change, *(f"{np.mean(np.less_equal(found, ALPHA)):.2f}" for found in pvalues))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calibration, large, closer, small, power)}
    parser = argparse.ArgumentParser(description="Measure the default shift test.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--runs", type=float, default=1.0, help="factor on the number of runs")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    for name in arguments.parts or parts:
        print(f"\n{name}\n")
        parts[name](arguments)
