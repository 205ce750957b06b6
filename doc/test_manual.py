"""The manual's code runs as written. It is slow, so it lies outside the default test paths."""

import runpy

import matplotlib.pyplot as plt
import pytest
from pages import ROOT, blocks, check_page

PAGES = [page for page in sorted((ROOT / "doc").rglob("*.md")) if blocks(page, "python")]


@pytest.fixture(autouse=True)
def without_windows(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    yield
    plt.close("all")


def study(name, capsys):
    results = runpy.run_path(str(ROOT / "examples" / f"plot_{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.splitlines()[-1].startswith("Decision:")
    return results


def test_the_prose_on_class_size_agrees_with_its_results(capsys):
    found = study("class_size", capsys)
    assert found["gain"].probability_below(0) > 0.3
    assert found["table"].attrs["verdict"] == "Not refuted"
    assert found["net"].max() > 2 * found["gain"].mean > 0


def test_the_prose_on_flights_agrees_with_its_results(capsys):
    found = study("flights", capsys)
    assert found["gain"]["lower"] > 0
    assert found["gain"]["confounding_to_erase"] > 3 * found["scale"]
    assert found["table"].attrs["verdict"] == "Not refuted"
    assert found["ahead"] > 0.75 * len(found["table"])


def test_the_prose_on_the_vaccine_agrees_with_its_results(capsys):
    found = study("vaccine", capsys)
    south, north = (it.probability_below(0) for it in found["gains"].values())
    assert north < 0.02 < 0.1 < south
    described, plain = found["tables"].values()
    assert described["crps"].mean() < plain["crps"].mean()
    assert described.attrs["verdict"] == "Not refuted"


def test_the_prose_on_vouchers_agrees_with_its_results(capsys):
    found = study("vouchers", capsys)
    large, _, (young, _, old) = found["rule"].predict_proba(found["ages"]).T
    assert young > 0.5 > old == 0 == large.max()
    assert found["gain"].interval()[0] > 0.1
    assert found["paid"].interval()[1] < 0.3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_in_the_manual_runs_and_prints_what_it_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_page(page, capsys)
