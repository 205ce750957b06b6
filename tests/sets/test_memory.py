"""With `memory`, another percentile needs no new fit, and changes no result."""

import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._sets import fitting


@pytest.fixture
def fits(monkeypatch):
    calls, real = [], fitting.varying_variables
    monkeypatch.setattr(
        fitting, "varying_variables", lambda *given: calls.append(1) or real(*given)
    )
    return calls


def bounds(**parameters):
    return SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site", **parameters)


@pytest.mark.parametrize("kind", ["box", "hull", "ellipsoid"])
def test_a_search_fits_each_fold_once(kind, fits, tmp_path):
    X, y = clinics(10)

    def scores(memory):
        evaluator = SEMRobustEvaluator(bounds(uncertainty_set=kind, memory=memory), policy="b")
        search = GridSearchCV(
            evaluator, {"bounds__percentile": [0, 50, 90]}, cv=GroupKFold(2), refit=False
        )
        return search.fit(X, y, groups=X["site"]).cv_results_["mean_test_score"]

    remembered = scores(str(tmp_path))
    assert len(fits) == 2
    assert remembered == pytest.approx(scores(None))


def test_other_rows_or_settings_are_fitted_anew_and_warnings_repeat(fits, tmp_path):
    (X, y), memory = clinics(), str(tmp_path)
    for rewards, settings in [
        (y, {}),
        (y[::-1].to_numpy(), {}),
        (y, {"pooling": None}),
        (y, {"uncertain": "all"}),
    ]:
        kept, fresh = (bounds(memory=it, **settings).fit(X, rewards) for it in (memory, None))
        pd.testing.assert_frame_equal(kept.bounds_, fresh.bounds_)
    assert len(fits) == 8
    for _ in range(2):
        with pytest.warns(UserWarning, match="constant: 'age'"):
            bounds(memory=memory).fit(X.assign(age=1.0), y)
