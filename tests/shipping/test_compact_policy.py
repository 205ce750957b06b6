"""A compact policy, its JSON and its SQL act as the fitted policy does."""

import copy
import dataclasses
import functools
import json
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from oracle import known
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_semrobust import CompactPolicy, SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust._shipping import json_format, sql

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
AGE, WARD = 'âge "x"; --', "step_1"
ARMS = ["none", "o'pill'); DROP TABLE t; --", "手术"]
CONTEXTS = [(AGE, "y"), (WARD, "y"), ("smoker", "y"), ("arm", "y")]
MEDIATED = [
    *CONTEXTS,
    ("arm", "dose"),
    (AGE, "dose"),
    ("dose", "bleed"),
    ("bleed", "y"),
    ("dose", "y"),
]
COUNTED = [*CONTEXTS, ("arm", "visits"), (AGE, "visits"), ("visits", "y")]
STORED = Path(__file__).parents[1] / "stored" / "policies"


def logs(n=2400, seed=0):
    rng, site = np.random.default_rng(seed), np.arange(n) % 5
    age, ward = rng.normal(50 + site, 15), rng.choice(["it's", "north", "東"], n)
    smoker, arm = rng.random(n) < 0.4, rng.integers(3, size=n)
    dose, visits = rng.normal(arm * (age - 50) / 50), rng.poisson(np.exp(0.2 * arm - age / 100))
    bleed = 1 * (rng.logistic(size=n) < dose)
    gains = [0 * age, (age - 50) / 15 + smoker, 2 * (ward == "東") - 0.5]
    y = np.choose(arm, gains) + 0.2 * (site + dose - bleed + visits) + rng.normal(size=n)
    X = pd.DataFrame({AGE: age, WARD: ward, "smoker": smoker, "dose": dose, "bleed": bleed})
    X = X.assign(visits=visits, site=site, arm=np.array(ARMS)[arm], adult=age > 40)
    X = X.assign(fare=rng.uniform(0, 1, n), patient=[f"patient-{i}" for i in range(n)])
    X[AGE], X[WARD] = X[AGE].mask(rng.random(n) < 0.1), X[WARD].mask(rng.random(n) < 0.1)
    return X, y


def learned(edges=CONTEXTS, reward=np.asarray, bounds=(), rows=None, **parameters):
    X, y = logs()
    kept = slice(None) if rows is None else rows(X).to_numpy()
    bounds = SEMBoundEstimator(edges, action="arm", environment="site", **dict(bounds))
    return SEMRobustPolicy(bounds, **parameters).fit(X[kept], reward(y)[kept])


ELIGIBLE, STABLE = {"eligible": {ARMS[1]: "adult"}}, {"uncertain": ["y"]}
DOSE = {"dose": (None, 0.05)}
CASES = {
    "rule": learned,
    "constant": lambda: learned(bounds={"costs": {ARMS[0]: 99, ARMS[1]: 99}}),
    "tree": lambda: learned(max_depth=3),
    "costs": lambda: learned(bounds={"costs": {ARMS[1]: "fare", ARMS[2]: 0.2}}),
    "capacity": lambda: learned(CONTEXTS[1:], bounds=STABLE, capacity={ARMS[2]: 0.1}),
    "eligible": lambda: learned(bounds=ELIGIBLE | {"uncertain": []}, capacity={ARMS[2]: 0.1}),
    "tree with all": lambda: learned(bounds=ELIGIBLE, capacity={ARMS[2]: 0.1}, max_depth=2),
    "mixed reference": lambda: learned(reference={ARMS[0]: 0.7, ARMS[1]: 0.3}),
    "own reference": lambda: learned(reference=learned(max_depth=1)),
    "mediators": lambda: learned(MEDIATED, lambda y: y > 1, STABLE),
    "counts": lambda: learned(
        COUNTED,
        lambda y: (y > 0) * 1 + (y > 2),
        STABLE | {"families": {"visits": "poisson", "y": "multinomial"}},
    ),
    "count reward": lambda: learned(
        reward=lambda y: y.clip(0).round(), bounds={"families": {"y": "poisson"}}
    ),
    "features": lambda: learned(
        reward=lambda y: y > 1, bounds=STABLE, features=[AGE, WARD], capacity={ARMS[2]: 0.1}
    ),
    "guardrail": lambda: learned(MEDIATED, bounds=STABLE, guardrails=DOSE),
    "guardrail with all": lambda: learned(
        MEDIATED,
        bounds=ELIGIBLE | STABLE | {"costs": {ARMS[1]: "fare"}},
        features=[AGE, "smoker", "adult"],
        guardrails=DOSE,
        capacity={ARMS[2]: 0.1},
    ),
    "untried": lambda: learned(
        bounds={"uncertainty_set": "ellipsoid"},
        rows=lambda X: (X["arm"] != ARMS[1]) | (X[AGE] < 55),
    ),
}
NEW = logs(600, seed=1)[0]
NEW.loc[:5, WARD] = "unseen"
LOTS = np.random.default_rng(0).random(len(NEW))


