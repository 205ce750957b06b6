"""Solving the row-wise program on a subsample, and adding the rows that break a range."""

import contextlib

import numpy as np

from ..._families import refuse_other_families
from ..._inputs.messages import listing
from ..._numerics.solvers import Settings, solve
from ..._numerics.solvers.program import Infeasible
from ..._state import FirstStage, Floats, UncertainSEM
from ..._value.layout import last_admitted
from .program import RowProgram
from .rows import RowModel

RANGE_TOLERANCE = 1e-4
ROWS_ADDED = 5
LINEAR_STEPS = 3
BISECTIONS = 12


def worst_logged_sem(
    sem: UncertainSEM, settings: Settings, subsample: int, n_breakpoints: int
) -> FirstStage:
    refuse_other_families(sem.schema, range(len(sem.fits)), "method='two-stage'")
    stage = Stage(RowModel(sem, n_breakpoints), subsample, settings)
    # Solvers are slow to find a first point among many SOS2 sets, so linear steps supply some.
    # If one fails, the whole program below will either succeed or say what is wrong.
    incumbents, anchor = [], stage.rows.layout.nominal
    with contextlib.suppress(RuntimeError):
        for _ in range(LINEAR_STEPS if stage.is_mixed_integer else 0):
            found, _ = stage.solve(anchor)
            if found is None:
                break
            incumbents.append(anchor := found)
    try:
        found, optimal = stage.solve(None)
    except Infeasible:
        # Holding some coefficients can leave no solution where the whole program has one.
        found, optimal = stage.retreat(), True
        if found is None:
            raise ValueError(stage.conflict()) from None
        found = min([found, *incumbents], key=stage.rank)
    if found is not None and optimal:
        return FirstStage(found, False, stage.floored(found))
    incumbents += [] if found is None else [found]
    if not incumbents:
        raise TimeoutError(
            "time_limit was reached before the solver found any SEM. Raise it, or lower "
            "`subsample` or `breakpoints`."
        )
    best = min(incumbents, key=stage.rank)
    return FirstStage(best, True, stage.floored(best))


class Stage:
    """The subsample, and the rows that were added to it."""

    def __init__(self, rows: RowModel, subsample: int, settings: Settings) -> None:
        self.rows, self.settings, self.weights = rows, settings, rows.subsample(subsample)
        self.watched = set(np.flatnonzero(self.weights).tolist())
        self.box = rows.layout.lower, rows.layout.upper
        self.last = rows.layout.nominal
        whole = RowProgram(rows, self.box, self.weights, (), ()).program
        self.is_mixed_integer = bool(whole.sos2) or any(whole.binary)

    def solve(self, anchor: Floats | None) -> tuple[Floats | None, bool]:
        """An SEM, and whether it is optimal and keeps the ranges in every row."""
        rows, schema = self.rows, self.rows.sem.schema
        self.box, model, pinned = (rows.layout.lower, rows.layout.upper), None, set[int]()
        while True:
            built = RowProgram(rows, self.box, self.weights, self.watched, rows.limits, anchor)
            found, optimal = _solve(built, self.settings)
            if found is not None:
                model = self.last = found
            if model is None or not optimal or not (broken := _broken_rows(rows, model)):
                return model, optimal
            if unseen := {row for worst in broken.values() for row in worst} - self.watched:
                self.watched |= unseen
                continue
            # These rows kept their range by slopes of their own, which one SEM cannot have. With
            # the variable's ancestors held, its parents are data, and all rows share its slopes.
            if (first := min(broken)) in pinned:
                raise Infeasible
            pinned.add(first)
            held = rows.layout.mask(schema.with_ancestors(list(schema.variables[first].parents)))
            self.box = np.where(held, model, self.box[0]), np.where(held, model, self.box[1])
            anchor = None if anchor is None else np.where(held, model, anchor)

    def retreat(self) -> Floats | None:
        """The SEM nearest to the last solution, toward the nominal one, that keeps the ranges."""

        def admits(model: Floats) -> bool:
            return not _broken_rows(self.rows, model)

        nominal = self.rows.layout.nominal
        return last_admitted(admits, nominal, self.last, BISECTIONS) if admits(nominal) else None

    def rank(self, model: Floats) -> tuple[bool, float]:
        """Sort SEMs that keep the ranges first, and then by the subsample's mean reward."""
        picked = np.flatnonzero(self.weights).tolist()
        values = self.rows.take(picked).spans(model, model, limited=False).values
        rewards = self.rows.gains @ values[self.rows.sem.schema.outcome][0]
        return bool(_broken_rows(self.rows, model)), float(self.weights[picked] @ rewards)

    def floored(self, model: Floats) -> tuple[int, ...]:
        rows = self.rows
        floors = {i: low for i, (low, _) in rows.limits.items() if i not in rows.sem.ranges}
        values = rows.spans(model, model, limited=False).values if floors else {}
        return tuple(i for i, low in floors.items() if (values[i][0] < low + RANGE_TOLERANCE).any())

    def conflict(self) -> str:
        """Drop each range in turn, and keep those without which the program becomes feasible."""
        rows, needed = self.rows, list(self.rows.limits)
        for index in rows.limits:
            others = [other for other in needed if other != index]
            try:
                built = RowProgram(rows, self.box, 0 * self.weights, self.watched, others)
                _solve(built, self.settings)
            except Infeasible:
                needed = others
        names = rows.sem.schema.names
        by_default = [names[index] for index in needed if index not in rows.sem.ranges]
        hint = f" By default, {listing(by_default)} may not fall below the lowest logged value."
        return (
            "The program is infeasible: no SEM was found within the bounds that keeps every row "
            f"inside the ranges of {listing(names[index] for index in needed)}."
            f"{hint if by_default else ''} Widen them in value_ranges, where (None, None) lifts "
            "a range. Rows are rebuilt from their residuals, so a range that the logs only just "
            "keep can be too tight; method='joint' binds only the means."
        )


def _solve(built: RowProgram, settings: Settings) -> tuple[Floats | None, bool]:
    if not built.program.cost:
        return built.read_back(np.empty(0)), True
    solution = solve(built.program, settings)
    return None if solution.point is None else built.read_back(solution.point), solution.optimal


def _broken_rows(rows: RowModel, model: Floats) -> dict[int, list[int]]:
    """For each variable that leaves its range, the rows in which it goes furthest."""
    if not rows.limits:
        return {}
    values, broken = rows.spans(model, model, limited=False).values, {}
    for index, (low, high) in rows.limits.items():
        excess = np.maximum(low - values[index][0][0], values[index][0][0] - high)
        worst = np.argsort(-excess, kind="stable")[:ROWS_ADDED]
        if excess[worst[0]] > RANGE_TOLERANCE:
            broken[index] = worst[excess[worst] > RANGE_TOLERANCE].tolist()
    return broken
