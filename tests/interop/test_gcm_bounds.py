"""Bounds from fitted gcm models mean what DoWhy predicts with those models."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics
from scipy import stats
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_semrobust import SEMBoundEstimator
from sklearn_semrobust.interop import bounds_from_models

gcm = pytest.importorskip("dowhy.gcm", reason="DoWhy needs a Python below 3.14")
pytestmark = pytest.mark.filterwarnings("ignore:known_bounds for .* lie far:UserWarning")


def fitted(edges, frame, **mechanisms):
    model = gcm.StructuralCausalModel(nx.DiGraph(edges))
    for node in model.graph:
        if not model.graph.in_degree(node):
            default = gcm.EmpiricalDistribution()
        elif frame[node].dtype.kind == "f":
            default = gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())
        else:
            default = gcm.ClassifierFCM(gcm.ml.create_logistic_regression_classifier(max_iter=999))
        model.set_causal_mechanism(node, mechanisms.get(node, default))
        gcm.fitting_sampling.fit_causal_model_of_target(model, node, frame)
    return model


def logs():
    X, y = clinics()
    return X.assign(y=y)


def test_intervals_span_each_sites_least_squares():
    frame = logs()
    sites = [site for _, site in frame.groupby("site")]
    table = bounds_from_models([fitted(CLINIC_EDGES, site) for site in sites], action="act")
    expected = []
    for site in sites:
        design = [site["m"] ** 0, site["age"], site["m"], site["ward"] == "north"]
        design = np.column_stack([*design, site["ward"] == "west"])
        slopes, squares, *_ = np.linalg.lstsq(design, site["y"], rcond=None)
        expected.append([*slopes, np.sqrt(squares[0] / len(site))])
    terms = ["intercept", "age", "m", "ward=north", "ward=west", "noise_scale"]
    rows = table.query("variable == 'y'").set_index("term").loc[terms]
    np.testing.assert_allclose(rows["lower"], np.min(expected, axis=0))
    np.testing.assert_allclose(rows["upper"], np.max(expected, axis=0))
    odds = [np.log((s["ward"] == "west").sum() / (s["ward"] == "east").sum()) for s in sites]
    west = table.query("level == 'west'")
    np.testing.assert_allclose(west[["lower", "upper"]], [[min(odds), max(odds)]])
    assert "act" not in set(table["variable"])


@pytest.mark.parametrize("center", ["mean", None])
@pytest.mark.parametrize("variant", ["text", "numeric action", "many levels", "scaled"])
def test_the_estimator_predicts_as_the_model_does(center, variant):
    frame, mechanisms = logs(), {}
    if variant == "numeric action":
        frame["act"] = frame["act"].map({"a": 2, "b": 5})
    elif variant == "many levels":  # which DoWhy encodes by their mean target
        frame["ward"] = frame["ward"] + pd.Series(list("abcd") * 180)
    elif variant == "scaled":
        regressor = gcm.ml.SklearnRegressionModel(
            make_pipeline(StandardScaler(), LinearRegression())
        )
        mechanisms["y"] = gcm.AdditiveNoiseModel(regressor)
    model = fitted(CLINIC_EDGES, frame, **mechanisms)
    X, known = frame.drop(columns="y"), bounds_from_models([model], action="act")
    bounds = SEMBoundEstimator(CLINIC_EDGES, action="act", center=center, known_bounds=known)
    bounds.fit(X, frame["y"])
    for node, parents in ("m", ["act", "age"]), ("y", ["age", "m", "ward"]):
        mechanism = model.causal_mechanism(node)
        noise = np.full(len(frame), mechanism.noise_model.data.mean())
        frame[node] = mechanism.evaluate(frame[parents].to_numpy(), noise).ravel()
    np.testing.assert_allclose(bounds.predict(X), frame["y"], atol=1e-8)


def test_logistic_and_multinomial_mechanisms_keep_their_probabilities():
    frame = logs()
    frame["y"] = np.where(frame["y"] > 0, "1", "0")
    frame["ward"] = frame["ward"].mask(frame["m"] > 2, "west")
    edges = [("act", "ward"), ("age", "ward"), ("ward", "y"), ("age", "y"), ("act", "y")]
    model = fitted(edges, frame)
    known = bounds_from_models([model], action="act")
    bounds = SEMBoundEstimator(edges, action="act", known_bounds=known)
    bounds.fit(frame.drop(columns="y"), frame["y"].astype(float))
    wards = model.causal_mechanism("ward").estimate_probabilities(frame[["act", "age"]].to_numpy())
    expected = 0
    for ward, chance in zip(["east", "north", "west"], wards.T, strict=True):
        parents = frame[["act", "age"]].assign(ward=ward).to_numpy()
        expected += chance * model.causal_mechanism("y").estimate_probabilities(parents)[:, 1]
    np.testing.assert_allclose(bounds.predict(frame), expected, atol=1e-8)


def test_noise_means_join_the_intercept_and_written_models_join_in():
    line = gcm.ml.regression.create_linear_regressor_with_given_parameters([2.0], intercept=1)
    model = fitted(
        [("age", "y")],
        logs(),
        age=gcm.ScipyDistribution(stats.bernoulli, p=0.2),
        y=gcm.AdditiveNoiseModel(line, gcm.ScipyDistribution(stats.expon, loc=1, scale=3)),
    )
    table = bounds_from_models([model, {"y": {"intercept": 0}}]).sort_values(["variable", "term"])
    expected = [[np.log(0.25)] * 2, [0, 2], [0, 1 + 4], [3, 3]]
    np.testing.assert_allclose(table[["lower", "upper"]], expected)


def test_a_mixture_gives_its_moments():
    frame = logs().head(100)
    gcm.util.general.set_random_seed(0)
    model = fitted([("m", "y")], frame, m=gcm.BayesianGaussianMixtureDistribution())
    drawn = model.causal_mechanism("m").draw_samples(100_000)
    table = bounds_from_models([model], variables=["m"])
    np.testing.assert_allclose(table["lower"], [drawn.mean(), drawn.std()], atol=0.02)


def test_a_level_that_one_model_never_saw_is_not_a_zero_slope():
    frame = logs()
    models = [fitted(CLINIC_EDGES, part) for part in (frame, frame.query("ward != 'east'"))]
    table = bounds_from_models(models, action="act", variables=["y"]).set_index("term")
    assert table.loc["ward=east", "lower"] == table.loc["ward=east", "upper"] > 0.5
    with pytest.raises(ValueError, match=r"models\[1\], 'ward' is never 'east'"):
        bounds_from_models(models, action="act")


def test_nonlinear_and_unfitted_mechanisms_are_refused_by_name():
    frame = logs().assign(y=lambda frame: frame["y"].abs().round())
    additive, ml = gcm.AdditiveNoiseModel, gcm.ml
    for name, mechanism in {
        "PolynomialFeatures": additive(ml.create_polynom_regressor()),
        "KNeighborsRegressor": additive(ml.regression.create_knn_regressor()),
        "PoissonRegressor": additive(ml.SklearnRegressionModel(PoissonRegressor())),
        "DiscreteAdditiveNoiseModel": gcm.DiscreteAdditiveNoiseModel(ml.create_linear_regressor()),
    }.items():
        model = fitted([("m", "y")], frame, y=mechanism)
        with pytest.raises(ValueError, match=rf"models\[0\], the mechanism of 'y' uses {name}"):
            bounds_from_models([model])
    assert set(bounds_from_models([model], variables=["m"])["variable"]) == {"m"}
    with pytest.raises(ValueError, match="No gcm model has the action 'arm'"):
        bounds_from_models([model], action="arm")
    with pytest.raises(ValueError, match="'m' has no mechanism that was fitted"):
        bounds_from_models([gcm.StructuralCausalModel(nx.DiGraph([("m", "y")]))])