@functools.cache
def fitted(name):
    policy = CASES[name]()
    if "reference" in name:  # so that it follows the reference on some rows only
        policy._rule, policy._tree = dataclasses.replace(fitted("rule")._rule, stay=0.3), None
        policy._followed = policy.reference
    return policy


@pytest.mark.parametrize("name", CASES)
def test_it_acts_as_the_fitted_policy_does(name):
    policy = fitted(name)
    text = policy.compact().to_json()
    for compact in (CompactPolicy.from_json(text), pickle.loads(pickle.dumps(policy.compact()))):
        np.testing.assert_allclose(compact.predict_proba(NEW), policy.predict_proba(NEW), atol=1e-9)
        assert np.array_equal(compact.predict(NEW), policy.predict(NEW))
        assert compact.to_json() == text and "patient-" not in text
    for row in NEW.head(60).to_dict("records"):
        read = {name: row[name] for name in compact.feature_names_in_}
        assert compact.predict(read) == policy.predict(pd.DataFrame([row]))


@pytest.mark.parametrize("longest", [0, sql.LONGEST_INLINE], ids=["named", "inline"])
@pytest.mark.parametrize("name", CASES)
def test_sqlite_and_duckdb_give_the_same_actions(name, longest, monkeypatch):
    monkeypatch.setattr(sql, "LONGEST_INLINE", longest)
    compact, table = fitted(name).compact(), NEW.assign(**{"a lot": LOTS, "at": NEW.index})
    query = f'SELECT {compact.to_sql("a lot")} FROM t ORDER BY "at"'
    with closing(sqlite3.connect(":memory:")) as lite, duckdb.connect() as duck:
        table.to_sql("t", lite)
        duck.register("t", table)
        for database in (lite, duck):
            actions = [action for (action,) in database.execute(query).fetchall()]
            assert actions == compact.predict(NEW, lots=LOTS).tolist()


def test_only_a_mixture_needs_the_second_format():
    versions = [json.loads(fitted(it).compact().to_json())["version"] for it in CASES]
    assert versions == [1 + ("guardrail" in it) for it in CASES]


def test_a_mixture_may_follow_its_reference():
    policy, reference = copy.copy(fitted("guardrail")), fitted("tree")
    first, *others = policy._mixture.rules
    rules = dataclasses.replace(first, stay=np.inf), *others
    policy._mixture, policy._followed = dataclasses.replace(policy._mixture, rules=rules), reference
    compact = CompactPolicy.from_json(policy.compact().to_json())
    np.testing.assert_allclose(compact.predict_proba(NEW), policy.predict_proba(NEW), atol=1e-9)
    assert not np.allclose(policy.predict_proba(NEW), fitted("guardrail").predict_proba(NEW))


