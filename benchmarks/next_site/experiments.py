"""The real experiments, each as one table of `site`, `arm`, `y` and contexts."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_semrobust.datasets import load_star, load_stroke, load_voting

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

    @property
    def n_sites(self) -> int:
        return self.table["site"].nunique()

    def split(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Half of the sites to fit on, and the other half."""
        sites = np.random.default_rng(seed).permutation(np.sort(self.table["site"].unique()))
        training = self.table["site"].isin(sites[: (len(sites) + 1) // 2])
        return self.table[training], self.table[~training]


def logs(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    return table.drop(columns="y"), table["y"]


def experiments(directory: Path | None, fewest_sites: int = FEWEST_SITES) -> Iterator[Experiment]:
    """STAR, and whatever `directory` holds of the two other trials and of `sites/*.csv.gz`."""
    trials = {"STAR": load_star()}
    for name, load, file in (
        ("stroke", load_stroke, "stroke_trial.csv.gz"),
        ("voting", load_voting, "voting.csv.gz"),
    ):
        if directory and (directory / file).exists():
            trials[name] = load(directory / file)
    tables = {}
    for name, data in trials.items():
        names = {data.roles["action"]: "arm", data.roles["environment"]: "site"}
        names[data.roles["outcome"]] = "y"
        edges = [(names.get(a, a), names.get(b, b)) for a, b in data.graph.edges]
        tables[name] = data.X.rename(columns=names).assign(y=data.y), edges
    for path in sorted(directory.glob("sites/*.csv.gz")) if directory else []:
        tables[path.name.removesuffix(".csv.gz")] = pd.read_csv(path), None
    for name, (table, graph) in tables.items():
        experiment = Experiment(name, _prepared(table), graph)
        if experiment.n_sites >= fewest_sites:
            yield experiment


def _prepared(table: pd.DataFrame) -> pd.DataFrame:
    """A gap becomes the column's commonest value, or its median if it has many."""
    table = table.astype({"site": object, "arm": object})
    enough = pd.crosstab(table["site"], table["arm"]).min(axis=1) >= FEWEST_ROWS
    table = table[table["site"].map(enough).astype(bool)].reset_index(drop=True)
    for name in table.columns[table.isna().any()]:
        column = table[name]
        many = pd.api.types.is_numeric_dtype(column) and column.nunique() > 2
        table[name] = column.fillna(column.median() if many else column.mode()[0])
    return table.assign(y=(table["y"] - table["y"].mean()) / table["y"].std())
