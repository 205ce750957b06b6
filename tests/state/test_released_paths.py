"""What released programs and pickles rely on, beside the public names."""

import pickle

import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy, WorstCaseInterval


def test_a_stored_interval_finds_its_class():
    assert pickle.loads(b"csklearn_semrobust._bootstrap\nWorstCaseInterval\n.") is WorstCaseInterval


def test_a_warning_points_at_the_callers_line():
    X = pd.DataFrame({"arm": ["a", "b"] * 20, "age": 1.0})
    with pytest.warns(UserWarning, match="constant|nothing is uncertain") as caught:
        SEMRobustPolicy(SEMBoundEstimator(action="arm")).fit(X, range(40))
    assert {it.filename for it in caught} == {__file__}