def test_lots_need_their_column_and_keep_the_chances():
    compact = fitted("capacity").compact()
    with pytest.raises(ValueError, match="column of uniform numbers"):
        compact.to_sql()
    with pytest.raises(ValueError, match="lots must be uniform"):
        compact.predict(NEW, lots=LOTS + 1)
    row = NEW.iloc[[compact.predict_proba(NEW).max(axis=1).argmin()] * 1000]
    given = compact.predict(row, lots=np.arange(1000) / 1000)
    assert (given == ARMS[2]).mean() == pytest.approx(compact.predict_proba(row)[0, 2], abs=0.002)


def test_an_evaluator_takes_it_for_the_fitted_policy():
    policy = fitted("capacity")
    worst = SEMRobustEvaluator(policy.bounds, policy=policy.compact()).fit(*logs()).worst_case_
    assert worst.value == pytest.approx(policy.worst_case_.value)


def test_its_size_does_not_grow_with_the_rows():
    policy = SEMRobustPolicy(
        SEMBoundEstimator(CONTEXTS, action="arm", environment="site"), max_depth=1
    )
    few, many = (pickle.dumps(policy.fit(*logs(n)).compact()) for n in (1000, 20_000))
    assert len(many) < min(1.3 * len(few), 3000) and b"patient-" not in many


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"adult": None}, "'adult' must be True or False"),
        ({AGE: "old"}, "held numbers in fit"),
        ({AGE: np.inf}, "infinite"),
    ],
)
def test_a_faulty_row_is_refused(row, message):
    with pytest.raises(ValueError, match=message):
        fitted("eligible").compact().predict(NEW.iloc[9].to_dict() | row)


def test_what_cannot_be_written_out_is_named():
    policy = learned(
        bounds={"known_bounds": known(*(("y", arm, "intercept", -9, 9) for arm in ARMS))},
        reference=lambda rows: np.where(rows["smoker"], ARMS[1], ARMS[0]),
    )
    with pytest.raises(ValueError, match="reference, a function"):
        policy.compact()
    X, y = logs()
    X, curve = X.fillna({AGE: 50}), make_pipeline(SplineTransformer(), Ridge())
    bounds = SEMBoundEstimator(
        [(AGE, "y")], action="arm", environment="site", uncertainty_set="hull", mechanisms=curve
    )
    y = 3 * np.cos(X[AGE] / 8) * (X["arm"] == ARMS[1]) + 0.1 * y
    with pytest.raises(ValueError, match=r"models of 'y'.*cannot be written out"):
        SEMRobustPolicy(bounds).fit(X, y).compact()


def resealed(document):
    return json.dumps(document | {"sha256": json_format._digest(document["policy"])})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-20], "cut off"),
        (lambda text: "[" * 100_000, "cut off"),
        (lambda text: text.replace("north", "south"), "edited"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "newer format version 3"),
        (lambda text: "[]", "no exported policy"),
        (lambda text: resealed(json.loads(text.replace("DecisionRule", "os.system"))), "edited"),
        (lambda text: resealed(json.loads(text) | {"policy": 1}), "edited"),
    ],
)
def test_spoilt_json_is_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        CompactPolicy.from_json(spoil(fitted("rule").compact().to_json()))


def test_reformatted_json_still_opens():
    text = fitted("rule").compact().to_json()
    tidied = json.dumps(json.loads(text), indent=2, sort_keys=True, ensure_ascii=False)
    assert CompactPolicy.from_json(tidied.encode("utf-8-sig")).to_json() == text


@pytest.mark.parametrize("path", sorted(STORED.glob("*.json")), ids=lambda path: path.stem)
def test_stored_policies_give_the_actions_that_they_gave(path):
    rows, compact = pd.read_csv(STORED / "rows.csv"), CompactPolicy.from_json(path.read_bytes())
    assert compact.predict(rows).tolist() == rows[path.stem].tolist()
