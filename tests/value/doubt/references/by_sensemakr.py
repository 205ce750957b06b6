"""Writes sensemakr.json. It needs PySensemakr and DoubleML, and tests/ on the path."""

import json
from importlib.metadata import version
from pathlib import Path

import doubleml
import numpy as np
import sensemakr
from confounded_logs import TWO_ARMS, two_arms
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.formula.api import ols

SHARE = 0.05
found = {"versions": {name: version(name) for name in ("PySensemakr", "DoubleML")}, "share": SHARE}
for name, settings in TWO_ARMS.items():
    X, y = two_arms(**settings)
    model = ols("y ~ arm + x + z + C(site)", X.assign(y=y)).fit()
    bound = sensemakr.ovb_partial_r2_bound(model=model, treatment="arm", benchmark_covariates="x")
    found[name] = {
        "estimate": model.params["arm"],
        "bias": sensemakr.bias(SHARE, SHARE, model=model, treatment="arm").item(),
        "robustness_value": sensemakr.robustness_value(model=model, covariates="arm").item(),
        "x_outcome": sensemakr.partial_r2(model=model, covariates="x").item(),
        "x_action": sensemakr.partial_r2(ols("arm ~ x + z + C(site)", X).fit(), "x").item(),
        "bias_as_strong_as_x": sensemakr.bias(
            bound["r2dz_x"].item(), bound["r2yz_dx"].item(), model=model, treatment="arm"
        ).item(),
    }
    if "sites" not in settings:
        np.random.seed(0)  # noqa: NPY002
        data = doubleml.DoubleMLData(X.assign(y=y), "y", "arm", ["x", "z"])
        fitted = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression()).fit()
        result = fitted.sensitivity_analysis(SHARE, SHARE).sensitivity_params
        found[name]["doubleml_bias"] = (fitted.coef - result["theta"]["lower"]).item()
        found[name]["doubleml_robustness_value"] = result["rv"].item()
Path(__file__).with_name("sensemakr.json").write_text(json.dumps(found, indent=1) + "\n")
