"""The result that every data set shares."""

from collections.abc import Iterable, Mapping

import networkx as nx
import pandas as pd
from sklearn.utils import Bunch


def make_bunch(
    X: pd.DataFrame,
    y: pd.Series,
    parents: Mapping[str, Iterable[str]],
    *,
    action: str,
    environment: str,
    description: str,
    propensities: Mapping[str, float] | None = None,
    dropna: bool = False,
) -> Bunch:
    """Bundle a data set. The name of `y` is the outcome's node."""
    if propensities is not None:
        X = X.assign(propensity=X[action].map(propensities))
    kept = y.notna().to_numpy() | (not dropna)
    n_dropped = int((~kept).sum())
    X, y = X[kept].reset_index(drop=True), y[kept].reset_index(drop=True)
    description += f"\n\n{len(X):,} rows; {environment} takes {X[environment].nunique()} values."
    if n_dropped:
        description += f" {n_dropped:,} rows without a reward were dropped (dropna=True)."
    return Bunch(
        X=X,
        y=y,
        graph=nx.DiGraph([(parent, node) for node in parents for parent in parents[node]]),
        roles={"action": action, "environment": environment, "outcome": y.name},
        propensity=None if propensities is None else "propensity",
        n_dropped=n_dropped,
        DESCR=description,
    )
