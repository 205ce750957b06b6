"""With `memory`, another percentile needs no new fit, and changes no result."""

import os
import subprocess
import sys
from types import ModuleType

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, ShiftSelector
from sklearn_semrobust._mechanisms.partitions import sampling
from sklearn_semrobust._options.fingerprints import fingerprint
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


@pytest.mark.slow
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


def two_sites():
    """`y` follows `x`, whose mean differs between the sites."""
    rng, site = np.random.default_rng(0), np.arange(400) % 2
    X = pd.DataFrame({"site": site, "act": rng.choice(["a", "b"], 400)})
    X["x"] = rng.normal(2 * site)
    return X, X["x"] ** 2 + rng.normal(0, 0.1, 400)


@pytest.fixture
def run(monkeypatch):
    """Runs code in one module again and again, as a notebook or a reload does."""
    module = ModuleType("users_code")
    monkeypatch.setitem(sys.modules, module.__name__, module)

    def run(source):
        exec(source, vars(module))
        return module

    return run


def varying(selector, memory, graph=(("x", "y"),), logs=None, **parameters):
    roles = {"action": "act", "environment": "site", "uncertain": selector}
    estimator = SEMBoundEstimator(graph, **roles, memory=memory and str(memory), **parameters)
    return estimator.fit(*(logs or two_sites())).uncertain_


# Each defines a `test` whose p-value is PVALUE.
TESTS = {
    "function": "def test(*_): return PVALUE",
    "lambda": "test = lambda *_: PVALUE",
    "closure": "def make(p): return lambda *_: p\ntest = make(PVALUE)",
    "partial": "import functools\ndef f(p, *_): return p\ntest = functools.partial(f, PVALUE)",
    "default": "def test(*_, p=PVALUE): return p",
    "global": "P = [PVALUE]\ndef test(*_): return min(P[i] for i in [0])",
    "order": "P = {PVALUE: 0, 1 - PVALUE: 0}\ndef test(*_): return next(iter(P))",
    "helper": "def f(n): return f(n - 1) if n else PVALUE\ndef test(*_): return f(2)",
    "object": "class T:\n def __call__(self, *_): return PVALUE\ntest = T()",
    "method": "class T:\n def run(self, *_): return PVALUE\ntest = T().run",
    "base": "class B:\n p = property(lambda _: PVALUE)\n"
    "class T(B):\n def __call__(self, *_): return self.p\ntest = T()",
    "dataclass": "import dataclasses\n@dataclasses.dataclass\n"
    "class T:\n p: float\n def __call__(self, *_): return self.p\ntest = T(PVALUE)",
    "decorated": "import numpy as np\n@np.errstate(all='ignore')\ndef test(*_): return PVALUE",
    "module": "import types\nm = types.ModuleType('m')\nm.p = PVALUE\ndef test(*_): return m.p",
}
UNKEYED = {
    "cached": "import functools\n@functools.cache\ndef f(): return PVALUE\ntest = lambda *_: f()",
    "lock": "import threading\nlock = threading.Lock()\ndef test(*_):\n with lock: return PVALUE",
    "import": "P = PVALUE\ndef test(*_):\n from users_code import P\n return P",
    "file": "path.write_text('PVALUE')\ndef test(*_): return float(path.read_text())",
}
EXPECTED = {"1.0": [], "0.0": ["x", "y"]}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", TESTS | UNKEYED)
def test_an_edited_test_is_run_and_an_unchanged_one_is_not(form, run, fits, tmp_path):
    run("").path = tmp_path / "pvalue.txt"
    for pvalue in ["1.0", "0.0", "1.0"]:
        test = run((TESTS | UNKEYED)[form].replace("PVALUE", pvalue)).test
        assert varying(ShiftSelector(test=test), tmp_path) == EXPECTED[pvalue]
    assert len(fits) == (2 if form in TESTS else 3)


MODELS = {
    "class": """
from sklearn.base import BaseEstimator, RegressorMixin
class Power(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.line_ = np.polyfit(np.ravel(X) ** POWER, y, 1)
        return self
    def predict(self, X):
        return np.polyval(self.line_, np.ravel(X) ** POWER)
model = Power()""",
    "lambda": """
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
model = make_pipeline(FunctionTransformer(lambda X: X ** POWER), LinearRegression())""",
}


