"""The readable policy."""

import itertools
import re
import textwrap

import numpy as np
import pandas as pd
import pytest
from oracle import clinics
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

ROLES = {"action": "act", "environment": "site"}


def patients(seed, n_rows=6000):
    """The best action is a for non-smokers to 60 and b above; c for smokers to 45 and b above."""
    rng, site = np.random.default_rng(seed), np.arange(n_rows) % 4
    X = pd.DataFrame({"age": rng.uniform(20, 90, n_rows), "smoker": rng.random(n_rows) < 0.4})
    X = X.assign(weight=rng.normal(70, 9, n_rows), act=rng.choice([*"abc"], n_rows), site=site)
    smoker, age = X["smoker"].to_numpy(), X["age"].to_numpy()
    gains = {"a": (60 - age) / 10 - 9 * smoker, "b": 0, "c": (45 - age) / 10 - 9 * ~smoker}
    y = site + sum((X["act"] == action) * gain for action, gain in gains.items())
    best = np.where(smoker, np.where(age <= 45, "c", "b"), np.where(age <= 60, "a", "b"))
    return X, y + rng.normal(size=n_rows), best


def tree(depth, kind="box", **settings):
    bounds = SEMBoundEstimator(**ROLES, uncertainty_set=kind, **settings)
    return SEMRobustPolicy(bounds, max_depth=depth)


def follow(rules, rows):
    """Do as the printed rules say."""
    code = compile(textwrap.dedent(rules.partition("\n\n")[0]), "rules", "exec")
    for row in rows.to_dict("records"):
        exec(code, {}, row)
        yield row["act"]


@pytest.mark.parametrize("kind", ["box", "hull"])
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_rule_is_recovered_and_printed_as_it_acts(kind, seed):
    X, y, _ = patients(seed)
    policy = tree(2, kind).fit(X, y)
    asked = re.findall(r"if (\w+) (?:==|<=) (\S+):", policy.rules_)
    assert [name for name, _ in asked] == ["smoker", "age", "age"]
    assert sorted(float(cut) for _, cut in asked[1:]) == pytest.approx([45, 60], abs=1.5)
    new, _, best = patients(9)
    chosen = policy.predict(new[["age", "smoker"]])
    assert (chosen == best).mean() > 0.98
    assert list(follow(policy.rules_, new)) == chosen.tolist()
    assert np.array_equal(policy.classes_[policy.predict_value(new).argmax(axis=1)], chosen)


def test_a_tree_reports_its_own_worst_case_beside_the_unrestricted_one():
    X, y, _ = patients(0)
    stump, free = tree(1).fit(X, y), tree(None).fit(X, y)
    own = SEMRobustEvaluator(stump.bounds, policy=stump).fit(X, y).worst_case_.value
    assert stump.worst_case_.value == pytest.approx(own)
    assert stump.unrestricted_worst_case_.value == free.worst_case_.value > own + 0.1
    assert f"{own:.4g} (unrestricted policy: {free.worst_case_.value:.4g})" in stump.rules_
    assert not hasattr(stump.set_params(max_depth=None).fit(X, y), "rules_")


@pytest.mark.parametrize("seed", range(4))
def test_no_tree_of_the_same_depth_has_a_better_worst_case(seed):
    rng = np.random.default_rng(seed)
    cells = np.array(list(itertools.product((0, 1), repeat=3)))
    slopes = rng.normal(size=4) + 0.7 * rng.normal(size=(3, 4))
    effects = slopes @ np.column_stack([np.full(8, 0.3), cells - 0.5]).T
    site, cell, act = np.indices((3, 8, 2, 5)).reshape(4, -1)[:3]
    X = pd.DataFrame(cells[cell], columns=[*"uvw"]).assign(act=act, site=site)
    policy = tree(2, "hull", uncertain=["y"]).fit(X, act * effects[site, cell])
    best = -np.inf
    for root, left, right in itertools.product(cells.T, repeat=3):
        leaf = np.where(root, 2 + right, left)
        for actions in itertools.product((0, 1), repeat=4):
            best = max(best, (effects @ np.take(actions, leaf)).min() / 8)
    assert policy.worst_case_.value == pytest.approx(best, abs=0.005)


