"""A dict of graphs, against each graph fitted alone."""

import pickle
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from confounded_logs import DIRECT, GRAPHS, SHARED, simpson
from oracle import known
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from sklearn_semrobust import (
    CompactPolicy,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    backtest,
    bootstrap_worst_case,
    sweep_percentiles,
)
from sklearn_semrobust._mechanisms import fitting

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SETS = ("ellipsoid", "box", "hull")
X, y = simpson()


def bounds(graph=GRAPHS, kind="ellipsoid", **more):
    return SEMBoundEstimator(graph, action="arm", environment="site", uncertainty_set=kind, **more)


def evaluator(graph=GRAPHS, kind="ellipsoid", **more):
    return SEMRobustEvaluator(bounds(graph, kind, **more)).fit(X, y)


def treating(groups):
    return lambda frame: np.where(frame["group"].isin(groups), "new", "old")


def treated(policy):
    return set(X["group"][policy.predict(X) == "new"])


@pytest.fixture(scope="module")
def both():
    return evaluator()


@pytest.fixture(scope="module")
def alone():
    return {name: evaluator(graph) for name, graph in GRAPHS.items()}


@pytest.mark.parametrize("kind", SETS)
def test_one_graph_in_a_dict_changes_nothing_but_the_name(kind):
    named, plain = (
        SEMRobustPolicy(bounds(graph, kind)).fit(X, y)
        for graph in ({"mine": GRAPHS["cause"]}, GRAPHS["cause"])
    )
    assert (named.worst_case_.graph, plain.worst_case_.graph) == ("mine", None)
    assert named.worst_case_.value == plain.worst_case_.value
    np.testing.assert_array_equal(named.predict_value(X), plain.predict_value(X))
    pd.testing.assert_frame_equal(named.bounds_.bounds_, plain.bounds_.bounds_)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize(("policy", "reference"), [("new", "old"), ("old", "new"), ("new", None)])
def test_the_worst_case_is_the_lowest_and_names_its_graph(kind, policy, reference):
    each = {
        name: evaluator(graph, kind).evaluate(policy, reference=reference).value
        for name, graph in GRAPHS.items()
    }
    worst = evaluator(GRAPHS, kind).evaluate(policy, reference=reference)
    assert abs(each["cause"] - each["effect"]) > 0.2
    assert worst.value == pytest.approx(min(each.values()), abs=1e-9)
    assert worst.graph == min(each, key=each.get)
    assert worst.graph in str(worst)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("reference", [None, "old", "new"])
def test_the_learned_policy_matches_brute_force(kind, reference):
    each = [evaluator(graph, kind) for graph in GRAPHS.values()]
    values = {}
    for chosen in product([False, True], repeat=len(DIRECT)):
        groups = frozenset(np.array(list(DIRECT))[list(chosen)])
        values[groups] = [it.evaluate(treating(groups), reference=reference).value for it in each]
    assert len({max(values, key=lambda it: values[it][at]) for at in (0, 1)}) == 2
    policy = SEMRobustPolicy(bounds(GRAPHS, kind), reference=reference).fit(X, y)
    found = policy.worst_case_ if reference is None else policy.improvement_
    best = max(map(min, values.values()))
    assert found.value == pytest.approx(best, abs=2e-3)
    assert min(values[frozenset(treated(policy))]) == pytest.approx(best, abs=2e-3)


def test_a_policy_reads_only_what_is_a_context_in_all(both):
    policy = SEMRobustPolicy(FrozenEstimator(both.bounds_)).fit(X, y)
    np.testing.assert_array_equal(policy.predict(X.assign(w=-X["w"])), policy.predict(X))
    with pytest.raises((ValueError, KeyError), match="'w'"):
        both.evaluate(lambda frame: np.where(frame["w"] > 0, "new", "old"))
    with pytest.raises(ValueError, match="'w'"):
        SEMRobustPolicy(FrozenEstimator(both.bounds_), features=["w"]).fit(X, y)


def test_a_forecast_mixes_the_graphs_equally(both, alone):
    mixed, *each = (it.forecast("new", reference="old") for it in (both, *alone.values()))
    assert mixed.mean == pytest.approx(np.mean([it.mean for it in each]), abs=0.01)
    for level in np.linspace(-0.5, 0.6, 7):
        expected = np.mean([it.probability_below(level) for it in each])
        assert mixed.probability_below(level) == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_compare_shows_the_graphs_apart_or_together(both, alone):
    policies = {"all": "new", "c": treating(["c"])}
    apart = both.compare(policies, reference="old", by="graph")
    for name, own in alone.items():
        expected = own.compare(policies, reference="old")
        np.testing.assert_allclose(apart.loc[name], expected, atol=1e-9)
    together = both.compare(policies, reference="old")
    lowest = apart["worst_case"].groupby("policy").min()
    np.testing.assert_allclose(together["worst_case"], lowest[together.index])
    assert both.compare(policies, by="site")["mean"].notna().all()
    assert both.compare(policies, by="group")["worst_case"].notna().all()


