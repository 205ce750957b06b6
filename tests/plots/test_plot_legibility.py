"""Labels neither collide nor leave the figure, by the renderer's own measurements."""

import importlib
import itertools
import pickle
import sys
from functools import partial

import hard_cases
import numpy as np
import pandas as pd
import pytest

plt = pytest.importorskip("matplotlib.pyplot", reason="needs the `plot` extra")
SMALL = {
    "graph": hard_cases.graph,
    "bounds": partial(hard_cases.bounds, 2),
    "percentile": partial(hard_cases.percentile, 4),
    "attribution": partial(hard_cases.attribution, 4),
    "forest": partial(hard_cases.forest, 4),
    "grouped forest": partial(hard_cases.grouped_forest, 8, 4),
    "timeline": hard_cases.timeline,
    "backtest": partial(hard_cases.backtest, 4),
    "pilot": hard_cases.pilot,
}
LARGE = {
    "bounds": hard_cases.bounds,
    "percentile": hard_cases.percentile,
    "attribution": hard_cases.attribution,
    "forest": hard_cases.forest,
    "backtest": hard_cases.backtest,
    "crowded forest": partial(hard_cases.forest, 500),
    "grouped forest": partial(hard_cases.grouped_forest, 30, 8),
    "crowded groups": partial(hard_cases.grouped_forest, 300, 12),
}


@pytest.fixture(autouse=True)
def without_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def drawn_texts(figure):
    """Each text that a draw puts on the page, with its box. Spare ticks are thus left out."""
    renderer, drawn, draw = figure.canvas.get_renderer(), {}, plt.Text.draw

    def record(text, used):
        draw(text, used)
        if text.get_visible() and text.get_text():
            drawn[text] = plt.Text.get_window_extent(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plt.Text, "draw", record)
        figure.canvas.draw()
    return drawn


def within(inner, outer):
    return (inner.min >= outer.min - 0.5).all() and (inner.max <= outer.max + 0.5).all()


def assert_legible(display, least_size=8):
    texts = drawn_texts(display.figure_)
    panels = getattr(display, "axes_", [])
    for text, box in texts.items():
        assert within(box, display.figure_.bbox), text
        assert text.get_fontsize() >= least_size, text
        assert not any(box.overlaps(panel.bbox) for panel in panels), text
    for (first, a), (second, b) in itertools.combinations(texts.items(), 2):
        assert not a.overlaps(b), (first, second)
    return texts


def assert_clear_graph(display):
    boxes = {name: node.get_window_extent() for name, node in display.nodes_.items()}
    for name, box in boxes.items():
        assert within(display.labels_[name].get_window_extent(), box), name
        assert within(box, display.ax_.bbox), name
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes.values(), 2))
    assert set(display.edges_) == set(display.graph.edges)
    corners = np.array([box.padded(-0.5).get_points() for box in boxes.values()])
    reach = 0.5 * min(box.height for box in boxes.values())
    for (cause, effect), edge in display.edges_.items():
        path = edge.get_path().transformed(edge.get_transform())
        [polyline] = path.to_polygons(closed_only=False)
        points = type(path)(polyline).interpolated(20).vertices
        assert (
            not ((points[:, None] > corners[:, 0]) & (points[:, None] < corners[:, 1])).all(2).any()
        )
        assert boxes[cause].padded(1).contains(*points[0])
        assert boxes[effect].padded(reach).contains(*points[-1])


@pytest.mark.parametrize("shape", ["random", "star", "chain", "dense"])
def test_edges_of_twenty_variables_keep_clear_of_the_nodes(shape):
    display = hard_cases.graph(shape).plot()
    assert_legible(display)
    assert_clear_graph(display)


def test_a_graph_keeps_its_labels_in_their_nodes_when_it_is_resized():
    display = pickle.loads(pickle.dumps(hard_cases.graph(seed=1).plot()))
    display.figure_.set_size_inches(display.figure_.get_size_inches() * [0.6, 1])
    display.figure_.set_dpi(200)
    assert_legible(display, least_size=5)
    assert_clear_graph(display)


@pytest.mark.parametrize("kind", LARGE)
def test_large_plots_are_legible(kind):
    assert_legible(LARGE[kind]().plot())


@pytest.mark.parametrize("kind", SMALL)
def test_labels_stay_whole_and_plain_under_tex_and_no_setting_changes(kind):
    with plt.rc_context({"text.usetex": True, "axes.formatter.use_mathtext": True}):
        before = dict(plt.rcParams)
        texts = assert_legible(SMALL[kind]().plot())
        assert dict(plt.rcParams) == before
    assert not any(text.get_usetex() for text in texts)
    assert not any(text.get_parse_math() for text in texts if "$" in text.get_text())
    page = ["".join(text.get_text().split()) for text in texts]
    for name in hard_cases.AWKWARD[:4]:
        assert any("".join(name.split()) in text for text in page), name


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALL)
def test_a_plot_stays_in_the_axes_that_it_is_given(kind):
    figure, (other, ax) = plt.subplots(
        1, 2, figsize=(14, 7), width_ratios=[1, 4], layout="constrained"
    )
    other.set_axis_off()
    display = SMALL[kind]()
    assert display.plot(ax) is display
    assert (display.ax_, display.figure_, plt.get_fignums()) == (ax, figure, [figure.number])
    assert not any(box.overlaps(other.bbox) for box in assert_legible(display, 5).values())


@pytest.mark.parametrize(
    "times",
    [
        range(1984, 2030, 2),
        1e9 + np.arange(6) / 4,
        pd.date_range("2026-01-20", periods=20),
        pd.date_range("2026-03-28", periods=50, freq="h", tz="Europe/London"),
        pd.bdate_range("2025-11-03", periods=400),
        pd.period_range("2024-01", periods=30, freq="M"),
    ],
    ids=["years", "large numbers", "days", "hours", "working days", "months"],
)
def test_times_are_legible_in_a_new_figure_and_in_narrow_axes(times):
    for ax in None, plt.subplots(figsize=(5, 5), layout="constrained")[1]:
        assert_legible(hard_cases.timeline(times).plot(ax))


def test_a_forest_in_small_axes_gives_up_names_before_legibility():
    ax = plt.subplots(figsize=(7.5, 3.3), layout="constrained")[1]
    texts = assert_legible(hard_cases.forest(79).plot(ax))
    assert "79 logged\nenvironments" in [it.get_text() for it in texts]


@pytest.mark.parametrize("kind", ["graph", "bounds", "attribution", "grouped forest"])
def test_cramped_axes_get_a_warning(kind):
    with pytest.warns(UserWarning, match=r"too small .* inches"):
        SMALL[kind]().plot(plt.subplots(figsize=(2, 1))[1])


@pytest.mark.parametrize("kind", SMALL)
def test_a_missing_matplotlib_is_explained(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        SMALL[kind]().plot()


def test_the_subpackage_imports_without_matplotlib(monkeypatch):
    monkeypatch.delattr("sklearn_semrobust.plots")
    for name in list(sys.modules):
        if name.startswith("sklearn_semrobust.plots"):
            monkeypatch.delitem(sys.modules, name)
        elif name.startswith("matplotlib"):
            monkeypatch.setitem(sys.modules, name, None)
    assert importlib.import_module("sklearn_semrobust.plots").GraphDisplay
    monkeypatch.undo()  # before the figures are closed
