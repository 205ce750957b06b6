"""Logs of periods and of described sites, whose true means are known."""

import numpy as np
import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

GRAPH = [("arm", "y")]


def logs_of(environments, level, gain, rows=200, seed=0):
    """So many rows of each of the `environments`, in which arm 1 adds its `gain` to its `level`."""
    environments = pd.DataFrame(environments)
    codes = np.arange(len(environments)).repeat(rows)
    X = environments.iloc[codes].reset_index(drop=True).assign(arm=np.arange(len(codes)) % 2)
    level, gain = (np.broadcast_to(it, len(environments))[codes] for it in (level, gain))
    return X, np.random.default_rng(seed).normal(level + gain * X["arm"])


def bounds_of(environment, graph=GRAPH, **options):
    options = {"action": "arm", "uncertainty_set": "ellipsoid"} | options
    return SEMBoundEstimator(graph, environment=environment, **options)


def evaluator_of(X, y, environment, **options):
    return SEMRobustEvaluator(bounds_of(environment, **options), policy=1).fit(X, y)


def gain_in(evaluator, environment=None):
    return evaluator.forecast(1, reference=0, environment=environment)


def width(forecast):
    return float(np.ptp(forecast.interval(0.8)))
