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
    assert set(found["bounds"].uncertain_) == {"birth", "ethnicity", "lunchk", "score"}
    assert found["tree"].rules_.startswith("stark = by lot")
    worst = found["sweep"].table.query("percentile == 80").set_index("policy")
    assert 0 < worst["worst_case"]["rule"] - worst["worst_case"]["lottery"] < 8
    assert (worst["nominal"] - worst["worst_case"] > 24).all()
    rule, lottery = found["gains"].values()
    assert 0.5 < rule.mean - lottery.mean < 1.5
    assert 1.6 * lottery.std < rule.std < 2 * lottery.std
    assert lottery.quantile(0.1) > rule.quantile(0.1)


def test_the_prose_on_vouchers_agrees_with_its_results(capsys):
    found = study("vouchers", capsys)
    small, large = (it.probability_below(0) for it in found["gains"].values())
    assert small < 0.05 < 0.15 < large
    young, *_, old = found["rule"].predict_proba(found["ages"])[:, -1]
    assert young > 0.5 > old == 0
    none, lottery = found["leads"].values()
    assert none.interval()[0] > 0.1 > lottery.value > 0.02 > lottery.interval()[0]


def test_the_prose_on_the_hospital_agrees_with_its_results(capsys):
    found = study("hospital", capsys)
    new = found["evaluator"].forecast("indomethacin", reference="placebo")
    assert abs(found["here"].mean - new.mean) < found["here"].mean - (0.90 - 0.92 - 0.01)
    assert abs(found["peer"].mean - 0.01 - new.mean) < 0.01
    assert found["policy"].rules_.startswith("drug = 'indomethacin'")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_in_the_manual_runs_and_prints_what_it_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_page(page, capsys)
