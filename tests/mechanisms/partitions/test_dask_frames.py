"""A Dask DataFrame gives what pandas does, however its rows are partitioned."""

import subprocess
import sys
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust._mechanisms.partitions import sampling
from sklearn_semrobust._off_policy import score_tests
from sklearn_semrobust.metrics import policy_value

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EDGES = [("age", "y"), ("ward", "y"), ("arm", "dose"), ("age", "dose"), ("dose", "y"), ("arm", "y")]
ROLES = {"action": "arm", "environment": "site"}
N_ROWS = 40_000


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 20_000)
    with dask.config.set(scheduler="synchronous"):
        yield


def logs(n=N_ROWS):
    """Sorted by site. Only the first rows have an annex, and the last site has no rewards."""
    rng = np.random.default_rng(0)
    site = np.sort(rng.choice(6, n, p=[0.3, 0.3, 0.2, 0.1, 0.02, 0.08]))
    age = rng.normal(50 + 2 * site, 10)
    ward = np.where(np.arange(n) < 30, "annex", rng.choice(["east", "north", "west"], n))
    chance = np.where(age > 55, 0.7, 0.4)
    b = rng.random(n) < chance
    dose = b + age / 50 + rng.normal(size=n)
    mean = 0.2 * site + 0.3 * dose + b * (age - 55) / 40 + 0.2 * (ward == "east") - 1
    table = pd.DataFrame({"site": site, "age": age, "ward": ward, "dose": dose})
    table = table.assign(arm=np.where(b, "b", "a"), chance=np.where(b, chance, 1 - chance))
    table["age"] = table["age"].mask((site == 1) & (rng.random(n) < 0.3))
    rewards = {"linear": mean + rng.normal(size=n), "binary": 1.0 * (rng.logistic(size=n) < mean)}
    rewards |= {"count": rng.poisson(np.exp(mean)), "rate": rng.binomial(4, 0.3 + 0.1 * b) / 4}
    beside = pd.DataFrame(rewards).mask(table["site"] == 5, axis=0)
    return table, beside.assign(
        relative=rng.uniform(0.5, 2, n), counts=rng.integers(0, 3, n), four=4
    )


X, BESIDE = logs()


def cut(table, edges=(0, 0, 1, 9000, 9000, 37_000, None)):
    """Uneven partitions, some empty and one without rewards, each numbered from 0."""
    parts = [table.iloc[a:b].reset_index(drop=True) for a, b in pairwise(edges)]
    return dd.from_map(lambda part: parts[part], range(len(parts)), meta=table.iloc[:0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "reward", "keywords"),
    [
        ("box", "linear", {}),
        ("hull", "linear", {"sample_weight": "counts"}),
        ("ellipsoid", "linear", {"sample_weight": "relative"}),
        ("box", "binary", {}),
        ("ellipsoid", "count", {}),
        ("box", "rate", {"trials": "four"}),
    ],
)
def test_coefficients_and_worst_cases_are_those_of_pandas(kind, reward, keywords):
    families = {"y": "poisson"} if reward == "count" else None
    bounds = SEMBoundEstimator(EDGES, **ROLES, uncertainty_set=kind, families=families)
    exact, lazy = (
        SEMRobustEvaluator(bounds, policy="b").fit(
            form(X), form(BESIDE)[reward], **{k: form(BESIDE)[it] for k, it in keywords.items()}
        )
        for form in (pd.DataFrame, cut)
    )
    assert len(lazy.bounds_._table) < 0.7 * N_ROWS * (1 + ("trials" in keywords))
    assert lazy.bounds_.uncertain_ == exact.bounds_.uncertain_
    pd.testing.assert_frame_equal(lazy.bounds_.bounds_, exact.bounds_.bounds_, rtol=0, atol=1e-6)
    tolerance = 0.01 * BESIDE[reward].std()
    assert lazy.worst_case_.value == pytest.approx(exact.worst_case_.value, abs=tolerance)


@pytest.mark.slow
def test_the_cuts_change_nothing():
    policy = SEMRobustPolicy(SEMBoundEstimator(EDGES, **ROLES))
    first, second = (
        clone(policy).fit(cut(X, edges), cut(BESIDE, edges)["linear"])
        for edges in [(0, None), (*range(0, N_ROWS, 3000), None)]
    )
    pd.testing.assert_frame_equal(first.bounds_.bounds_, second.bounds_.bounds_, rtol=1e-9)
    # Rounding may turn the learner's search, which stops within 0.001 of the best.
    assert first.worst_case_.value == pytest.approx(second.worst_case_.value, abs=1e-4)