def test_a_pilot_is_worth_most_where_the_graphs_disagree(both, alone):
    """Each graph alone is sure of its own best arm. A large pilot tells which is right."""
    gains = [it.forecast("new", reference="old").mean for it in alone.values()]
    certainty = np.mean(np.maximum(gains, 0)) - max(np.mean(gains), 0)
    gain = both.pilot_value(["new", "old"], 20_000)["gain"].item()
    assert gain == pytest.approx(certainty, rel=0.15)


def test_the_rows_ranges_span_those_of_the_graphs(both, alone):
    each = np.array([it.bounds_.predict_interval(X[:20]) for it in alone.values()])
    expected = np.column_stack([each[..., 0].min(axis=0), each[..., 1].max(axis=0)])
    np.testing.assert_allclose(both.bounds_.predict_interval(X[:20]), expected)
    means = [it.bounds_.predict(X[:20]) for it in alone.values()]
    np.testing.assert_allclose(both.bounds_.predict(X[:20]), np.mean(means, axis=0))
    assert both.explain("new", reference="old").attribution.sum() > 0
    assert both.predict(X[:5]).shape == (5,)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SETS)
def test_a_shared_mechanism_is_fitted_once_and_to_the_same_result(kind, monkeypatch):
    rng = np.random.default_rng(1)
    frame = X.assign(u=rng.normal(X["site"] / 4), v=lambda it: rng.normal(it["u"]))
    base = [*GRAPHS["cause"], ("u", "y"), ("v", "y")]
    graphs = {"none": base, "u": [*base, ("u", "v")], "v": [*base, ("v", "u")]}
    graphs["w"] = [("u", "w"), *graphs["u"]]
    made, make = [], fitting.Fitted
    monkeypatch.setattr(fitting, "Fitted", lambda *parts: made.append(1) or make(*parts))
    several = bounds(graphs, kind).fit(frame, y)
    assert 0 < len(made) <= 0.6 * len(graphs) * 5
    for name, graph in graphs.items():
        own = bounds(graph, kind).fit(frame, y)
        pd.testing.assert_frame_equal(several.estimators_[name].bounds_, own.bounds_)
        values = [
            SEMRobustEvaluator(FrozenEstimator(it), policy="new").fit(frame, y).worst_case_.value
            for it in (several.estimators_[name], own)
        ]
        assert values[0] == pytest.approx(values[1], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize(
    "limits",
    [
        {"capacity": {"new": 0.1}},
        {"max_depth": 1},
        {"features": []},
        {"features": ["group"], "reference": "logging"},
        {"reference": treating(["a"]), "max_depth": 2},
        {"guardrails": {"y": (-5, None)}},
    ],
    ids=lambda it: " ".join(it),
)
def test_a_limited_policy_has_the_worst_case_that_the_graphs_give_it(kind, limits):
    policy = SEMRobustPolicy(bounds(GRAPHS, kind), **limits).fit(X, y)
    shipped = CompactPolicy.from_json(policy.compact().to_json())
    np.testing.assert_allclose(shipped.predict_proba(X[["group"]]), policy.predict_proba(X))
    each = [evaluator(graph, kind).evaluate(shipped).value for graph in GRAPHS.values()]
    assert policy.worst_case_.value == pytest.approx(min(each), abs=2e-3)
    if "capacity" in limits:
        assert policy.predict_proba(X)[:, 0].mean() <= 0.1 + 1e-9
    assert policy.predict_value(X).shape == (len(X), 2)
    assert f">{policy.worst_case_.graph}<" in policy._repr_html_()


def test_a_guardrail_holds_in_each_graph():
    frame = X.assign(harm=np.random.default_rng(2).normal(X["w"] + (X["arm"] == "new")))
    graphs = {name: [*graph, ("w", "harm"), ("arm", "harm")] for name, graph in GRAPHS.items()}
    policy = SEMRobustPolicy(bounds(graphs, outcome="y"), guardrails={"harm": (None, 0.6)})
    policy.fit(frame, y)
    assert policy.guardrails_["worst_case"].item() == pytest.approx(0.6, abs=2e-3)
    for graph in graphs.values():
        own = SEMRobustEvaluator(bounds(graph, outcome="y")).fit(frame, y)
        assert own.forecast(policy.compact(), variable="harm").quantile(0.95) <= 0.61


def test_exploring_gives_the_disputed_groups_both_arms():
    policy = SEMRobustPolicy(bounds(), exploration=0.2).fit(X, y)
    chances = pd.DataFrame(policy.predict_proba(X)).groupby(X["group"]).mean().min(axis=1)
    assert chances["b"] > 0.05 > chances["c"]


def test_gaps_costs_and_eligibility_reach_every_graph():
    frame = X.assign(group=X["group"].mask(X.index % 11 == 0), fee=0.01, may=X.index % 5 > 0)
    frame.loc[~frame["may"], "arm"] = "old"
    given = bounds(costs={"new": "fee"}, eligible={"new": "may"})
    policy = SEMRobustPolicy(given).fit(frame, y)
    assert set(policy.predict(frame)[~frame["may"]]) == {"old"}
    each = [
        SEMRobustEvaluator(clone(given).set_params(graph=graph)).fit(frame, y)
        for graph in GRAPHS.values()
    ]
    lowest = min(it.evaluate(policy.compact()).value for it in each)
    assert policy.worst_case_.value == pytest.approx(lowest, abs=2e-3)


@pytest.mark.slow
def test_the_studies_take_the_lowest_graph(both):
    worst, unfitted = both.evaluate("new", reference="old").value, SEMRobustEvaluator(bounds())
    swept = sweep_percentiles(unfitted, X, y, percentiles=[90], policies=["new"], reference="old")
    assert swept["worst_case"].item() == pytest.approx(worst, abs=1e-6)
    interval = bootstrap_worst_case(unfitted, X, y, policy="new", reference="old", n_resamples=20)
    assert interval.value == pytest.approx(worst, abs=1e-6)
    assert backtest(unfitted, X, y, "new", reference="old", cv=2)["quantile"].notna().all()


@pytest.mark.slow
def test_a_search_a_pipeline_and_a_pickle_take_the_dict(tmp_path):
    selector = ShiftSelector(GRAPHS, action="arm", environment="site")
    pipeline = make_pipeline(selector, SEMRobustPolicy(bounds(memory=str(tmp_path))))
    grid = {"semrobustpolicy__bounds__percentile": [50, 90]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2), error_score="raise").fit(X, y)
    assert np.isfinite(search.best_score_)
    alone = SEMRobustPolicy(search.best_estimator_[-1].bounds).fit(X, y)
    assert treated(pickle.loads(pickle.dumps(search))) == treated(alone)