@pytest.mark.filterwarnings("ignore::UserWarning", "error:Unable to cache")
@pytest.mark.parametrize("form", MODELS)
def test_an_edited_mechanism_is_fitted_anew(form, run, fits, tmp_path):
    X, y = two_sites()
    for power in "1", "2", "2":
        model = run("import numpy as np" + MODELS[form].replace("POWER", power)).model
        settings = {"uncertainty_set": "hull", "mechanisms": model, "memory": str(tmp_path)}
        fit = SEMBoundEstimator(action="act", environment="site", uncertain=[], **settings)
        error = (fit.fit(X, y).predict(X) - X["x"] ** 2).abs().median()
        assert (error < 0.05) == (power == "2")
    # A fitted model that holds a lambda cannot be stored.
    assert len(fits) == (2 if form == "class" else 3)


def when_alone(variable, environment, *parents):
    """Finds a shift in a variable that has no parent."""
    return float(bool(parents))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_selectors_graph_is_keyed_by_its_edges(fits, tmp_path):
    X, y = two_sites()
    logs, file = (X.assign(z=y.to_numpy()[::-1]), y), tmp_path / "graph.dot"
    edges, drawn = [("x", "y"), ("z", "y")], nx.DiGraph()
    for cause, effect in ["xz", "zx"]:
        file.write_text(f"digraph {{ x -> y; z -> y; {cause} -> {effect} }}")
        drawn.clear()
        drawn.add_edges_from([*edges, (cause, effect)])
        for graph in (file, drawn):
            assert varying(ShiftSelector(graph, test=when_alone), tmp_path, edges, logs) == [cause]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_a_selector_inherits_is_in_the_key(tmp_path):
    # The bounds' graph leaves z out, so only the selector sees whether it is a category.
    X, y = two_sites()
    logs = X.assign(z=np.arange(len(X)) % 3), y

    def of_text(variable, environment, *parents):
        return float(not parents or "1" not in parents[0][:, 0].tolist())

    selector = ShiftSelector([("z", "y")], test=of_text)
    assert varying(selector, tmp_path, logs=logs) == []
    assert varying(selector, tmp_path, logs=logs, categorical=["z"]) == ["y"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_frame_that_changed_in_place_is_fitted_anew(tmp_path):
    X, y = two_sites()
    assert "x" in varying(ShiftSelector(), tmp_path, logs=(X, y))
    X["x"] -= X.groupby("site")["x"].transform("mean")
    assert "x" not in varying(ShiftSelector(), tmp_path, logs=(X, y))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_dask_frame_is_kept_unless_a_selector_may_read_more_of_it(fits, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 200)
    logs = [dd.from_pandas(it, 2) for it in two_sites()]
    for selector in [ShiftSelector(), ShiftSelector([("x", "y")])] * 2:
        assert "x" in varying(selector, tmp_path, logs=logs)
    assert len(fits) == 3


def test_a_librarys_version_is_in_the_key(monkeypatch):
    before = fingerprint(GroupKFold())
    monkeypatch.setattr("sklearn.__version__", "0.1")
    assert fingerprint(GroupKFold()) not in (before, None)


SCRIPT = """
import sys
from oracle import CLINIC_EDGES, clinics
from sklearn.linear_model import Ridge
from sklearn_semrobust import SEMBoundEstimator, ShiftSelector
from sklearn_semrobust._sets import fitting
from users_file import test

real = fitting.varying_variables
fitting.varying_variables = lambda *given: print("fitted", end=" ") or real(*given)
shared = {"action": "act", "environment": "site", "memory": sys.argv[1]}
for own in [
    {},
    {"uncertainty_set": "hull", "mechanisms": Ridge()},
    {"uncertain": ShiftSelector(test=test)},
]:
    fit = SEMBoundEstimator(CLINIC_EDGES, **shared, **own).fit(*clinics())
print(bool(fit.uncertain_))
"""


@pytest.mark.slow
def test_other_processes_find_the_fits_until_a_file_is_edited(tmp_path):
    said, path = [], os.pathsep.join([str(tmp_path), *sys.path])
    for seed, pvalue in enumerate([1.0, 1.0, 0.0]):
        source = f"def test(*_): return {pvalue} if 'a' in {{'a', 'b', 'c', 'd'}} else 0.5"
        (tmp_path / "users_file.py").write_text(source)
        command = [sys.executable, "-B", "-W", "ignore", "-c", SCRIPT, str(tmp_path / "cache")]
        variables = os.environ | {"PYTHONPATH": path, "PYTHONHASHSEED": str(seed)}
        said.append(subprocess.check_output(command, env=variables, text=True).strip())
    assert said == ["fitted fitted fitted False", "False", "fitted True"]
