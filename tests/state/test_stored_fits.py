"""Stored fits of every release open, and pickles name only classes whose paths are to stay."""

import gzip
import io
import json
import pickle

import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from stored_fits import STORE, from_table, logs_of, numbers_of, read_logs

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    baselines,
)

# The scikit-learn models inside a fit with `mechanisms` warn of their version.
pytestmark = [
    pytest.mark.filterwarnings(f"ignore:Trying to unpickle estimator {name}")
    for name in ("KernelRidge", "NearestNeighbors")
]

ESTIMATORS = {
    "_bounds.SEMBoundEstimator",
    "_evaluator.SEMRobustEvaluator",
    "_policy.SEMRobustPolicy",
    "_selector.ShiftSelector",
}


class Recorder(pickle.Unpickler):
    def __init__(self, fitted):
        super().__init__(io.BytesIO(pickle.dumps(fitted)))
        self.paths = set()

    def find_class(self, module, name):
        package, _, path = f"{module}.{name}".partition(".")
        if package == "sklearn_semrobust":
            self.paths.add(path)
        return super().find_class(module, name)


@pytest.mark.filterwarnings("ignore:The published non-negativity")
def test_fits_hold_only_estimators_and_plain_state():
    roles = {"action": "act", "environment": "site"}
    bounds = SEMBoundEstimator(CLINIC_EDGES, **roles, uncertain=ShiftSelector())
    estimators = [SEMRobustPolicy(bounds), SEMRobustEvaluator(bounds, method="two-stage")]
    estimators.append(SEMRobustPolicy(clone(bounds).set_params(uncertainty_set="ellipsoid")))
    recorder = Recorder([estimator.fit(*clinics()) for estimator in estimators])
    recorder.load()
    assert {path for path in recorder.paths if not path.startswith("_state.")} == ESTIMATORS


@pytest.fixture(params=sorted(STORE.glob("[0-9]*")), ids=lambda folder: folder.name)
def folder(request):
    return request.param


def stored(folder):
    fits = pickle.loads(gzip.decompress((folder / "fits.pkl.gz").read_bytes()))
    return fits, json.loads((folder / "numbers.json").read_text())


@pytest.mark.filterwarnings("ignore:The published non-negativity")
def test_released_fits_and_tables_give_the_numbers_that_they_gave(folder):
    (fits, numbers), (X, y) = stored(folder), read_logs(folder)
    fits["table"] = from_table(folder, X, y)
    assert fits.keys() == numbers.keys()
    for name, fit in fits.items():
        now = numbers_of(fit, *logs_of(name, X, y))
        for what, then in numbers[name].items():
            if what.startswith("forecast"):  # for which the model is fitted anew
                assert then[1] < now[what][0] < then[2], (name, what)
            else:
                assert now[what] == pytest.approx(then, abs=1e-5), (name, what)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The published non-negativity")
@pytest.mark.filterwarnings("ignore:The mechanism of .m. is not linear")  # where age has gaps
def test_released_fits_print_clone_and_refit(folder):
    X, y = read_logs(folder)
    for name, fit in stored(folder)[0].items():
        assert repr(fit) == repr(clone(fit))
        assert clone(fit).fit(*logs_of(name, X, y)).n_features_in_ == fit.n_features_in_


def test_released_bounds_keep_their_percentile_and_serve_a_new_evaluator(folder):
    (fits, numbers), (X, y) = stored(folder), read_logs(folder)
    assert fits["bounds"]._sem.percentile == 80
    evaluator = SEMRobustEvaluator(FrozenEstimator(fits["bounds"]), policy="b").fit(X, y)
    assert evaluator.worst_case_.value == pytest.approx(numbers["table"]["worst case"][0])


def test_a_released_evaluator_forecasts_as_a_new_one_does(folder):
    fits, logs = stored(folder)[0], read_logs(folder)
    for name in fits.keys() & {"evaluator", "ellipsoid evaluator", "target", "cluster"}:
        old, new = fits[name], clone(fits[name]).fit(*logs_of(name, *logs))
        assert old.forecast("b").interval() == pytest.approx(new.forecast("b").interval()), name
        pd.testing.assert_frame_equal(old.bounds_.effects_, new.bounds_.effects_)


def test_released_policies_can_be_shipped(folder):
    fits, logs = stored(folder)[0], read_logs(folder)
    policies = {name: fit for name, fit in fits.items() if isinstance(fit, SEMRobustPolicy)}
    assert policies
    for name, policy in policies.items():
        shipped, X = policy.compact(), logs_of(name, *logs)[0]
        assert shipped.predict_proba(X) == pytest.approx(policy.predict_proba(X))
        assert list(shipped.predict(X)) == list(policy.predict(X))


class OwnBounds(SEMBoundEstimator):
    def __init__(self, graph=None):
        super().__init__(graph)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (ShiftSelector, "alpha"),
        (SEMBoundEstimator, "pooling"),
        (SEMRobustPolicy, "time_limit"),
        (baselines.DROEvaluator, "risk"),
        (OwnBounds, "pooling"),
    ],
)
def test_a_parameter_that_a_pickle_lacks_takes_its_default(kind, name):
    old = kind("kept")
    delattr(old, name)
    assert vars(pickle.loads(pickle.dumps(old))) == vars(kind("kept"))
