"""The manual's code runs as written. It is slow, so it lies outside the default test paths."""

import runpy

import matplotlib.pyplot as plt
import pytest
from pages import ROOT, blocks, check_page

PAGES = [page for page in sorted((ROOT / "doc").rglob("*.md")) if blocks(page, "python")]
STAR_RECOMMENDATION = ROOT / "examples" / "plot_star_recommendation.py"


@pytest.fixture(autouse=True)
def without_windows(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    yield
    plt.close("all")


def test_the_prose_of_the_star_recommendation_agrees_with_its_results(capsys):
    example = runpy.run_path(str(STAR_RECOMMENDATION), run_name="__main__")
    assert "Recommendation:" in capsys.readouterr().out
    assert len(plt.get_fignums()) == 4
    assert set(example["selector"].shifted_) == {"birth", "ethnicity", "lunch", "score"}
    assert example["tree"].predict_proba(example["X"])[:, -1].mean() <= 0.3 + 1e-6

    worst = example["sweep"].table.pivot(index="percentile", columns="policy", values="worst_case")
    lift = worst.sub(worst["all regular"], axis=0)
    assert (lift.loc[50] < 2).all()
    assert lift["rule"][100] > lift["lottery"][100] > max(lift["rule"][100] / 2, 15)

    rule, lottery = example["gains"]["rule"], example["gains"]["lottery"]
    assert all(gain.value < -5 * gain.nominal for gain in (rule, lottery))
    assert all(1 < gain.nominal < 5 for gain in (rule, lottery))
    assert lottery.environments["score"] == 73
    assert lottery.attribution["score"] > 0.95 * lottery.attribution.sum()
    means = example["table"].query("school == 73").groupby("class")["score"].mean()
    assert means["small"] < means["regular"] - 50
    assert set(example["cautious"].predict(example["X"])) == {"regular"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_in_the_manual_runs_and_prints_what_it_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_page(page, capsys)
