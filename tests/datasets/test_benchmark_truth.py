"""The benchmark's ground truth, against its own rows, brute force and closed forms."""

import pickle
from itertools import product

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier

from sklearn_semrobust.datasets import make_benchmark

VARIANTS = ["linear", "noisy", "binary", "nonlinear", "sine"]
CONTEXTS = ["X0", "X1", "X2"]
ACTIONS = np.array(["a0", "a1", "a2"])


def split_policy(frame):
    return np.where(frame["X0"] > frame["X1"], "a0", "a2")


def grid(truth, n_steps):
    """Every environment on a grid over the uncertain parameters."""
    axes = [np.unique(np.linspace(low, high, n_steps)) for low, _, high in truth.ranges.to_numpy()]
    names = list(truth.ranges.index)
    return [dict(zip(names, point, strict=True)) for point in product(*axes)]


@pytest.mark.parametrize("variant", VARIANTS)
def test_value_is_the_mean_of_the_generated_rewards(variant):
    data = make_benchmark(
        60_000, variant=variant, uncertain="all", n_environments=1, n_unlabelled=1, random_state=1
    )
    earned = data.rewards["a0"].where(split_policy(data.X) == "a0", data.rewards["a2"])
    for policy, rewards in [(split_policy, earned), (None, data.rewards.mean(axis=1))]:
        for number, rows in rewards.groupby(data.X["environment"]):
            value = data.truth.value(policy, data.truth.environments[number])
            assert value == pytest.approx(rows.mean(), abs=4 * rows.sem())


@pytest.mark.parametrize("cut", [-1.3, 0.1, 0.7])
def test_value_of_a_threshold_matches_its_closed_form(cut):
    data = make_benchmark(100, uncertain=0)
    environment = data.truth.environments[0]
    low, high = data.truth._integrator.equations.scales["X0"]
    mean, sd = (environment["X0:mean"] - low) / (high - low), environment["X0:sd"] / (high - low)
    plain = np.array([data.truth.value(action, environment) for action in ("a0", "a2")])
    # Rewards are linear in X0, which is normal and independent of the other contexts.
    gain = data.rewards["a0"] - data.rewards["a2"]
    slope = LinearRegression().fit(data.X[["X0", "X1"]], gain).coef_[0]
    expected = plain @ [norm.sf(cut), norm.cdf(cut)] + slope * sd * norm.pdf(cut)
    value = data.truth.value(lambda f: np.where(f["X0"] > mean + cut * sd, "a0", "a2"), environment)
    assert value == pytest.approx(expected, abs=2e-4)


def test_every_form_of_policy():
    data = make_benchmark(300)
    contexts, environment = data.X[CONTEXTS], data.truth.environments[0]

    def value(policy):
        return data.truth.value(policy, environment)

    constants = np.array([value(action) for action in ACTIONS])
    assert value(None) == pytest.approx(constants.mean())
    assert value({"a2": 0.75, "a0": 0.25}) == pytest.approx(constants @ [0.25, 0, 0.75])
    assert value(lambda f: np.tile([0.1, 0.2, 0.7], (len(f), 1))) == pytest.approx(
        constants @ [0.1, 0.2, 0.7]
    )
    labels = np.where(contexts["X0"] > 0.5, "a0", "a2")
    for features in (contexts, contexts[["X2", "X0"]], contexts.to_numpy()):
        stump = DecisionTreeClassifier(max_depth=1, random_state=0).fit(features, labels)
        cut = stump.tree_.threshold[0]
        assert value(stump) == pytest.approx(
            value(lambda f, cut=cut: np.where(f["X0"] > cut, "a0", "a2"))
        )


