"""Results must not depend on how the same logs are written down."""

import os
import subprocess
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drawn_problems import POLICIES, REFERENCES, SETS, Problem, problems, shuffled
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sklearn_semrobust import SEMRobustEvaluator
from sklearn_semrobust.metrics import policy_value

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FEWER = settings(max_examples=settings().max_examples // 4)
# In it, two terms of the propensity model explain exactly as much.
TIED_TERMS = Problem(
    {"c": "binary", "y": "count", "d": "count"},
    [("c", "y"), ("d", "y"), ("act", "y")],
    ["y", "d"],
    "abc",
    False,
    489,
)
# Each reverses an order.
LABELS = {"a": "z", "b": "y", "c": "x", "p": "w", "q": "v", "r": "u"}
LABELS |= {f"s{site}": f"t{9 - site}" for site in range(4)}
NAMES = {"c": "zc", "d": "ad", "m": "bm", "y": "aa", "act": "zz", "site": "place"}


@dataclass(frozen=True)
class Writing:
    """One way to write the logs. `X` has the first one's names and labels until `table`."""

    X: pd.DataFrame
    y: pd.Series
    weights: object = None
    names: dict = field(default_factory=dict)
    labels: dict = field(default_factory=dict)
    units: dict = field(default_factory=dict)

    def name(self, node):
        return self.names.get(node, node)

    @property
    def table(self):
        X = self.X.replace(self.labels)
        X = X.assign(**{name: (X[name] + 7) * it for name, it in self.units.items() if name != "y"})
        return X.rename(columns=self.names)

    def policy(self, policy):
        def rule(contexts):
            c = contexts[self.name("c")].replace({new: old for old, new in self.labels.items()})
            c = c / self.units["c"] - 7 if "c" in self.units else c
            return pd.Series(policy({"c": c})).replace(self.labels)

        if isinstance(policy, dict):
            return {self.labels.get(action, action): it for action, it in policy.items()}
        return rule if callable(policy) else self.labels.get(policy, policy)

    def results(self, problem, kind, policy, reference):
        """The figures that are computed, and those that are searched for or drawn."""
        X, unit = self.table, self.units.get("y", 1)
        y, weights = self.y * unit, {"sample_weight": self.weights}
        policy, reference = (self.policy(problem.policy(it)) for it in (policy, reference))
        evaluator = SEMRobustEvaluator(problem.bounds(kind, self.name), policy=self.policy("a"))
        worst = evaluator.fit(X, y, **weights).evaluate(policy, reference=reference)
        forecast = evaluator.forecast(policy, reference=reference)
        roles = {"action": self.name("act"), "environment": self.name("site")}
        roles["contexts"] = [self.name(it) for it in "cd" if it in problem.kinds]
        values = [
            policy_value(policy, X, y, reference=reference, method=method, **roles, **weights)
            for method in ("snipw", "dr")
        ]
        computed = [worst.nominal, *(f for it in values for f in (it.value, it.std_error))]
        drawn = [worst.value, *forecast.quantile([0.2, 0.5])]
        return np.array(computed) / unit, np.array(drawn) / unit, forecast.std / unit


def row_and_column_order(problem, X, y):
    return Writing(X, y), Writing(*shuffled(X, y, problem.seed))


def spelling(problem, X, y):
    return Writing(X, y), Writing(X, y, names=NAMES, labels=LABELS)


def units(problem, X, y):
    linear = [name for name, kind in problem.kinds.items() if kind == "linear"]
    return Writing(X, y), Writing(X, y, units=dict(zip(linear, [1e6, 1e-5, 3, 0.1], strict=False)))


def scale_of_weights(problem, X, y):
    plain = Writing(X, y, np.random.default_rng(0).uniform(0.5, 2, len(X)))
    return plain, replace(plain, weights=plain.weights * 1234.5)


def counts(problem, X, y):
    repeats = np.random.default_rng(0).integers(1, 8, len(X))
    rows = np.repeat(np.arange(len(X)), repeats)
    return Writing(X, y, repeats), Writing(X.iloc[rows], y.iloc[rows])


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [row_and_column_order, spelling, units, scale_of_weights, counts]
)
@FEWER
@example(TIED_TERMS, "hull", "b", "mixed")
@given(problems(), SETS, st.sampled_from(POLICIES), REFERENCES)
def test_results_do_not_depend_on(change, problem, kind, policy, reference):
    X, y = problem.logs(100)
    first, second = (it.results(problem, kind, policy, reference) for it in change(problem, X, y))
    assert first[0] == pytest.approx(second[0], abs=1e-5 * y.std())
    # Names order the coefficients, and so the draws and the starts of a search.
    noise = 0.15 * first[2] + 0.01 * y.std() if change is spelling else 0.03 * first[2]
    assert first[1] == pytest.approx(second[1], abs=noise + 1e-4 * y.std())


SCRIPT = """
from drawn_problems import Problem
from test_drawn_invariance import Writing
from sklearn_semrobust import SEMRobustPolicy
edges = [("c", "y"), ("d", "y"), ("c", "d"), ("act", "y")]
problem = Problem({"c": "labels", "d": "binary", "y": "linear"}, edges, ["c", "y"], "abc", True, 0)
X, y = problem.logs(100)
for kind in ["box", "hull", "ellipsoid"]:
    print([list(it) for it in Writing(X, y).results(problem, kind, "rule", "logging")[:2]])
policy = SEMRobustPolicy(problem.bounds("box"), capacity=dict.fromkeys("abc", 0.4)).fit(X, y)
print(policy.predict(X.set_axis(X.index.map("row {}".format))).tolist())
"""


@pytest.mark.slow
def test_results_do_not_depend_on_the_hash_seed():
    here = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": f"{here}{os.pathsep}{here.parent}"}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT],
            env=environment | {"PYTHONHASHSEED": seed, "OMP_NUM_THREADS": "1"},
            capture_output=True,
            check=True,
        ).stdout
        for seed in "12"
    )
    assert first == second and first.count(b"\n") == 4
