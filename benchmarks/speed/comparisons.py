"""The rows of the table: each piece of work, and its peer."""

from collections.abc import Callable, Iterator

from sklearn.utils import Bunch

from ..harness import Run
from . import problems, work
from .measuring import Measurement, import_times, measure

KINDS = ("box", "ellipsoid")
Row = dict[str, str]


def timed(
    run: Run, prepare: Callable, data: Bunch, threads: int | None = 1, **arguments
) -> Measurement:
    return measure(prepare, data, repeat=not run.quick, threads=threads, **arguments)


def row(name: str, beside: str, ours: list[Measurement], peers: list[float]) -> Row:
    """The box's and the ellipsoid's times, over their peers' seconds."""
    pairs = zip(KINDS, ours, peers * len(ours), strict=False)
    ratios = {kind: f"{it.seconds / peer:.3g} ({it.seconds:.3g} s)" for kind, it, peer in pairs}
    return {"work": name, "beside": beside} | ratios


def learning(run: Run, name: str, data: Bunch, beside: str, peer: Callable) -> Row:
    """Short work takes turns with its peer, since a shared machine's speed drifts."""
    works = [(peer, {}), *((work.learn, {"kind": kind}) for kind in KINDS)]
    turns, rows = range(1 if run.quick or len(data.X) > 500_000 else 2), []
    for threads in (1, None):
        found = [[timed(run, it, data, threads, **own) for it, own in works] for _ in turns]
        theirs, *ours = (min(own, key=lambda it: it.seconds) for own in zip(*found, strict=True))
        rows.append(row(f"Learning, {len(data.X):,} {name}", beside, ours, [theirs.seconds]))
    return rows[0] | {f"{kind}, default threads": rows[1][kind] for kind in KINDS}


def voters(run: Run) -> Iterator[Row]:
    if run.has("voting"):
        data = run.load("voting", quick_rows=1000)
        yield learning(run, "voters", data, "`LogisticRegression`", work.logistic_regression)


def rows(run: Run) -> Iterator[Row]:
    for size in run.size([150_000, 1_000_000], [1000]):
        data = problems.independent_contexts(size, run.size(20, 2))
        yield learning(run, "rows, no edges", data, "Boosting", work.boosting)
    data = problems.sites(size, *run.size((20, 50, 5), (4, 3, 2)))
    yield learning(run, "rows, a graph", data, "Boosting", work.boosting)


def wide(run: Run) -> Iterator[Row]:
    count, limit = run.size(100, 6), run.size(15, 1)
    data = problems.sites(run.size(50_000, 1000), count)
    ours = [timed(run, work.limited, data, kind=kind, time_limit=limit) for kind in KINDS]
    name = f"Learning, {count} variables, after {ours[0].facts['bounds']:.0f} s for the bounds"
    yield row(name, f"`time_limit={limit}`", ours, [limit])


def grid(run: Run) -> Iterator[Row]:
    data = problems.independent_contexts(run.size(150_000, 1000), run.size(20, 2))
    many, one = (
        [timed(run, work.grid_search, data, kind=kind, percentiles=levels) for kind in KINDS]
        for levels in (range(5, 100, run.size(10, 50)), range(90, 91))
    )
    yield row("Searching ten percentiles", "One", many, [it.seconds for it in one])


def graphs(run: Run) -> Iterator[Row]:
    data = problems.sites(run.size(50_000, 1000), run.size(20, 6), 20, 3)
    inner = [edge for edge in data.graph if "y" not in edge]
    into_outcome = [edge for edge in data.graph[1:] if "y" in edge]
    cases = [
        ("The bounds of five graphs", work.fit_bounds, inner),
        ("A worst case, five graphs", work.answer, inner),
        ("The same, if the edges go into the outcome", work.answer, into_outcome),
        ("Learning, five graphs", work.learn, inner),
    ]
    for name, task, doubted in run.some(cases):
        each = {
            str(it): [edge for edge in data.graph if edge != it] for it in [None, *doubted[-4:]]
        }
        five, one = (
            [timed(run, task, Bunch(**data | {"graph": graph}), kind=kind) for kind in KINDS]
            for graph in (each, data.graph)
        )
        yield row(name, "One graph", five, [it.seconds for it in one])


def single(run: Run) -> Iterator[Row]:
    data = problems.sites(run.size(5000, 500), run.size(10, 3))
    ours, peer = (timed(run, work.single_rows, data, compact=it) for it in (True, False))
    yield row("200 single rows, compact policy", "The fitted policy", [ours], [peer.seconds])


def shift(run: Run) -> Iterator[Row]:
    if run.installed("dowhy"):
        data = problems.two_parents(run.size(2000, 200))
        ours, peer = timed(run, work.shift_test, data), timed(run, work.dowhy_test, data)
        yield row(f"Shift test, {len(data.X):,} rows", "DoWhy's", [ours], [peer.seconds])


def imports(run: Run) -> Iterator[Row]:
    ours, peer = import_times(["sklearn_semrobust", "sklearn.linear_model"], run.size(3, 1))
    yield row("Import", "`sklearn.linear_model`", [ours], [peer.seconds])


COMPARISONS = (voters, rows, wide, grid, graphs, single, shift, imports)