def test_a_shift_too_faint_for_the_sample_is_found(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 500)
    rng, site = np.random.default_rng(0), np.arange(N_ROWS) % 2
    table = pd.DataFrame(
        {"site": site, "calm": rng.normal(size=N_ROWS), "y": rng.normal(0.07 * site)}
    )
    selector = ShiftSelector(environment="site").fit(cut(table)[["site", "calm"]], cut(table)["y"])
    assert selector.shifted_ == ["y"]


@pytest.mark.slow
@pytest.mark.parametrize("propensity", ["chance", None])
@pytest.mark.parametrize(
    ("method", "reference", "weights"),
    [
        ("snipw", None, None),
        ("ipw", "a", "counts"),
        ("snipw", "logging", "relative"),
        ("dr", None, None),
    ],
)
def test_off_policy_values(method, reference, weights, propensity, monkeypatch):
    # The sample chooses the propensity model's terms, and may let in another one by chance.
    monkeypatch.setattr(score_tests, "FALSE_ENTRY", 1e-9)

    def rule(rows):
        return np.where(rows["ward"] == "east", "a", "b")

    settings = {"method": method, "reference": reference, "propensity": propensity}
    exact, lazy = (
        policy_value(
            rule,
            form(X),
            form(BESIDE)["linear"],
            **ROLES | settings,
            contexts=["age", "ward"] if propensity else ["ward"],
            sample_weight=weights and form(BESIDE)[weights],
        )
        for form in (pd.DataFrame, cut)
    )
    # The outcome model of "dr" is the sample's, and the propensities' weak prior has its units.
    close = 0.2 * exact.std_error if method == "dr" else 1e-10 if propensity else 1e-5
    assert lazy.value == pytest.approx(exact.value, abs=close)
    assert lazy.n_rows == pytest.approx(exact.n_rows)
    assert lazy.interval() == pytest.approx(exact.interval(), abs=close + 0.03 * exact.std_error)
    pd.testing.assert_frame_equal(
        lazy.by_environment, exact.by_environment, rtol=0.02, atol=5 * close
    )


@pytest.mark.slow
def test_parquet_through_a_pipeline_to_lazy_predictions(tmp_path):
    for number, part in X.assign(y=BESIDE["linear"]).groupby("site"):
        part.astype({"ward": "category"}).to_parquet(tmp_path / f"{number}.parquet")
    table = dd.read_parquet(tmp_path)
    policy = SEMRobustPolicy(SEMBoundEstimator(EDGES, **ROLES))
    pipeline = make_pipeline(ShiftSelector(EDGES, **ROLES), policy)
    pipeline.fit(table.drop(columns="y"), table["y"])
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("It was computed.")):
        actions, chances = pipeline.predict(table), policy.predict_proba(cut(X))
        rewards = policy.bounds_.predict(cut(X))
    assert np.array_equal(actions.compute(), policy.predict(X))
    assert np.array_equal(chances.compute(), policy.predict_proba(X))
    assert np.allclose(rewards.compute(), policy.bounds_.predict(X))
    value = policy_value(policy, table.drop(columns="y"), table["y"], propensity="chance").value
    assert value == pytest.approx(
        policy_value(policy, X, BESIDE["linear"], propensity="chance").value
    )


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (SEMBoundEstimator(EDGES, **ROLES, cluster="chance"), "cluster"),
        (SEMBoundEstimator(**ROLES, uncertainty_set="hull", mechanisms=Ridge()), "mechanisms"),
        (SEMRobustPolicy(SEMBoundEstimator(**ROLES), method="two-stage"), "two-stage"),
        (ShiftSelector(**ROLES, test="kci"), "test"),
    ],
)
def test_what_needs_all_rows_at_once_is_refused_by_name(estimator, name):
    with pytest.raises(ValueError, match=f"one partition at a time.*{name}"):
        estimator.fit(cut(X), cut(BESIDE)["linear"])


def test_faults_in_any_partition_are_named():
    bounds, y = SEMBoundEstimator(EDGES, **ROLES), cut(BESIDE)["linear"]
    with pytest.raises(TypeError, match="y must be a Dask Series"):
        bounds.fit(cut(X), BESIDE["linear"])
    with pytest.raises(ValueError, match="differ in their rows of partition"):
        bounds.fit(cut(X, (0, 1, 2, 3, 4, 5, None)), y)
    with pytest.raises(ValueError, match="'dose' is infinite"):
        bounds.fit(cut(X.assign(dose=X["dose"].mask(X.index == 12_345, np.inf))), y)


@pytest.mark.slow
def test_dask_is_not_imported_without_its_frame():
    script = """
import sys, pandas as pd, sklearn_semrobust as s, sklearn_semrobust.metrics
X = pd.DataFrame({"arm": [0, 1] * 9})
s.SEMRobustPolicy(s.SEMBoundEstimator(action="arm")).fit(X, range(18)).predict(X)
print("dask" in sys.modules)"""
    assert (
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", script]).strip() == b"False"
    )
