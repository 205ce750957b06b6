"""Heavy packages load only when they are used, and their absence is explained."""

import subprocess
import sys

import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator
from sklearn_semrobust.interop import complete_graph, to_gcm


@pytest.mark.slow
def test_importing_loads_no_heavy_package():
    code = (
        "import sys, sklearn_semrobust.interop as interop\n"
        "interop.bounds_from_models([{'y': {'x': 1}}])\n"
        "print(sorted({'dowhy', 'causallearn', 'gurobipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_missing_package_is_named_with_its_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "dowhy", None)
    monkeypatch.setitem(sys.modules, "causallearn", None)
    with pytest.raises(ImportError, match=r"to_gcm needs dowhy.*below 3\.14"):
        to_gcm(SEMBoundEstimator())
    with pytest.raises(ImportError, match="pip install causal-learn"):
        complete_graph(pd.DataFrame({"a": [1, 2, 3]}))