def test_updates_and_partitions_equal_one_fit(both):
    dd = pytest.importorskip("dask.dataframe")
    expected = both.evaluate("new", reference="old").value
    updated = SEMRobustEvaluator(bounds()).partial_fit(X[:1500], y[:1500])
    updated.partial_fit(X[1500:], y[1500:])
    assert updated.evaluate("new", reference="old").value == pytest.approx(expected, abs=1e-6)
    lazy = SEMRobustEvaluator(bounds()).fit(dd.from_pandas(X, 3), dd.from_pandas(y, 3))
    assert lazy.evaluate("new", reference="old").value == pytest.approx(expected, abs=0.01)


def test_the_tables_name_the_graph_and_can_be_given_back(tmp_path):
    fitted = evaluator(kind="box")
    assert set(fitted.bounds_.effects_["graph"]) == set(GRAPHS) == set(fitted.bounds_.graph_)
    fitted.bounds_.bounds_.to_csv(tmp_path / "bounds.csv", index=False)
    again = evaluator(kind="box", known_bounds=tmp_path / "bounds.csv")
    for policy in ("new", "old"):
        assert again.evaluate(policy).value == pytest.approx(fitted.evaluate(policy).value)
    with pytest.raises(ValueError, match=r"'casue'.*'cause'"):
        evaluator(kind="box", known_bounds=known(("y", "new", "w", 0, 1)).assign(graph="casue"))


def test_the_plots_show_the_mixture_or_ask_for_one_graph(both):
    plots = pytest.importorskip("sklearn_semrobust.plots")
    figure = pytest.importorskip("matplotlib.figure").Figure
    for display in plots.ForestDisplay, plots.AttributionDisplay:
        ax = figure().subplots()
        assert display.from_estimator(both, "new", reference="old", ax=ax).ax_.has_data()
    for display in plots.GraphDisplay, plots.BoundsDisplay:
        with pytest.raises(ValueError, match=r"estimators_\['cause'\]"):
            display.from_estimator(both)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ([("group", "y"), ("w", "y")], r"disagree on the action.*Add its edges"),
        ([(cause, "gain") for cause, _ in SHARED], r"disagree on the outcome.*one name"),
        ([*SHARED, ("y", "w")], r"'other'.*cycle"),
        (nx.DiGraph([*SHARED, ("age", "y")]), r"'other'.*'age'"),
    ],
)
def test_a_faulty_graph_is_named_with_the_remedy(other, message):
    with pytest.raises(ValueError, match=message):
        bounds({"cause": GRAPHS["cause"], "other": other}).fit(X, y.to_numpy())


def test_an_empty_dict_and_the_published_learner_are_refused():
    with pytest.raises(ValueError, match="graph"):
        bounds({}).fit(X, y)
    with pytest.raises(ValueError, match="joint"):
        SEMRobustPolicy(bounds(kind="box"), method="two-stage").fit(X, y)
