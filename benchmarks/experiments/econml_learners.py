"""EconML's doubly robust policy learners, as policies that return action labels."""

from collections.abc import Callable
from importlib.util import find_spec

import networkx as nx
import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

NAMES = ("DRPolicyTree", "DRPolicyForest")


def available() -> tuple[str, ...]:
    return NAMES if find_spec("econml") else ()


def fit(
    name: str, X: pd.DataFrame, y: pd.Series, graph: nx.DiGraph, action: str
) -> Callable[[pd.DataFrame], np.ndarray]:
    import econml.policy

    later = nx.descendants(graph, action) | {action}
    contexts = [column for column in X if column in graph and column not in later]
    features = pd.get_dummies(X[contexts], drop_first=True, dtype=float)
    labels, codes = np.unique(X[action].to_numpy(), return_inverse=True)
    # The trials are randomised, so the arms' shares are the propensities. EconML's own search
    # over nuisance models would take longer than the rest of the benchmark.
    learner = getattr(econml.policy, name)(
        model_propensity=DummyClassifier(),
        model_regression=make_pipeline(
            StandardScaler(),
            PolynomialFeatures(interaction_only=True, include_bias=False),
            RidgeCV(np.logspace(0, 5, 11)),
        ),
        random_state=0,
        **({"n_jobs": 1} if name == "DRPolicyForest" else {}),
    )
    learner.fit(y.to_numpy(), codes, X=features.to_numpy())

    def policy(frame: pd.DataFrame) -> np.ndarray:
        coded = pd.get_dummies(frame[contexts], dtype=float)
        return labels[learner.predict(coded.reindex(columns=features.columns, fill_value=0).values)]

    return policy
