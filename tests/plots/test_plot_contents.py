"""The plots show the estimators' numbers, in the user's names and units."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline
from sklearn.tree import DecisionTreeRegressor

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    WorstCase,
)
from sklearn_semrobust.plots import (
    AttributionDisplay,
    BoundsDisplay,
    ForestDisplay,
    GraphDisplay,
    PercentileDisplay,
)

plt = pytest.importorskip("matplotlib.pyplot", reason="needs the `plot` extra")
EDGES = [("age", "pay"), ("sex", "pay"), ("arm", "pay")]
ROLES = {"action": "arm", "environment": "site"}
# No site has both the youngest people and the lowest pay, but the worst case does.
pytestmark = pytest.mark.filterwarnings("ignore:.*is below every observed reward")


@pytest.fixture(autouse=True)
def without_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def logs():
    """People are youngest in the north, and pay is lowest in the west."""
    rng = np.random.default_rng(0)
    site, new, male = rng.integers(3, size=900), *rng.integers(2, size=(2, 900))
    age = 40 + 10 * site + 5 * rng.normal(size=900)
    X = pd.DataFrame(
        {
            "site": np.array(["north", "south", "west"])[site],
            "arm": np.array(["old", "new"])[new],
            "sex": np.array(["f", "m"])[male],
            "age": age,
        }
    )
    return X, 1000 + 3 * age - 100 * site + 20 * new + 7 * male + rng.normal(size=900)


@pytest.fixture(scope="module")
def bounds(logs):
    return SEMBoundEstimator(EDGES, **ROLES, pooling=None, uncertainty_set="hull").fit(*logs)


def tick_texts(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.slow
def test_the_graph_is_found_in_every_estimator_and_wrapper(logs, bounds):
    selector, frozen = ShiftSelector(EDGES, **ROLES), FrozenEstimator(bounds)
    pipeline = Pipeline([("shift", selector), ("bounds", SEMBoundEstimator(EDGES, **ROLES))])
    for estimator in [
        selector,
        ShiftSelector("digraph { age -> pay; sex -> pay }", **ROLES),
        Pipeline([("shift", selector), ("end", "passthrough")]),
        frozen,
        SEMRobustEvaluator(frozen),
        SEMRobustPolicy(frozen),
        GridSearchCV(pipeline, {"shift__alpha": [0.01]}, cv=2),
    ]:
        display = GraphDisplay.from_estimator(FrozenEstimator(estimator.fit(*logs)))
        assert set(display.edges_) == set(EDGES)
        assert (set(display.shifted), display.action, display.outcome) == (
            {"age", "pay"},
            "arm",
            "pay",
        )


def test_a_selector_without_a_graph_shows_the_default_one(logs):
    display = GraphDisplay.from_estimator(ShiftSelector(**ROLES).fit(*logs))
    assert set(display.edges_) == {("age", "y"), ("sex", "y"), ("arm", "y")}


def test_marks_do_not_rest_on_colour():
    display = GraphDisplay(EDGES, shifted="age", action="arm", outcome="pay").plot()
    nodes = display.nodes_
    assert nodes["age"].get_linewidth() > 2 * nodes["sex"].get_linewidth()
    assert [name for name, node in nodes.items() if isinstance(node, plt.Polygon)] == ["arm"]
    for name, label in display.labels_.items():
        point = display.ax_.transData.transform(label.get_position())
        borders = sum(
            it.get_window_extent().contains(*point) for it in display.ax_.patches if it.get_fill()
        )
        assert borders == (2 if name == "pay" else 1)


def test_a_lone_node_is_drawn():
    assert list(GraphDisplay(nx.empty_graph(1, nx.DiGraph), outcome=0).plot().nodes_) == [0]


def test_dots_are_each_environments_least_squares_fit(logs, bounds):
    X, y = logs
    display = BoundsDisplay.from_estimator(bounds, variables="pay", terms=["age", "sex"])
    assert [ax.get_title() for ax in display.axes_] == [
        "pay:\nslope on age",
        "pay:\nslope on sex=m",
    ]
    assert list(display.estimates) == ["north", "south", "west"]
    design = np.c_[X["age"], X["sex"] == "m"]
    cells = X.groupby(["arm", "site"]).indices.values()
    slopes = np.array([LinearRegression().fit(design[rows], y[rows]).coef_ for rows in cells])
    for ax, term, expected in zip(display.axes_, ["age", "sex"], slopes.T, strict=True):
        dots, nominal = ax.lines[:2]
        np.testing.assert_allclose(dots.get_xdata(), expected, rtol=1e-4)
        np.testing.assert_array_equal(np.round(dots.get_ydata()), [0, 0, 0, 1, 1, 1])
        table = bounds.bounds_[bounds.bounds_["term"] == term]
        assert tick_texts(ax) == list(table["action"]) == ["new", "old"]
        ends = [bar.get_bbox().intervalx for bar in ax.patches]
        np.testing.assert_allclose(ends, table[["lower", "upper"]])
        np.testing.assert_allclose(nominal.get_xdata(), table["nominal"])


def test_bounds_show_the_uncertain_variables_and_no_dots_for_a_stable_one(bounds):
    assert set(BoundsDisplay.from_estimator(bounds).bounds["variable"]) == {"age", "pay"}
    stable = BoundsDisplay.from_estimator(bounds, variables=["sex"])
    assert stable.estimates.isna().all(axis=None)
    assert [it.get_text() for it in stable.ax_.get_legend().get_texts()] == ["interval", "nominal"]


def test_a_scikit_learn_mechanism_shows_only_its_noise_scale(logs):
    X, y = logs
    middling = (X["age"] - 50).abs() < 6
    X, y = X.assign(sex=np.where(middling, "f", "m")), y + 50 * np.sin(X["age"] / 2)
    graph = [*EDGES, ("age", "sex")]
    models = {"pay": DecisionTreeRegressor(max_depth=5, random_state=0), "sex": GaussianNB()}
    fitted = SEMBoundEstimator(
        graph, **ROLES, uncertain="all", uncertainty_set="hull", mechanisms=models
    ).fit(X, y)
    display = BoundsDisplay.from_estimator(fitted)
    titles = [ax.get_title() for ax in display.axes_]
    assert titles == ["age:\nintercept", "age:\nnoise scale", "pay:\nnoise scale"]
    assert display.estimates.notna().all(axis=None)
    with pytest.raises(ValueError, match="'sex' are scikit-learn models"):
        BoundsDisplay.from_estimator(fitted, variables="sex")


@pytest.mark.filterwarnings("ignore:.*bends in .age.")  # the sites are left out
def test_background_knowledge_is_plotted_without_environments(logs):
    X, y = logs
    known = pd.DataFrame([{"variable": "pay", "term": "age", "lower": -9, "upper": 4}])
    fitted = SEMBoundEstimator(EDGES, action="arm", known_bounds=known).fit(
        X.drop(columns="site"), y
    )
    for display in BoundsDisplay.from_estimator(fitted, terms="age"), BoundsDisplay(known).plot():
        np.testing.assert_allclose(display.axes_[0].patches[0].get_bbox().intervalx, [-9, 4])


def test_percentile_lines_run_from_the_nominal_value_to_the_worst_case(logs, bounds):
    frozen = FrozenEstimator(bounds)
    display = PercentileDisplay.from_estimator(frozen, *logs, percentiles=[100, 0])
    assert list(display.lines_) == ["logging", "new", "old"]
    worst = SEMRobustEvaluator(frozen).fit(*logs).evaluate("new")
    expected = [(0, worst.nominal), (100, worst.value)]
    np.testing.assert_allclose(display.lines_["new"].get_xydata(), expected, atol=0.5)


def test_unproved_values_have_hollow_markers():
    table = pd.DataFrame({"percentile": [0, 100], "policy": "a", "worst_case": [2, 1]})
    line, hollow = PercentileDisplay(table.assign(exact=[True, False])).plot().ax_.lines
    assert line.get_markevery() == [True, False]
    assert hollow.get_xydata().tolist() == [[100, 1]]
    assert "exact" not in PercentileDisplay(table).plot().table


def test_the_waterfall_steps_down_and_up():
    drops = pd.Series({"a": 5.0, "b": -1.0})
    places = pd.Series({"b": None, "a": 14}, dtype=object)
    display = AttributionDisplay(WorstCase(6, 5, False, 10, pd.DataFrame(), places, drops)).plot()
    bars = display.bars_.values()
    assert [(it.get_x(), it.get_width(), bool(it.get_hatch())) for it in bars] == [
        (10, -5, False),
        (5, 1, True),
    ]
    assert tick_texts(display.ax_) == ["nominal", "a, as in 14", "b", "worst case found"]
    figures = [float(it.get_text().replace("\N{MINUS SIGN}", "-")) for it in display.ax_.texts]
    assert figures == [10, -5, 1, 6]


def test_the_waterfall_is_of_the_estimators_own_policy(logs, bounds):
    frozen = FrozenEstimator(bounds)
    for estimator in SEMRobustEvaluator(frozen, policy="new"), SEMRobustPolicy(frozen):
        display = AttributionDisplay.from_estimator(estimator.fit(*logs))
        assert display.worst_case.value == pytest.approx(estimator.worst_case_.value)
        assert tick_texts(display.ax_)[1:3] == ["pay, as in west", "age, as in north"]
        widths = [bar.get_width() for bar in display.bars_.values()]
        np.testing.assert_allclose(widths, [-100, -30], atol=5)

        gain = AttributionDisplay.from_estimator(estimator, reference="old")
        assert gain.worst_case.nominal == pytest.approx(20, abs=1)
        assert "Improvement" in gain.ax_.get_xlabel()
        none = AttributionDisplay.from_estimator(estimator, "old", reference="old")
        assert none.worst_case.value == 0


def test_bad_input_is_named_and_leaves_no_figure(logs, bounds):
    table, unexplained = bounds.bounds_, WorstCase(0, 0, True, 0, pd.DataFrame())
    search = GridSearchCV(SEMBoundEstimator(EDGES, **ROLES), {}, cv=2, refit=False)
    gap = pd.DataFrame({"percentile": [0], "policy": "a", "worst_case": np.nan})
    for call, error, message in [
        (lambda: GraphDisplay.from_estimator(ShiftSelector()), NotFittedError, "ShiftSelector"),
        (lambda: GraphDisplay.from_estimator(search), NotFittedError, "GridSearchCV"),
        (lambda: GraphDisplay.from_estimator(search.fit(*logs)), ValueError, "refit=True"),
        (lambda: GraphDisplay.from_estimator(LinearRegression()), TypeError, "holds none"),
        (GraphDisplay(EDGES, shifted=["agee"]).plot, ValueError, "Did you mean 'age'"),
        (GraphDisplay([("a", "b"), ("b", "a")]).plot, ValueError, "cycle"),
        (lambda: GraphDisplay(EDGES).plot("left"), TypeError, "one matplotlib Axes"),
        (lambda: BoundsDisplay.from_estimator(bounds, variables="pai"), ValueError, "'pay'"),
        (lambda: BoundsDisplay.from_estimator(bounds, terms=[]), ValueError, "terms is empty"),
        (BoundsDisplay(bounds).plot, TypeError, "from_estimator"),
        (BoundsDisplay(table.drop(columns="upper")).plot, ValueError, "'upper'"),
        (BoundsDisplay(table.assign(upper=np.inf)).plot, ValueError, "finite ends"),
        (BoundsDisplay(table, estimates=pd.DataFrame([1])).plot, ValueError, "lacks the rows 1"),
        (PercentileDisplay(gap).plot, ValueError, "rows 0 of table"),
        (PercentileDisplay(gap[:0]).plot, ValueError, "no rows"),
        (AttributionDisplay(unexplained).plot, ValueError, "evaluator.explain"),
        (lambda: AttributionDisplay.from_estimator(bounds), TypeError, "SEMRobustEvaluator"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()


def test_a_forest_shows_each_sites_forecast_and_a_new_ones(logs):
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(EDGES, **ROLES)).fit(*logs)
    new, old = evaluator.bounds_.actions_[:2]
    display = ForestDisplay.from_estimator(evaluator, new, reference=old, level=0.8)
    *sites, last = (label.get_text() for label in display.ax_.get_yticklabels())
    assert (sorted(sites), last) == (sorted(set(logs[0]["site"])), "new environment")
    forecasts = [evaluator.forecast(new, reference=old, environment=site) for site in sites]
    np.testing.assert_allclose(display.ax_.lines[0].get_xdata(), [it.mean for it in forecasts])
    bars = np.array(display.ax_.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(bars, [it.interval(0.8) for it in forecasts])
    diamond = display.ax_.patches[-1].get_xy()[:, 0]
    expected = evaluator.forecast(new, reference=old).interval(0.8)
    assert (diamond.min(), diamond.max()) == pytest.approx(expected)
    with pytest.raises(ValueError, match="need finite figures"):
        ForestDisplay(display.table.assign(lower=np.nan), display.forecast).plot()
