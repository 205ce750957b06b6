"""A compact policy, its JSON and its SQL act as the fitted policy does."""

import copy
import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import known
from shipped_policies import AGE, ARMS, CASES, CONTEXTS, LOTS, NEW, fitted, learned, logs
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_semrobust import CompactPolicy, SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust._shipping import json_format

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range("2024-01-01", periods=4, freq="MS")
FORMS = {
    "ns": DAYS.as_unit("ns"),
    "s": DAYS.as_unit("s"),
    "date": DAYS.date,
    "text": DAYS.astype(str),
}
STORED = Path(__file__).parents[1] / "stored" / "policies"


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
        (lambda text: text.replace('"version": 1', '"version": 4'), "newer format version 4"),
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


@pytest.mark.parametrize(
    "labels", [["new", "old"], [b"new", b"old"], [1, 2], DAYS.date[:2]], ids=str
)
def test_lazy_predictions_go_to_parquet(labels, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    rng, arm = np.random.default_rng(0), np.arange(200) % 2
    X = pd.DataFrame({"age": rng.normal(size=200), "arm": [labels[it] for it in arm]})
    policy = SEMRobustPolicy(SEMBoundEstimator(action="arm")).fit(X, rng.normal(arm * X["age"]))
    table = dd.from_pandas(X[["age"]], 3)
    actions = {"own": policy.predict(table), "compact": policy.compact().predict(table)}
    table.assign(**actions).to_parquet(tmp_path)
    for name in actions:
        assert pd.read_parquet(tmp_path)[name].tolist() == policy.predict(X).tolist()


@pytest.mark.parametrize("fitted_as", FORMS)
def test_the_same_days_get_the_same_actions_in_any_type(fitted_as):
    day, arm = np.arange(400) // 2 % 4, np.arange(400) % 2
    X = pd.DataFrame({"day": FORMS[fitted_as][day], "arm": arm})
    y = np.random.default_rng(0).normal(arm * (-1) ** day, 0.1)
    policy = SEMRobustPolicy(SEMBoundEstimator(action="arm", categorical=["day"])).fit(X, y)
    for days in FORMS.values():
        assert policy.predict(pd.DataFrame({"day": days})).tolist() == [1, 0, 1, 0]
        assert [policy.compact().predict({"day": it}).item() for it in days] == [1, 0, 1, 0]
    for other in DAYS.tz_localize("UTC"), [b"a"], [1.5]:
        with pytest.raises(ValueError, match="Code it as it was in fit"):
            policy.predict(pd.DataFrame({"day": other}))