@pytest.mark.parametrize(
    ("variant", "uncertain"),
    [
        ("linear", ["X3", "X4", "X5", "X8"]),
        ("linear", ["X0", "X6", "X7", "X3"]),
        ("noisy", ["X4", "Y"]),
    ],
)
def test_linear_worst_case_is_the_lowest_corner(variant, uncertain):
    truth = make_benchmark(10, variant=variant, uncertain=uncertain, random_state=2).truth
    lowest = min(truth.value("a2", corner) for corner in grid(truth, 2))
    assert truth.worst_case("a2") == pytest.approx(lowest, abs=1e-12)


@pytest.mark.parametrize(
    ("variant", "uncertain", "n_steps"),
    [
        ("linear", ["X2", "X8"], 9),
        ("binary", ["X0", "X3"], 5),
        ("nonlinear", ["X2", "X4"], 9),
        ("sine", ["X8"], 150),
    ],
)
def test_the_search_matches_a_grid(variant, uncertain, n_steps):
    truth = make_benchmark(10, variant=variant, uncertain=uncertain).truth
    lowest = min(truth.value(split_policy, point) for point in grid(truth, n_steps))
    assert lowest - 1e-3 <= truth.worst_case(split_policy) <= lowest + 1e-6


def test_the_worst_case_falls_with_the_amount_and_bounds_sampled_environments():
    truths = [make_benchmark(10, uncertain="all", amount=a).truth for a in (0, 0.3, 1)]
    worst = [truth.worst_case("a1") for truth in truths]
    assert worst[0] == pytest.approx(truths[0].value("a1", truths[0].environments[0]))
    assert worst[0] > worst[1] > worst[2]
    assert worst[1] < min(truths[1].value("a1", e) for e in truths[1].sample_environments(100, 0))


@pytest.mark.parametrize("variant", ["linear", "nonlinear", "sine"])
def test_without_shift_the_best_policy_takes_each_rows_best_action(variant):
    data = make_benchmark(100_000, variant=variant, uncertain=0)
    best = data.rewards.max(axis=1)
    assert data.truth.best_worst_case() == pytest.approx(best.mean(), abs=4 * best.sem())


def test_best_worst_case_matches_a_search_over_thresholds():
    # With its slopes uncertain, X5 is pushed up or down by picking lines in the order of slope.
    data = make_benchmark(500, uncertain="X5")
    cuts = np.quantile(data.X[CONTEXTS].mean(axis=1), np.linspace(0.02, 0.98, 11))

    def policy(low, high, order):
        return lambda f: order[np.searchsorted([low, high], f.to_numpy().mean(axis=1))]

    best = max(
        data.truth.worst_case(policy(low, high, order))
        for low, high, order in product(cuts, cuts, (ACTIONS, ACTIONS[::-1]))
        if low <= high
    )
    assert best - 1e-4 <= data.truth.best_worst_case() <= best + 2e-3


def test_best_worst_case_is_no_better_than_a_policy_that_knows_the_environment():
    data = make_benchmark(10, variant="binary", uncertain=["X4", "X8"], amount=0.5)
    truth = pickle.loads(pickle.dumps(data.truth))

    def clairvoyant(environment):
        def value(cell, action):
            def policy(frame):
                return np.where(frame.to_numpy() @ [1, 2, 4] == cell, action, "a0")

            return truth.value(policy, environment)

        best = sum(max(value(cell, action) for action in ACTIONS) for cell in range(8))
        return best - 7 * truth.value("a0", environment)

    floor = max(truth.worst_case(action) for action in truth.actions)
    assert floor <= truth.best_worst_case() <= min(map(clairvoyant, grid(truth, 2))) + 1e-9


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("a3", "chose 'a3'"),
        (1, "policy must be"),
        ({"a0": 0.5}, "add up to 1"),
        (lambda f: np.zeros(len(f), int), "chose 0. Choose among 'a0'"),
        (lambda f: np.ones((len(f), 2)) / 2, "returned shape"),
    ],
)
def test_bad_policies_are_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        make_benchmark(10).truth.worst_case(policy)


def test_an_environment_number_is_refused():
    with pytest.raises(ValueError, match="an item of `environments`"):
        make_benchmark(10).truth.value("a0", 0)
