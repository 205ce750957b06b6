"""From the trials' records to measures, and their intervals."""

import numpy as np
import pandas as pd
from scipy.stats import t

from .methods import ORDER

RECORDED = ["estimate", "target", "worst", "best", "site_regret"]


def with_measures(records: pd.DataFrame) -> pd.DataFrame:
    """Add the measures, and `setting`: the experiment, with its level if it has several."""
    absent = [name for name in [*RECORDED, "sites", "level"] if name not in records]
    records = records.assign(**dict.fromkeys(absent, np.nan)).astype(dict.fromkeys(RECORDED, float))
    estimate, name = records["estimate"], records["experiment"]
    coverage = [
        np.mean(np.array(sites) >= bound) if isinstance(sites, list) and bound == bound else np.nan
        for sites, bound in zip(records["sites"], estimate, strict=True)
    ]
    return records.assign(
        setting=name.where(records["level"].isna(), name + ": " + records["level"].astype(str)),
        bias=estimate - records["target"],
        error=(estimate - records["target"]).abs(),
        regret=records["best"] - records["worst"],
        coverage=coverage,
    )


def by_trial(records: pd.DataFrame, setting: str, policy: str, measure: str) -> pd.DataFrame:
    """Trials by methods. A trial in which a method failed is NaN."""
    chosen = records[(records["setting"] == setting) & (records["policy"] == policy)]
    values = chosen.pivot(index="trial", columns="method", values=measure)
    return values[[method for method in ORDER if method in values]]


def half_width(values: pd.Series) -> float:
    """Of Student's 95% interval for the mean."""
    return t.ppf(0.975, values.count() - 1) * values.sem() if values.count() > 1 else np.nan


def leaders(losses: pd.DataFrame) -> list[str]:
    """The method with the lowest mean, and those whose paired gap to it may be zero."""
    # The mean of a method that failed in some trials is over other problems than the rest.
    complete = losses.dropna(axis=1)
    if complete.empty:
        return []
    gaps = complete.sub(complete[complete.mean().idxmin()], axis=0)
    return [name for name, gap in gaps.items() if gap.mean() <= np.nan_to_num(half_width(gap))]
