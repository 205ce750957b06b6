"""A rare action's intercept may lie anywhere in its margin, and not only at the ends."""

import numpy as np
import pandas as pd
import pytest
from oracle import Oracle

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EDGES = [("act", "m"), ("m", "y")]


@pytest.mark.parametrize("reference", [None, "usual"])
def test_a_reward_that_dips_between_the_ends(reference):
    rng, n = np.random.default_rng(0), 1500
    m, act = rng.normal(size=n), np.where(np.arange(n) < 18, "rare", "usual")
    X = pd.DataFrame({"site": np.arange(n) % 3, "act": act, "m": m})
    y = (np.c_[0 * m + 2, -3 * m, 3 * m - 1] + rng.gumbel(size=(n, 3))).argmax(axis=1)
    roles = {"action": "act", "environment": "site", "categorical": ["y"]}
    bounds = SEMBoundEstimator(EDGES, **roles, uncertain=["m"], uncertainty_set="hull")
    evaluator = SEMRobustEvaluator(bounds, policy="rare").fit(X, y)
    worst = evaluator.evaluate("rare", reference=reference)
    assert worst.lower_bound <= worst.value <= worst.nominal

    table = worst.mechanisms
    oracle = Oracle(EDGES, table, {"y": [0, 1, 2]})
    moved = ((table["action"] == "rare") & (table["term"] == "intercept")).to_numpy()
    ends = table.loc[moved, ["lower", "upper"]].to_numpy()[0]
    along = [oracle.mean("rare", np.where(moved, it, oracle.values)) for it in np.linspace(*ends)]
    assert oracle.mean("rare") == pytest.approx(min(along), abs=0.003)
    assert min(along) < min(along[0], along[-1]) - 0.01

    low, high = evaluator.bounds_.predict_interval(X[:1])[0]
    assert low <= min(along) <= evaluator.bounds_.predict(X[:1])[0] + 0.01 <= high
