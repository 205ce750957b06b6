"""The rows of the table: each piece of work, its peer and its target."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import isclose, isfinite

from sklearn.utils import Bunch

from ..harness import Run
from ..harness.data import ARMS
from . import problems, work
from .measuring import Measurement, import_times, measure

LARGEST_GAP = 0.02


@dataclass(frozen=True)
class Row:
    work: str
    ours: Measurement
    result: str
    target: str = ""
    met: bool | None = None
    beside: str = ""
    peer: Measurement | None = None


def timed(run: Run, prepare: Callable, data: Bunch, **arguments) -> Measurement:
    return measure(prepare, data, repeat=not run.quick, **arguments)


def trials(run: Run, *names: str) -> Iterator[tuple[str, Bunch]]:
    """The trials that are at hand. A quick run takes a sample of the first."""
    for name in run.some(filter(run.has, names)):
        yield name, run.load(name, quick_rows=1000)


def faster(name: str, ours: Measurement, beside: str, peer: Measurement, least: float) -> Row:
    ratio = peer.seconds / ours.seconds
    met = ours.finished and ratio >= least
    return Row(name, ours, f"{ratio:,.1f} times faster", f"at least {least}", met, beside, peer)


def slower(name: str, ours: Measurement, beside: str, peer: Measurement, most: float | None) -> Row:
    ratio = ours.seconds / peer.seconds
    target, met = (f"at most {most}", ours.finished and ratio <= most) if most else ("", None)
    return Row(name, ours, f"{ratio:,.2f} times the time", target, met, beside, peer)


def voters(run: Run) -> Iterator[Row]:
    for _, data in trials(run, "voting"):
        name = f"Selection, bounds and learning, {len(data.X):,} voters"
        ours, peer = timed(run, work.learn, data), timed(run, work.logistic_regression, data)
        yield slower(name, ours, "One-hot encoding and `LogisticRegression`", peer, 5)
        if run.installed("econml"):
            peer = timed(run, work.policy_tree, data, linear=True)
            yield slower("The same", ours, "`DRPolicyTree`, linear nuisance models", peer, None)
            if not run.quick:
                peer = timed(run, work.policy_tree, data, linear=False)
                yield faster("The same", ours, "Default `DRPolicyTree`, half of the rows", peer, 20)


def shift(run: Run) -> Iterator[Row]:
    if run.installed("dowhy"):
        data = problems.two_parents(run.size(2000, 200))
        ours, peer = timed(run, work.shift_test, data), timed(run, work.dowhy_test, data)
        name = f"Shift test, {len(data.X):,} rows, two parents"
        yield faster(name, ours, "DoWhy `kernel_based`", peer, 100)


def linear(run: Run) -> Iterator[Row]:
    size = run.size(1000, 50)
    data = problems.linear_box(size)
    ours, peer = timed(run, work.linear_worst_case, data), timed(run, work.row_wise_program, data)
    if not isclose(ours.facts["value"], peer.facts["value"], rel_tol=1e-6):
        raise RuntimeError(f"The two programs disagree: {ours.facts} and {peer.facts}.")
    name = f"Linear worst case, 10 variables, {size:,} rows"
    yield faster(name, ours, "The row-wise program, same solver and optimum", peer, 100)
    for rows in (10 * size, 100 * size):
        more = timed(run, work.linear_worst_case, problems.linear_box(rows))
        yield slower(f"The same, {rows:,} rows", more, f"{size:,} rows", ours, 2)


def sweep(run: Run) -> Iterator[Row]:
    levels = range(100, 0, -run.size(10, 50))
    for name, data in trials(run, "STAR", "voting"):
        settings = {"policy": ARMS[name], "percentiles": levels}
        ours = timed(run, work.sweep, data, **settings)
        peer = timed(run, work.separate_fits, data, **settings)
        name = f"Sweep of {len(levels)} percentiles, {name}, one arm"
        yield faster(name, ours, f"{len(levels)} separate fits", peer, 3)


def rows(run: Run) -> Iterator[Row]:
    size = run.size(100_000, 500)
    shape = (4, 3, 2) if run.quick else (20, 50, 5)
    peer = timed(run, work.learn, problems.sites(size, *shape))
    data = problems.sites(10 * size, *shape)
    ours = timed(run, work.learn, data)
    name = "Learning, {:,} rows, {} variables, {} environments, {} actions"
    yield slower(name.format(10 * size, *shape), ours, f"{size:,} rows", peer, 12)
    table = (data.X.memory_usage(deep=True).sum() + data.y.nbytes) / 1e6
    ratio, beside = ours.megabytes / table, f"The table, {table:,.0f} MB"
    yield Row("The same", ours, f"{ratio:.1f} times the memory", "under 5", ratio < 5, beside)


def wide(run: Run) -> Iterator[Row]:
    size, limit = run.size(50_000, 2000), run.size(15, 1)
    counts = {"variables": (100, 12), "actions": (80, 6), "environments": (500, 20)}
    for what, (full, quick) in counts.items():
        for binary in (False,) if run.quick else (False, True):
            count = run.size(full, quick)
            data = problems.sites(size, binary=binary, **{f"n_{what}": count})
            ours = timed(run, work.learn, data, time_limit=limit)
            result, met = "did not finish", False
            if ours.finished:
                value, bound = ours.facts["value"], ours.facts["bound"]
                stopped = any("time_limit" in message for message in ours.warnings)
                result = f"stopped at `time_limit={limit}`" if stopped else "finished"
                result += f": value {value:.3f}, bound {bound:.3f}"
                met = isfinite(bound) and bound <= value + 1e-9
            name = f"Learning, {count} {what}, {'binary' if binary else 'continuous'} reward"
            yield Row(name, ours, result, "a value and a finite bound", met)


def imports(run: Run) -> Iterator[Row]:
    ours, peer = import_times(["sklearn_semrobust", "sklearn.linear_model"], run.size(5, 1))
    yield slower("Import", ours, "`import sklearn.linear_model`", peer, 1.3)


def gaps(run: Run) -> Iterator[Row]:
    for name, data in trials(run, "STAR", "stroke", "voting"):
        ours = measure(work.constant_policies, data, repeat=False)
        found = ours.facts.get("gaps", {})
        result = ", ".join(f"{action} {gap:.4f}" for action, gap in found.items())
        met = ours.finished and max(found.values()) < LARGEST_GAP
        name = f"`value - lower_bound` over the reward's range, {name}, each arm"
        yield Row(name, ours, result, f"under {LARGEST_GAP}", met)


COMPARISONS = {
    each.__name__: each for each in (voters, shift, linear, sweep, rows, wide, imports, gaps)
}
