"""The rows that the synthetic benchmark generates."""

import networkx as nx
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

from sklearn_semrobust.datasets import make_benchmark

VARIANTS = ["linear", "noisy", "binary", "nonlinear", "sine"]


def one_environment(variant, n_samples=2000):
    data = make_benchmark(
        n_samples, variant=variant, uncertain="all", n_environments=1, n_unlabelled=0
    )
    return data.X.assign(Y=data.y), data.truth.environments[0], data.graph


def assert_scaled_copy(column, raw):
    assert np.corrcoef(column, raw)[0, 1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("variant", VARIANTS)
def test_rows_rewards_and_graph_agree(variant):
    data = make_benchmark(1003, variant=variant, uncertain="all", n_unlabelled=2)
    assert set(data.X["environment"].value_counts()) == {143, 144}
    assert data.X.notna().all(axis=None)
    logged = data.rewards.to_numpy()[np.arange(1003), data.X["action"].str[1].astype(int)]
    np.testing.assert_array_equal(data.y, np.where(data.X["environment"] < 5, logged, np.nan))
    assert data.truth.reward_range == pytest.approx((0, 1), abs=1e-3)
    assert data.rewards.stack().between(-0.05, 1.05).all()
    assert set(data.graph) == set(data.X) - {"environment"} | {"Y"}
    assert set(data.graph) - nx.descendants(data.graph, "action") == {"X0", "X1", "X2", "action"}


@pytest.mark.parametrize("variant", ["linear", "noisy", "binary"])
def test_each_variable_follows_the_weighted_sum_of_its_parents(variant):
    rows, parameters, graph = one_environment(variant, 20_000)
    for name in ["X2", "X3", "X4", "X6", "X7", "X8", "Y"]:
        raw = sum(parameters[f"{name}:{parent}"] * rows[parent] for parent in graph.pred[name])
        if variant == "linear":
            assert_scaled_copy(rows[name], raw)
        elif variant == "noisy":
            slope, intercept = np.polyfit(raw, rows[name], 1)
            noise = (rows[name] - intercept) / slope - raw
            assert noise.std() == pytest.approx(parameters[f"{name}:sd"], rel=0.15)
        else:
            errors = (rows[name] - expit(raw)).groupby(raw)
            assert (errors.mean().abs() < 2 / np.sqrt(errors.size())).all()


@pytest.mark.parametrize("variant", ["nonlinear", "sine"])
def test_nonlinear_equations(variant):
    rows, parameters, _ = one_environment(variant)
    for name, parent in [("X2", "X1"), ("X4", "X5"), ("X6", "X3"), ("X8", "X5")]:
        assert_scaled_copy(rows[name], np.sqrt(rows[parent].clip(lower=0)))
    assert_scaled_copy(rows["X3"], rows["X0"] * rows["X4"])
    assert_scaled_copy(rows["X7"], rows["X6"] * rows["X3"] * rows["X4"])
    raw = sum(parameters[f"Y:{parent}"] * rows[parent] for parent in ("X6", "X7", "X8"))
    assert_scaled_copy(rows["Y"], np.sin(raw) if variant == "sine" else raw)


@pytest.mark.parametrize("variant", ["linear", "nonlinear"])
def test_each_action_has_a_line_that_is_highest_somewhere(variant):
    X = make_benchmark(2000, variant=variant, uncertain=0).X
    average = X[["X0", "X1", "X2"]].mean(axis=1)
    lines = []
    for _, rows in X.groupby("action"):
        lines.append(np.polyval(np.polyfit(average[rows.index], rows["X5"], 1), average))
        np.testing.assert_allclose(lines[-1][rows.index], rows["X5"], atol=1e-9)
    shares = np.bincount(np.argmax(lines, axis=0)) / len(X)
    np.testing.assert_allclose(shares, [0.2, 0.6, 0.2], atol=0.04)


def test_amount_shrinks_the_ranges_around_the_base():
    full, part = (make_benchmark(10, uncertain="X8", amount=a).truth.ranges for a in (1, 0.25))
    base = full.loc["X8:X5", "base"]
    assert full.loc["X8:X5"].tolist() == pytest.approx([-30, base, 30])
    assert part.loc["X8:X5"].tolist() == pytest.approx(0.75 * base + np.array([-30, base, 30]) / 4)
    assert (full.drop("X8:X5").nunique(axis=1) == 1).all()


def test_uncertain_variables_are_drawn_in_a_nested_way():
    picks = [set(make_benchmark(10, uncertain=n).truth.uncertain) for n in (0, 1, 4, 10)]
    assert [len(pick) for pick in picks] == [0, 1, 4, 10]
    assert picks[1] < picks[2]
    assert set(make_benchmark(10).truth.uncertain) == picks[1]


def test_the_seed_fixes_the_problem_whatever_the_sample():
    small, large = make_benchmark(10, random_state=3), make_benchmark(500, random_state=3)
    assert small.truth.environments == large.truth.environments
    assert small.truth.worst_case("a1") == large.truth.worst_case("a1")
    assert_frame_equal(small.X, make_benchmark(10, random_state=3).X)
    assert not small.X.equals(make_benchmark(10, random_state=np.random.default_rng(4)).X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variant": "cubic"}, "variant must be one of"),
        ({"uncertain": ["x3"]}, "Did you mean 'X3'"),
        ({"uncertain": 11}, "from 0 to 10"),
        ({"uncertain": None}, "uncertain must be"),
        ({"amount": 2}, "amount must be a number from 0 to 1"),
        ({"n_samples": 9}, "n_samples must be a whole number, at least 10"),
        ({"n_environments": 0}, "n_environments"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        make_benchmark(**options)
