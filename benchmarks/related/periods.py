"""Rolling forward over real experiments by year and by day, beside exponential smoothing."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, backtest

from ..harness import Run, markdown, writes
from ..next_site.experiments import unseen_half
from ..next_site.forecasts import judge

FEWEST_PERIODS, HORIZONS = 8, (1, 4)
SCORES = ndtri((np.arange(2000) + 0.5) / 2000)


def read(path: Path) -> pd.DataFrame:
    """Days since the start become dates."""
    table = pd.read_csv(path)
    if path.name.startswith("asos"):
        table["site"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(table["site"], unit="D")
    return table


def smoothed(series: pd.Series, horizon: int) -> np.ndarray:
    """Draws of an observed value, by simple exponential smoothing."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    values = (series.reset_index(drop=True) - series.mean()) / series.std()
    with warnings.catch_warnings(action="ignore"):
        ahead = len(values) + horizon - 1
        found = ETSModel(values).fit(disp=False).get_prediction(ahead, ahead)
    draws = found.predicted_mean.iloc[0] + np.sqrt(np.ravel(found.var_pred_mean)[0]) * SCORES
    return series.mean() + series.std() * draws


def one_origin(path: Path, count: int, timed: bool = True) -> list[dict]:
    """Fit to the first `count` periods, and forecast the best arm and its effect over the other."""
    table = read(path)
    means = table.pivot(index="site", columns="arm", values="y")
    other, best = means.iloc[:count].mean().sort_values().index
    past = table[table["site"] < means.index[count]]
    roles = {"action": "arm", "environment": "site", "trials": "n"}
    bounds = SEMBoundEstimator(**roles, time="site" if timed else None, uncertainty_set="ellipsoid")
    ours = SEMRobustEvaluator(bounds, policy=best).fit(past[[*roles.values()]], past["y"])
    periods = {it: means.index[count + it - 1] for it in HORIZONS if count + it <= len(means)}
    ahead, rows = table[table["site"].isin(periods.values())], []
    logs = ahead[[*roles.values()]], ahead["y"]
    questions = {"arm": (None, means[best]), "effect": (other, means[best] - means[other])}
    for question, (reference, series) in questions.items():
        found = backtest(FrozenEstimator(ours), *logs, best, reference=reference, y_std=ahead["sd"])
        for horizon, period in periods.items():
            own = {"crps": found["crps"][period], "rank": found["quantile"][period]}
            peer = judge(smoothed(series.iloc[:count], horizon), series[period], 1e-12)
            name = path.name.removesuffix(".csv.gz")
            rows.append(
                {"data": name, "ahead": horizon, "of": question, "time": timed, **own}
                | {"peer": peer["crps"], "peer_rank": peer["rank"]}
            )
    return rows


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    inside = (scores[["rank", "peer_rank"]] - 0.5).abs() < 0.4
    scores = scores.assign(**inside, below=scores["rank"] < 0.1)
    means = scores.groupby(["time", "data", "ahead", "of"]).mean()
    ratios = (means["crps"] / means["peer"]).unstack(["ahead", "of"])
    own, shares = ratios.loc[True], means.loc[True].groupby(["ahead", "of"]).mean()
    table = {
        "CRPS ratio": np.exp(np.log(own).mean()),
        "in the unseen half": np.exp(np.log(own.loc[unseen_half(own.index)]).mean()),
        "highest": own.max(),
        "on": own.idxmax(),
        "without `time`": np.exp(np.log(ratios.loc[False]).mean()),
        "in the 80% interval": shares["rank"].map("{:.0%}".format),
        "below it": shares["below"].map("{:.0%}".format),
        "in smoothing's": shares["peer_rank"].map("{:.0%}".format),
    }
    return pd.DataFrame(table).rename_axis(["periods ahead", "forecast of"])


@writes("related-periods")
def periods(run: Run) -> str | None:
    if not (run.has("periods") and run.installed("statsmodels")):
        return None
    folder = run.options.data / "periods"
    jobs = [
        (path, count, timed)
        for path in run.some(sorted([*folder.glob("gss_*"), *folder.glob("asos_*")]))
        for count in run.some(range(FEWEST_PERIODS, read(path)["site"].nunique()))
        for timed in (True, False)
    ]
    return markdown(summary(run.table(one_origin, jobs)))
