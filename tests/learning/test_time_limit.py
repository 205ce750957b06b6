"""With no time left, every stage of learning does its least. Work is counted, and not timed."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust._value.objective import Objective


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["ellipsoid", "box", "hull"])
def test_a_late_learner_skips_what_it_can_and_keeps_the_limits(kind, monkeypatch):
    rng, n = np.random.default_rng(0), 4000
    site, arm = rng.integers(6, size=n), rng.integers(12, size=n)
    contexts = rng.normal(rng.normal(0, 0.5, (6, 2))[site])
    y = rng.normal((contexts * rng.normal(size=(12, 2))[arm]).sum(axis=1) + site / 5)
    X = pd.DataFrame(contexts).add_prefix("x").assign(site=site, arm=arm)
    bounds = SEMBoundEstimator(action="arm", environment="site", uncertainty_set=kind).fit(X, y)
    tried, under = [], Objective.under
    monkeypatch.setattr(Objective, "under", lambda *given: tried.append(1) or under(*given))
    policy = SEMRobustPolicy(FrozenEstimator(bounds), capacity={1: 0.05}, max_depth=3)
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        policy.set_params(time_limit=1e-9).fit(X, y)
    assert len(tried) < 12  # fewer policies than there are actions
    assert policy.predict_proba(X)[:, 1].mean() <= 0.05 + 1e-6
    assert policy.worst_case_.lower_bound <= policy.worst_case_.value
    assert policy.worst_case_.nominal > y.mean() + 0.3