@pytest.mark.parametrize("n_levels", [4, 12])
def test_levels_that_favour_one_action_share_a_branch(n_levels):
    rng, n_rows = np.random.default_rng(0), 6000
    level, act = rng.integers(n_levels, size=n_rows), rng.choice(["a", "b"], n_rows)
    X = pd.DataFrame({"town": [f"t{k}" for k in level], "act": act, "site": np.arange(n_rows) % 2})
    policy = tree(1).fit(X, X["site"] + (act == "b") * np.where(level % 2, 1, -1))
    assert np.array_equal(policy.predict(X) == "b", level % 2)
    assert list(follow(policy.rules_, X)) == policy.predict(X).tolist()
    with pytest.warns(UserWarning, match="not seen in fit"):
        unseen = policy.predict(new := pd.DataFrame({"town": ["elsewhere"]}))
    assert list(follow(policy.rules_, new)) == unseen.tolist()


def test_a_tree_asks_nothing_that_does_not_pay():
    X, _, _ = patients(0)
    y = X["site"] + 5 * (X["act"] == "c") + np.random.default_rng(0).normal(size=len(X))
    assert tree(4).fit(X, y).rules_.startswith("act = 'c'\n\n")


@pytest.mark.parametrize("depth", [0, 1.5, True, "2"])
def test_a_depth_that_is_no_count_is_refused(depth):
    with pytest.raises(ValueError, match="max_depth must be a whole number"):
        tree(depth).fit(*patients(0, 100)[:2])


def test_the_unrestricted_figure_has_its_own_warning_if_time_ran_out():
    with pytest.warns(ConvergenceWarning) as caught:
        tree(1, uncertain="all").set_params(time_limit=1e-9).fit(*patients(0, 2000)[:2])
    assert any("For the unrestricted policy" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("depth", [None, 1])
def test_a_policy_that_reads_nothing_of_an_array_can_be_evaluated(depth):
    rng, site = np.random.default_rng(0), np.arange(600) % 2
    X, roles = rng.normal(size=(600, 1)), {"action": rng.integers(2, size=600), "environment": site}
    y = site + 5 * roles["action"] + rng.normal(size=600)
    policy = SEMRobustPolicy(max_depth=depth).fit(X, y, **roles)
    worst = SEMRobustEvaluator(policy=policy).fit(X, y, **roles).worst_case_
    assert worst.value == pytest.approx(policy.worst_case_.value)


def test_rules_show_a_large_reward_in_full():
    X, y = clinics()
    bounds = SEMBoundEstimator([("age", "y")], action="act", environment="site")
    tree = SEMRobustPolicy(bounds, max_depth=1).fit(X, y + 100_000)
    printed = tree.rules_.partition("Worst case: ")[2].split()[0]
    assert float(printed) == pytest.approx(tree.worst_case_.value, abs=0.01) and "e" not in printed


def noise(seed, n_rows=1200):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=[*"uvw"])
    X["w"] = X["w"].where(rng.random(n_rows) < 0.9)
    X = X.assign(act=rng.integers(2, size=n_rows), site=rng.integers(4, size=n_rows))
    return X, rng.normal(size=n_rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["box", "ellipsoid"])
def test_on_pure_noise_a_tree_seldom_asks(kind):
    asks = [tree(2, kind).fit(*noise(seed)).rules_.startswith("if") for seed in range(10)]
    assert np.mean(asks) <= 0.1


@pytest.mark.parametrize("kind", ["box", "hull", "ellipsoid"])
def test_a_clear_question_stays_and_is_set_beside_the_best_action(kind):
    X, y = noise(0, 3000)
    y = y + X["act"] * (0.2 + X["u"])
    policy = tree(3, kind).fit(X, y)
    assert re.findall(r"if (\w+)", policy.rules_) == ["u"]
    line = policy.rules_.splitlines()[-1]
    shown = re.fullmatch(r"Gain over 1 for all, forecast: (\S+) \(90% from (\S+) to (\S+)\)", line)
    mean, lower, upper = map(float, shown.groups())
    assert lower < norm.pdf(0.2) - 0.2 * norm.cdf(-0.2) < upper < mean + 0.15
    forecast = SEMRobustEvaluator(policy.bounds).fit(X, y).forecast(policy, reference=1)
    assert (lower, upper) == pytest.approx(forecast.interval(), abs=0.005)


def test_without_a_forecast_the_gain_is_that_in_the_logs():
    X, y = noise(0, 3000)
    policy = tree(1, pooling=None).fit(X, y + X["act"] * (0.2 + X["u"]))
    assert "Gain over 1 for all, in the logs: 0.3" in policy.rules_


@pytest.mark.slow
def test_scarce_places_go_by_lot_if_no_context_clearly_says_who_gains():
    X, y = noise(0, 3000)
    policy = tree(2, "ellipsoid").set_params(capacity={1: 0.3}).fit(X, y + X["act"])
    assert policy.rules_.startswith("act = by lot")
    assert policy.predict_proba(X)[:, 1] == pytest.approx(0.3, abs=0.002)
