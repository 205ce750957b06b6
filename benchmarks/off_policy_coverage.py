"""How often do the 95% intervals of `policy_value` cover the true value?

Prints its table in doc/accuracy.md. Run: python benchmarks/off_policy_coverage.py [--runs 400]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import softmax
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression

from sklearn_semrobust.metrics import policy_value

METHODS = ("snipw", "ipw", "dr")
TILT = np.array([-1.0, 0.0, 1.0])
# name: (sites, mean rows per site, the log-odds that tilt logging from action 0 toward action 2)
DESIGNS = {
    "randomised": (4, 500, lambda x, z, site: 0 * x),
    "confounded by context": (4, 500, lambda x, z, site: 0.5 * x - 0.4 * z),
    "confounded by context and site": (4, 500, lambda x, z, site: 0.5 * site * x + 0.4 * site),
    "confounded by a step": (4, 500, lambda x, z, site: np.where(x > 0.3, 0.6, -0.4)),
    "randomised, small sites": (100, 25, lambda x, z, site: 0 * x),
    "confounded by small sites": (100, 25, lambda x, z, site: 0.8 * site),
    "weakly confounded by small sites": (100, 25, lambda x, z, site: 0.25 * site),
}


def policy(frame):
    return np.where(frame["x"] > 0, 2, 1)


def simulate(design, seed):
    """Logs, and the policy's true value in each site. No nuisance model fits the reward exactly."""
    n_sites, n_rows, tilt = DESIGNS[design]
    rng = np.random.default_rng(seed)
    levels, site = np.linspace(-1, 1, n_sites), rng.integers(n_sites, size=n_sites * n_rows)
    x, z = rng.normal(size=len(site)), rng.integers(2, size=len(site))
    chances = softmax(tilt(x, z, levels[site])[:, None] * TILT, axis=1)
    arm = (rng.random(len(site))[:, None] > chances.cumsum(axis=1)).sum(axis=1)
    y = 5 + levels[site] + x + z + 0.3 * x**2 + TILT[arm] * x + rng.normal(size=len(site))
    logged = chances[np.arange(len(arm)), arm]
    X = pd.DataFrame({"x": x, "z": z, "site": site, "arm": arm, "p": logged})
    return X, y, 5 + levels + 0.5 + 0.3 + norm.pdf(0)


def one_run(design, seed):
    X, y, truth = simulate(design, seed)
    sources = {"given": {"propensity": "p"}, "estimated": {}}
    if design == "confounded by context":
        sources["LogisticRegression"] = {"propensity_model": LogisticRegression()}
    common = {"action": "arm", "environment": "site", "contexts": ["x", "z"]}
    z, records = norm.ppf(0.975), []
    for source, options in sources.items():
        for method in METHODS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # small sites may have no match
                result = policy_value(policy, X, y, method=method, **common, **options)
            sites, error = result.by_environment, result.value - truth.mean()
            by_site = (np.abs(sites["value"] - truth[sites.index]) <= z * sites["std_error"]).mean()
            records.append(
                (design, source, method, abs(error) <= z * result.std_error, by_site, error)
            )
    return records


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    runs = Parallel(options.jobs)(
        delayed(one_run)(design, seed) for design in DESIGNS for seed in range(options.runs)
    )
    columns = ["logging", "propensities", "method", "overall", "by_site", "error"]
    records = pd.DataFrame([record for run in runs for record in run], columns=columns)
    print(f"| logging | propensities | {' | '.join(METHODS)} |\n{'|---' * 5}|")
    for (design, source), rows in records.groupby(columns[:2], sort=False):
        cells = [
            f"{100 * own.overall.mean():.1f} / {100 * own.by_site.mean():.1f} / "
            f"{np.sqrt((own.error**2).mean()):.3f}"
            for _, own in rows.groupby("method", sort=False)
        ]
        print(f"| {design} | {source} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
