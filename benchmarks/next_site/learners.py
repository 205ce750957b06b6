"""Learned policies at held-out sites, beside the best arm and three other learners."""

from collections.abc import Callable

import networkx as nx
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy

from ..experiments import econml_learners
from .experiments import ROLES, Experiment, logs

Policy = Callable[[pd.DataFrame], np.ndarray]
SEARCHED_PERCENTILES = [0, 50, 90, 98]


def learner(graph: object = None, reference: object = None, **params) -> SEMRobustPolicy:
    bounds = SEMBoundEstimator(graph, **ROLES, **{"uncertainty_set": "ellipsoid"} | params)
    return SEMRobustPolicy(bounds, reference=reference)


def with_boosting(linear: SEMRobustPolicy, X: pd.DataFrame, y: pd.Series) -> SEMRobustPolicy:
    """Where it finds no curve, the fit is the `linear` one, which need not be learned again."""
    boosted = clone(linear).set_params(bounds__mechanisms="boosting")
    bounds = boosted.bounds.fit(X, y)
    if bounds.models_.empty:
        return linear
    return boosted.set_params(bounds=FrozenEstimator(bounds)).fit(X, y)


def peers(X: pd.DataFrame, y: pd.Series) -> dict[str, Policy]:
    """They get the rewards less each site's mean, so that they need not learn the sites."""
    centred, graph = y - y.groupby(X["site"]).transform("mean"), nx.DiGraph()
    graph.add_nodes_from(X.columns.drop("site"))
    names = econml_learners.available()
    found = {name: econml_learners.fit(name, X, centred, graph, "arm") for name in names}
    return found | {"boosted trees": _boosted(X, centred)}


def _boosted(X: pd.DataFrame, y: pd.Series) -> Policy:
    """Greedy on a regression of each arm's doubly robust score, less the arms' mean score."""
    features = pd.get_dummies(X.drop(columns=["site", "arm"]), dtype=float)
    labels, codes = np.unique(X["arm"].to_numpy(), return_inverse=True)
    model = HistGradientBoostingRegressor(
        max_depth=3, learning_rate=0.05, min_samples_leaf=50, early_stopping=True, random_state=0
    )
    folds = GroupKFold(5, shuffle=True, random_state=0).split(X, groups=np.arange(len(X)))
    means = y.groupby(codes).mean().to_numpy()
    shared = cross_val_predict(model, features, y - means[codes], cv=folds)
    weighted = (y - means[codes] - shared) / _propensities(X)
    scores = means[:, None] + (codes == np.arange(len(labels))[:, None]) * weighted.to_numpy()
    fits = [type(model)(**model.get_params()).fit(features, it) for it in scores - scores.mean(0)]

    def policy(rows: pd.DataFrame) -> np.ndarray:
        coded = pd.get_dummies(rows, dtype=float).reindex(columns=features.columns, fill_value=0)
        return labels[np.argmax([fit.predict(coded) for fit in fits], axis=0)]

    return policy


def _propensities(X: pd.DataFrame) -> pd.Series:
    return X.groupby(["site", "arm"])["arm"].transform("size") / X.groupby("site")["arm"].transform(
        "size"
    )


def gain(policy: Policy, X: pd.DataFrame, y: pd.Series) -> float:
    """Over a uniform policy, as the mean of the sites' inverse-propensity estimates."""
    level = y.groupby([X["site"], X["arm"]]).mean().groupby("site").mean()
    matched = (
        np.asarray(policy(X.drop(columns=["site", "arm"])), dtype=object) == X["arm"].to_numpy()
    )
    terms = matched * (y - X["site"].map(level)) / _propensities(X)
    return terms.groupby(X["site"]).mean().mean()


def one_split(experiment: Experiment, seed: int) -> dict:
    """When each arm is charged its mean in the training half, only targeting gains."""
    training, held_out = experiment.split(seed)
    (X, y), (X_new, y_new) = logs(training), logs(held_out)
    means = y.groupby(X["arm"]).mean()
    ours = learner(experiment.graph).fit(X, y)
    free = {
        "ours": ours.predict,
        "ours with boosting": with_boosting(ours, X, y).predict,
        "best arm": lambda rows: np.full(len(rows), means.idxmax(), dtype=object),
    }
    fits = {
        name: learner(experiment.graph, costs=means.to_dict(), **params).fit(X, y)
        for name, params in {"ours": {}, "ours at percentile=0": {"percentile": 0}}.items()
    }
    fits["ours with boosting"] = with_boosting(fits["ours"], X, y)
    charged = {name: it.predict for name, it in fits.items()}
    charged |= peers(X, y - X["arm"].map(means))
    net = y_new - X_new["arm"].map(means)
    gains = {name: gain(policy, X_new, y_new) for name, policy in free.items()}
    gains |= {f"charged: {name}": gain(policy, X_new, net) for name, policy in charged.items()}
    return {"experiment": experiment.name, **gains}


def tuned(experiment: Experiment, seed: int) -> dict:
    """The default policy, and that of a search over `percentile` within the training half."""
    training, held_out = experiment.split(seed)
    (X, y), default = logs(training), learner(experiment.graph)
    search = GridSearchCV(default, {"bounds__percentile": SEARCHED_PERCENTILES}, cv=GroupKFold(3))
    fits = {"default": default.fit(X, y), "searched": search.fit(X, y, groups=X["site"])}
    gains = {name: gain(fit.predict, *logs(held_out)) for name, fit in fits.items()}
    return {"experiment": experiment.name, **gains}
