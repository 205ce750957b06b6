"""Large displays with awkward labels, made from plain data."""

import networkx as nx
import numpy as np
import pandas as pd

from sklearn_semrobust import Forecast, WorstCase
from sklearn_semrobust.plots import (
    AttributionDisplay,
    BacktestDisplay,
    BoundsDisplay,
    ForestDisplay,
    GraphDisplay,
    PercentileDisplay,
    PilotDisplay,
    TimelineDisplay,
)

AWKWARD = [
    "_hidden",
    "from $5 to $10",
    r"$\nosuch{$ 100% & #1",
    "systolic blood pressure at the first visit after admission",
    "household_income_in_the_year_before_enrolment",
    "W" * 30,
    "two\nlines",
    7,
]
NAMES = AWKWARD + [f"measurement number {index}" for index in range(12)]


def graph(shape="random", seed=0):
    rng, pairs = np.random.default_rng(seed), list(nx.complete_graph(20).edges)
    edges = {
        "random": [pair for pair in pairs if rng.random() < 0.16],
        "star": [(index, 19) for index in range(19)],
        "chain": [(index, index + 1) for index in range(19)] + [(0, 19), (3, 12)],
        "dense": [pair for pair in pairs if pair[1] < 10],
    }[shape]
    dag = nx.DiGraph([(NAMES[tail], NAMES[head]) for tail, head in edges])
    dag.add_nodes_from(NAMES)
    return GraphDisplay(dag, shifted=NAMES[1::3], action=NAMES[2], outcome=NAMES[19])


def bounds(n_terms=8):
    rng = np.random.default_rng(0)
    rows = [(NAMES[4], NAMES[1], None, term) for term in ["intercept", *NAMES[:2]]]
    rows += [(NAMES[3], None, action, term) for action in NAMES[:4] for term in NAMES[:n_terms]]
    table = pd.DataFrame(rows, columns=["variable", "level", "action", "term"], dtype=object)
    units = {term: (10.0 ** rng.integers(-7, 8), rng.choice([0, 1e4])) for term in table["term"]}
    estimates = pd.DataFrame(
        [units[term][0] * (units[term][1] + rng.normal(size=80)) for term in table["term"]]
    )
    ends = {"lower": 0.05, "nominal": 0.5, "upper": 0.95}
    table = table.assign(**{name: estimates.quantile(at, axis=1) for name, at in ends.items()})
    return BoundsDisplay(table, estimates=estimates)


def percentile(n_policies=20):
    rows = [
        (level, name, 1e6 + index - level * (1 + index % 5) / 20, level < 80)
        for level in (100, 0, 50, 75)
        for index, name in enumerate(NAMES[:n_policies])
    ]
    table = pd.DataFrame(rows, columns=["percentile", "policy", "worst_case", "exact"])
    return PercentileDisplay(table)


def attribution(n_variables=20):
    drops = pd.Series(np.linspace(3, -1, n_variables) ** 3, NAMES[:n_variables])
    places = pd.Series([None, *NAMES[: n_variables - 1]], drops.index, dtype=object)
    value = 20 - drops.sum()
    return AttributionDisplay(WorstCase(value, value, True, 20, pd.DataFrame(), places, drops))


def forest(n_sites=20):
    rng, names = np.random.default_rng(0), [*NAMES, *range(100, 600)][:n_sites]
    middle, draws = 1e6 + rng.normal(size=n_sites), 1e6 + rng.normal(size=500)
    table = pd.DataFrame({"estimate": middle, "lower": middle - 1, "upper": middle + 1}, names)
    return ForestDisplay(table, Forecast(draws.mean(), draws.std(), draws))


def grouped_forest(n_sites, n_groups):
    plain, names = forest(n_sites), NAMES[:n_groups]
    groups = pd.Series([names[it % n_groups] for it in range(n_sites)], plain.table.index)
    forecasts = dict.fromkeys(names, plain.forecast)
    return ForestDisplay(
        plain.table, plain.forecast, groups=groups.rename(NAMES[3]), group_forecasts=forecasts
    )


def backtest(n_sites=300):
    table = forest(n_sites).table.rename(columns={"estimate": "mean"})
    table = table.assign(observed=table["upper"], observed_error=0.1, quantile=0.96)
    table.attrs = {"verdict": "Refuted: the values lie above the forecasts", "p_value": 0.001}
    return BacktestDisplay(table)


def pilot():
    table = pd.DataFrame({"gain": [1e-5, 3e-5, 4e-5]}, [10, 1000, 1_000_000])
    table.attrs = {"choice": ", ".join(NAMES[:4]), "perfect_gain": 5e-5}
    return PilotDisplay(table)


def timeline(times=range(12)):
    plain = forest(len(times) - 3)
    table = plain.table.set_axis(pd.Index(times[:-3], name=NAMES[3]))
    forecasts = dict.fromkeys(times[-3:], plain.forecast)
    return TimelineDisplay(table, forecasts, value_label=NAMES[1], title=", ".join(NAMES[:4]))
