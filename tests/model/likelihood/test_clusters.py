"""Rows that share a person or a village, in tests, laws, bounds, baselines and the bootstrap."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    ShiftSelector,
    baselines,
    bootstrap_worst_case,
    interop,
)

ROLES = {"action": "arm", "environment": "site"}
GRAPH = [("age", "y"), ("arm", "y")]


def visits(seed, n_people=300, n_visits=10, n_sites=5, whole=False, lead=0.0):
    """People differ by as much as visits do. With `whole`, each person has one arm."""
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(n_people), n_visits)
    arm = person // n_sites % 2 if whole else rng.integers(2, size=len(person))
    X = pd.DataFrame({"person": person, "site": person % n_sites, "arm": arm})
    X["age"] = rng.normal(size=n_people)[person]
    effect = 1 + lead * np.linspace(-1, 1, n_sites)[X["site"]]
    return X, X["age"] + effect * arm + rng.normal(size=n_people)[person] + rng.normal(size=len(X))


def shift_rate(cluster, n_samples, **options):
    selector = ShiftSelector(GRAPH, **ROLES, cluster=cluster)
    return np.mean([bool(selector.fit(*visits(s, **options)).shifted_) for s in range(n_samples)])


@pytest.mark.slow
def test_clusters_end_false_shifts_and_keep_the_power_within_them():
    assert shift_rate(None, 5) == 1
    assert shift_rate("person", 60) <= 0.07
    assert shift_rate("person", 10, lead=0.5) >= 0.9


@pytest.mark.parametrize("whole", [False, True])
def test_the_laws_errors_are_those_of_the_design(whole):
    """Ages and people each add 1/300 to a level's variance. People cancel in a lead within them."""
    bounds = SEMBoundEstimator(GRAPH, **ROLES, cluster="person", uncertain=[])
    evaluator = SEMRobustEvaluator(bounds).fit(*visits(0, whole=whole))
    level = 1 / 300 + (1.1 / 150 if whole else 1 / 300 + 1.5 / 1500)
    lead = 2 * 1.1 / 150 if whole else 2 * 2 / 1500
    assert evaluator.forecast(1).std == pytest.approx(level**0.5, rel=0.15)
    assert evaluator.forecast(1, reference=0).std == pytest.approx(lead**0.5, rel=0.15)


def test_people_do_not_pass_for_differences_between_sites():
    X, y = visits(0, n_people=600, n_sites=30, whole=True)
    widths, spreads = [], []
    for cluster in None, "person":
        bounds = SEMBoundEstimator(GRAPH, **ROLES, cluster=cluster, uncertain=["y"])
        evaluator = SEMRobustEvaluator(bounds, policy=1).fit(X, y)
        widths.append(evaluator.worst_case_.nominal - evaluator.worst_case_.value)
        spreads.append(evaluator.forecast(1, reference=0).std)
    assert widths[1] < 0.7 * widths[0] and spreads[1] < 0.7 * spreads[0]


@pytest.mark.slow
@pytest.mark.parametrize("by_column", [True, False])
def test_the_bootstrap_draws_clusters(by_column):
    X, y = visits(0, n_people=100, whole=True)
    bounds = SEMBoundEstimator(
        GRAPH, **ROLES, uncertain=[], cluster="person" if by_column else None
    )
    metadata = {} if by_column else {"cluster": X.pop("person")}
    found = bootstrap_worst_case(bounds, X, y, policy=1, reference=0, n_resamples=60, **metadata)
    assert found.std_error == pytest.approx((2 * 1.1 / 50) ** 0.5, rel=0.3)


@pytest.mark.parametrize("name", ["DROEvaluator", "FactoredDROEvaluator", "TaylorEvaluator"])
def test_the_baselines_see_less_of_a_shift_that_is_not_there(name):
    options = {"uncertain": "all"} if name == "TaylorEvaluator" else {}
    drops = []
    for cluster in None, "person":
        estimator = getattr(baselines, name)(GRAPH, **ROLES, cluster=cluster, **options)
        found = [estimator.fit(*visits(seed, n_visits=30)).worst_case_ for seed in range(4)]
        drops.append(np.mean([it.nominal - it.value for it in found]))
    assert drops[1] < 0.6 * drops[0]


def test_the_meta_analysis_is_that_of_the_peoples_means():
    X, y = visits(0, n_sites=10, whole=True)
    means = X.assign(y=y + X["site"] / 5).groupby("person").mean()
    of_rows = baselines.MetaAnalysisEvaluator(GRAPH, **ROLES, cluster="person")
    of_people = baselines.MetaAnalysisEvaluator(GRAPH, **ROLES)
    expected = of_people.fit(means.drop(columns="y"), means["y"]).worst_case_.value
    assert of_rows.fit(X, y + X["site"] / 5).worst_case_.value == pytest.approx(expected, abs=1e-6)


def test_discovery_finds_no_edge_that_people_alone_suggest():
    pytest.importorskip("causallearn")
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), 50)
    X = pd.DataFrame(rng.normal(size=(40, 5))[person] + rng.normal(0, 0.1, (2000, 5)))
    assert len(interop.complete_graph(X).edges) >= 4
    assert len(interop.complete_graph(X.assign(person=person), cluster="person").edges) <= 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda it: it.mask(it == 3), {}, "cluster 'person' is missing in 10 rows. Fill it in"),
        (lambda it: 0 * it, {}, "cluster 'person' is 0 in every row.*finer unit"),
        (lambda it: it, {"test": lambda *matrices: 0.5}, "no cluster. Use test='kernel'"),
    ],
)
def test_bad_clusters_are_refused_by_name(change, options, message):
    X, y = visits(0)
    with pytest.raises(ValueError, match=message):
        ShiftSelector(**ROLES, cluster="person", **options).fit(
            X.assign(person=change(X["person"])), y
        )
