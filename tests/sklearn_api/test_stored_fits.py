"""A pickle names classes by their import paths, which must therefore never change."""

import io
import pickle

import pytest
from oracle import CLINIC_EDGES, clinics

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector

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
    recorder = Recorder([estimator.fit(*clinics()) for estimator in estimators])
    recorder.load()
    assert {path for path in recorder.paths if not path.startswith("_state.")} == ESTIMATORS
