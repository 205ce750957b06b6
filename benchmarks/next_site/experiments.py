"""The real experiments, each as one table of `site`, `arm`, `y` and contexts."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..harness import Run

ROLES = {"action": "arm", "environment": "site"}
FEWEST_SITES = 8
# A site with fewer rows in some arm says too little to judge a forecast by.
FEWEST_ROWS = 5


@dataclass(frozen=True)
class Experiment:
    """Rewards are in their standard deviations, so that experiments can be compared."""

    name: str
    table: pd.DataFrame
    graph: object = None

    @classmethod
    def of(cls, name: str, table: pd.DataFrame) -> "Experiment":
        return cls(name, _prepared(table, standardise=True))

    @property
    def n_sites(self) -> int:
        return self.table["site"].nunique()

    def split(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Half of the sites to fit on, and the other half."""
        sites = np.random.default_rng(seed).permutation(np.sort(self.table["site"].unique()))
        training = self.table["site"].isin(sites[: (len(sites) + 1) // 2])
        return self.table[training], self.table[~training]


def unseen_half(names: Iterable[str]) -> list[str]:
    """Every second experiment by name. The model's priors were chosen on the others."""
    ordered = sorted(names, key=str.casefold)
    return ordered[1::2] or ordered


def logs(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    return table.drop(columns="y"), table["y"]


def experiments(
    run: Run, fill: bool = True, fewest_sites: int = FEWEST_SITES, standardise: bool = True
) -> list[Experiment]:
    """Those at hand of the three trials and of `sites/*.csv.gz`. A quick run has only STAR."""
    trials = {
        name: run.load(name) for name in run.some(["STAR", "stroke", "voting"]) if run.has(name)
    }
    tables = {}
    for name, data in trials.items():
        names = {data.roles["action"]: "arm", data.roles["environment"]: "site"}
        names[data.roles["outcome"]] = "y"
        edges = [(names.get(a, a), names.get(b, b)) for a, b in data.graph.edges]
        tables[name] = data.X.rename(columns=names).assign(y=data.y), edges
    if not run.quick and run.has("sites"):
        for path in sorted(run.options.data.glob("sites/*.csv.gz")):
            tables[path.name.removesuffix(".csv.gz")] = pd.read_csv(path), None
    found = [
        Experiment(name, _prepared(table, standardise), graph)
        for name, (table, graph) in tables.items()
    ]
    found = [replace(it, table=filled(it.table)) for it in found] if fill else found
    return [experiment for experiment in found if experiment.n_sites >= fewest_sites]


def _prepared(table: pd.DataFrame, standardise: bool) -> pd.DataFrame:
    table = table.astype({"site": object, "arm": object})
    enough = pd.crosstab(table["site"], table["arm"]).min(axis=1) >= FEWEST_ROWS
    table = table[table["site"].map(enough).astype(bool)].reset_index(drop=True)
    y = table["y"]
    return table.assign(y=(y - y.mean()) / y.std()) if standardise else table


def filled(table: pd.DataFrame) -> pd.DataFrame:
    """A gap becomes the column's commonest value, or its median if it has many, as peers need."""
    table = table.copy()
    for name in table.columns[table.isna().any()]:
        column = table[name]
        many = pd.api.types.is_numeric_dtype(column) and column.nunique() > 2
        table[name] = column.fillna(column.median() if many else column.mode()[0])
    return table
