"""The time and memory of a fit and a forecast with `time`, beside those of unordered sites."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

from ..harness import Run, markdown, writes
from ..speed.measuring import hardware, measure

# Stores, periods, and the rows of each in each.
DESIGNS = (1, 365, 200), (1, 1460, 200), (200, 25, 20), (200, 100, 20)


def drifting(n_stores: int, n_periods: int, n_rows: int) -> Bunch:
    """One store has days, and several have weeks."""
    rng = np.random.default_rng(0)
    store, period, row = np.indices((n_stores, n_periods, n_rows)).reshape(3, -1)
    level, effect = (
        rng.normal(0, 0.03, n_periods).cumsum()[period] + rng.normal(0, 0.2, n_stores)[store]
        for _ in range(2)
    )
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(period * (7 if n_stores > 1 else 1), "D")
    X = pd.DataFrame({"store": store, "period": dates, "arm": row % 2})
    X["site"] = store * n_periods + period
    keys = ["store", "period"] if n_stores > 1 else ["period"]
    return Bunch(X=X, y=rng.normal(level + effect * X["arm"]), keys_=keys)


def fit_and_forecast(data: Bunch, timed: bool) -> Callable:
    keys, time = (data.keys_, "period") if timed else (["site"], None)
    bounds = SEMBoundEstimator(
        action="arm", environment=keys, time=time, uncertainty_set="ellipsoid"
    )
    X = data.X[[*keys, "arm"]]
    return lambda: SEMRobustEvaluator(bounds, policy=1).fit(X, data.y).forecast(1, reference=0)


@writes("related-cost")
def cost(run: Run) -> str:
    rows = {}
    for design in run.size(DESIGNS, [(1, 30, 20)]):
        data = drifting(*design)
        ours, peer = (
            measure(fit_and_forecast, data, repeat=not run.quick, timed=it) for it in (True, False)
        )
        rows[design] = {
            "seconds": ours.seconds,
            "over unordered sites": ours.seconds / peer.seconds,
            "GB": ours.megabytes / 1000,
        }
    table = pd.DataFrame(rows).T.rename_axis(["stores", "periods", "rows in each"])
    return f"{markdown(table)}\n\n{hardware()}"
