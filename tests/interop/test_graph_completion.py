"""PC with background knowledge, against known graphs and against enumeration."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracle import MIXED_EDGES, MIXED_LEVELS, clinics, random_table, site_logs
from scipy import linalg, stats

from sklearn_semrobust import SEMBoundEstimator
from sklearn_semrobust.interop import complete_graph
from sklearn_semrobust.interop._independence import Columns, independence_test

pytest.importorskip("causallearn", reason="causal-learn comes with DoWhy, below Python 3.14")


def exact_sample(graph, rng, n=2000):
    """Rows whose covariance is exactly that of a linear SEM, so that no test errs."""
    noise = linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, len(graph)))], mode="economic")[0]
    data = {}
    for node, own in zip(nx.topological_sort(graph), noise.T[1:], strict=True):
        data[node] = own + sum(rng.uniform(0.4, 0.9) * data[p] for p in graph.predecessors(node))
    return pd.DataFrame(data)


def colliders(graph):
    pairs = ((n, pair) for n in graph for pair in itertools.combinations(sorted(graph.pred[n]), 2))
    return {(n, a, b) for n, (a, b) in pairs if b not in graph[a] and a not in graph[b]}


def random_dag(rng, names="abcde", density=0.5):
    graph = nx.empty_graph(rng.permutation(list(names)).tolist(), nx.DiGraph)
    pairs = list(itertools.combinations(graph, 2))
    graph.add_edges_from(pair for pair in pairs if rng.random() < density)
    return graph


@pytest.mark.parametrize("seed", range(30))
def test_guesses_are_exactly_the_edges_on_which_equivalent_graphs_differ(seed):
    rng = np.random.default_rng(seed)
    truth = random_dag(rng)
    required = [edge for edge in truth.edges if rng.random() < 0.2]
    equivalent = []
    for order in itertools.permutations(truth):
        edges = {tuple(sorted(edge, key=order.index)) for edge in truth.edges}
        if edges >= set(required) and colliders(nx.DiGraph(list(edges))) == colliders(truth):
            equivalent.append(edges)
    found = complete_graph(exact_sample(truth, rng), required=required, alpha=0.999)
    assert set(found.edges) in equivalent
    assert set(found.edges) - set(found.graph["guessed"]) == set.intersection(*equivalent)


@pytest.mark.filterwarnings("ignore:The data link:UserWarning")
@pytest.mark.parametrize("seed", range(25))
def test_wrong_knowledge_and_noisy_tests_give_no_cycle_and_no_dependence_on_order(seed):
    rng = np.random.default_rng(seed)
    X = exact_sample(random_dag(rng, "abcdef", 0.6), rng).head(40)
    belief = random_dag(rng, "abcdef", 0.15)
    order = list(belief)
    others = [pair for pair in itertools.permutations(order, 2) if pair not in belief.edges]
    forbidden = [pair for pair in others if rng.random() < 0.25]
    options = {"required": belief, "forbidden": forbidden, "tiers": [order[:1], order[4:]]}
    found = complete_graph(X, **options, alpha=0.3)
    assert nx.is_directed_acyclic_graph(found)
    assert set(belief.edges) <= set(found.edges)
    assert not set(forbidden) & set(found.edges)
    assert not nx.ancestors(found, order[0]) & set(order[4:])
    shuffled = complete_graph(X[order].iloc[::-1], **options, alpha=0.3)
    assert list(shuffled.edges(data=True)) == list(found.edges(data=True))


def test_each_edge_has_its_reason():
    chain = nx.DiGraph([("c", "b"), ("b", "a")])
    X = exact_sample(chain, np.random.default_rng(0))

    def reasons(**knowledge):
        return {a + b: why for a, b, why in complete_graph(X, **knowledge).edges(data="reason")}

    assert reasons() == {"ab": "guess", "bc": "guess"}
    assert reasons(tiers=[["c"], ["b"]]) == {"cb": "knowledge", "ba": "data"}
    assert reasons(forbidden=[("b", "c")]) == {"cb": "knowledge", "ba": "data"}
    assert reasons(required=[("c", "a")])["ca"] == "required"
    assert reasons(required=[("b", "a"), ("a", "c")], forbidden=[("b", "c")]).keys() == {"ba", "ac"}
    with pytest.warns(UserWarning, match=r"link \('b', 'c'\)"):
        left = reasons(required=[("c", "a")], forbidden=[("b", "a"), ("c", "b")], alpha=0.999)
    assert left == {"ca": "required", "ab": "knowledge"}


def test_a_mixed_sem_is_recovered_and_the_estimators_take_it():
    rng = np.random.default_rng(0)
    table = random_table(MIXED_EDGES, MIXED_LEVELS, rng)
    slopes = ~table["term"].isin(["intercept", "noise_scale"])
    table.loc[slopes, "value"] = 0.5
    table.loc[table["term"] == "intercept", "value"] = 1.0 * (table["action"] == "b") - 0.5
    X, y = site_logs(MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=[], n_rows=2000)
    roles = {"action": "act", "environment": "site"}
    tiers = [["sex"], ["age"], ["stage"], ["dose"]]
    graph = complete_graph(X, y, **roles, randomized=True, tiers=tiers, alpha=0.001)
    assert set(graph.edges) == set(MIXED_EDGES)
    assert set(SEMBoundEstimator(graph, **roles).fit(X, y).graph_.edges) == set(MIXED_EDGES)


def test_a_shared_shift_is_no_edge_and_rows_without_rewards_count():
    rng = np.random.default_rng(0)
    site = np.repeat([0, 1, 2], [15, 15, 2000])
    a, b, c, y = rng.normal(size=(4, len(site)))
    X = pd.DataFrame({"a": a + 5 * site, "b": b + 5 * site, "c": c + 0.15 * a, "site": site})
    graph = complete_graph(X, np.where(site < 2, y, np.nan), environment="site", alpha=0.001)
    assert (list(graph), list(graph.edges)) == (["a", "b", "c", "y"], [("a", "c")])
    assert "b" in complete_graph(X.drop(columns="site"), alpha=0.001).to_undirected()["a"]


def test_an_action_without_a_visible_effect_is_joined_to_the_outcome():
    X = pd.DataFrame({"act": ["a", "b"] * 50, "y": np.repeat(np.arange(50), 2)})
    assert complete_graph(X, action="act", outcome="y").graph["guessed"] == [("act", "y")]
    with pytest.raises(ValueError, match="No path from the action 'act'"):
        complete_graph(X, action="act", outcome="y", forbidden=[("act", "y")])


def test_only_chi_squared_sees_a_pure_interaction():
    a, b = np.tile(list(itertools.product([0, 1], repeat=2)), (100, 1)).T
    X = pd.DataFrame({"a": a, "b": b, "site": a ^ b})
    assert not complete_graph(X, environment="site").edges
    assert complete_graph(X, environment="site", test="chisq").has_edge("a", "b")


def test_the_linear_test_agrees_with_analysis_of_variance():
    rng = np.random.default_rng(0)
    group = rng.integers(4, size=500)
    x = 1e9 + 1e3 * (rng.normal(size=500) + 0.1 * group)
    test = independence_test(Columns(np.c_[x, group], [0, 4], np.zeros(500, int)), "linear")
    expected = stats.f_oneway(*(x[group == code] for code in range(4))).pvalue
    assert test(0, 1, ()) == pytest.approx(expected, rel=0.01)


def test_a_column_that_is_constant_in_each_environment_is_flagged():
    X, y = clinics()
    with pytest.warns(UserWarning, match="No edge of 'beds'"):
        assert (
            complete_graph(X.assign(beds=X["site"] * 0.1), y, environment="site").degree("beds")
            == 0
        )


def test_derived_columns_are_flagged():
    X, y = clinics()
    with pytest.warns(UserWarning, match="Each of 'age', 'm', 'total' is an exact function"):
        complete_graph(X.assign(total=X["age"] + 2 * X["m"]), y, environment="site")


def test_the_skeleton_of_numbers_is_that_of_causal_learns_own_pc():
    from causallearn.search.ConstraintBased.PC import pc

    rng = np.random.default_rng(0)
    X = exact_sample(random_dag(rng, "abcdefg"), rng).head(300).sort_index(axis=1)
    expected = pc(X.to_numpy(), show_progress=False).G.graph != 0
    np.testing.assert_array_equal(nx.to_numpy_array(complete_graph(X).to_undirected()), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": [("age", "m")], "forbidden": [("age", "m")]}, "'age' -> 'm' is required"),
        ({"required": [("age", "m"), ("m", "age")]}, "cycle: age -> m -> age"),
        ({"required": [("age", "m")], "tiers": [["m"], ["age"]]}, r"'m' before 'age' \(tiers\)"),
        ({"required": [("y", "m")]}, "the outcome comes last"),
        ({"required": [("age", "act")], "action": "act", "randomized": True}, "has no causes"),
        ({"required": [("site", "y")], "environment": "site"}, "'site', which is no node"),
        ({"forbidden": [("agee", "m")]}, "Did you mean 'age'"),
        ({"forbidden": ("age", "m")}, "list of .cause, effect. pairs"),
        ({"tiers": ["age", "m"]}, "list of lists"),
        ({"tiers": [["age"], ["age"]]}, "'age' more than once"),
        ({"randomized": True}, "action=..."),
        ({"action": "arm"}, "action must name a column"),
        ({"outcome": "m"}, "'m' is also a column"),
        ({"categorical": ["wards"]}, "Did you mean 'ward'"),
        ({"test": "chisq"}, "'age', 'm', 'site', 'y' hold numbers"),
        ({"alpha": 1}, "alpha must be"),
    ],
)
def test_faulty_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        complete_graph(*clinics(), **options)


def test_gaps_beside_a_reward_are_refused():
    X, y = clinics()
    with pytest.raises(ValueError, match="'age' is missing"):
        complete_graph(X.assign(age=X["age"].mask(X.index == 3)), y)


@pytest.mark.slow
def test_the_voting_graph_keeps_time_and_finds_the_habit_of_voting(voting):
    tiers = [["sex", "yob"], ["p2000"], ["g2000"], ["p2002"], ["g2002"], ["p2004"], ["treatment"]]
    X = voting.X.drop(columns="hh_size")
    graph = complete_graph(X, voting.y, **voting.roles, tiers=tiers, randomized=True)
    assert list(graph.succ["treatment"]) == ["voted"]
    assert not graph.pred["treatment"]
    assert {("p2004", "voted"), ("g2002", "voted"), ("g2000", "g2002")} <= set(graph.edges)


@pytest.mark.parametrize("seed", range(12))
def test_every_open_orientation_is_the_markov_equivalence_class(seed):
    rng = np.random.default_rng(seed)
    truth = random_dag(rng)
    ways = itertools.product(*[(edge, edge[::-1]) for edge in truth.edges])
    expected = {
        frozenset(graph.edges)
        for graph in map(nx.DiGraph, map(list, ways))
        if nx.is_directed_acyclic_graph(graph) and colliders(graph) == colliders(truth)
    }
    found = complete_graph(exact_sample(truth, rng), alpha=0.999, max_graphs=120)
    assert len(found) == len(expected)
    assert {frozenset(graph.edges) for graph in found.values()} == expected


def test_too_many_orientations_are_cut_with_a_warning_and_fit_as_they_are():
    rng = np.random.default_rng(0)
    X = exact_sample(nx.DiGraph([("a", "b"), ("b", "c"), ("c", "y")]), rng)
    X = X.assign(arm=rng.integers(2, size=len(X)), site=X.index % 4)
    y, roles = X.pop("y") + X["arm"], {"action": "arm", "environment": "site"}
    with pytest.warns(UserWarning, match="More than max_graphs=2"):
        graphs = complete_graph(X, y, **roles, randomized=True, max_graphs=2)
    fitted = SEMBoundEstimator(graphs, **roles, uncertainty_set="ellipsoid").fit(X, y)
    assert list(fitted.estimators_) == list(graphs)
    assert len(graphs) == 2
