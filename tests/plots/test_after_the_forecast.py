"""The plots of a backtest and of a pilot's value show their tables."""

import numpy as np
import pytest
from drawn_sites import ellipsoid, fitted, two_arms

from sklearn_semrobust.plots import BacktestDisplay, PilotDisplay

plt = pytest.importorskip("matplotlib.pyplot", reason="needs the `plot` extra")
X, Y, _ = two_arms(8, 100, seed=3)


@pytest.fixture(autouse=True)
def without_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_backtest_shows_each_site_and_the_share_inside():
    table = BacktestDisplay.from_estimator(ellipsoid(), X, Y, "b", reference="a", cv=2).table
    table["quantile"] = [0.01, 0.5, np.nan, 0.5, 0.5, 0.99, 0.5, 0.5]
    ax = BacktestDisplay(table).plot().ax_
    assert [it.get_y() for it in ax.patches] == pytest.approx(table["lower"].tolist())
    inside, outside = ax.lines[:2]
    assert inside.get_xdata().tolist() == [1, 3, 4, 6, 7]
    assert outside.get_ydata().tolist() == table["observed"][[0, 5]].tolist()
    title = ax.get_legend().get_title().get_text()
    assert title.startswith("5 of 7 inside (71%)")
    assert f"Not refuted (p = {table.attrs['p_value']:.2g})" in title
    assert ax.get_ylabel() == "Lead in mean reward"


def test_a_pilot_shows_its_gain_by_size_below_the_perfect_one():
    display = PilotDisplay.from_estimator(fitted(X, Y), ["a", "b"], [1000, 10, 100])
    curve, ceiling = display.ax_.lines
    assert curve.get_xdata().tolist() == [10, 100, 1000]
    assert curve.get_ydata().tolist() == display.table["gain"].sort_index().tolist()
    assert ceiling.get_ydata()[0] == display.table.attrs["perfect_gain"] < display.ax_.get_ylim()[1]


@pytest.mark.parametrize("kind", [BacktestDisplay, PilotDisplay])
def test_another_table_is_refused(kind):
    with pytest.raises(ValueError, match="lacks the columns"):
        kind(X).plot()
