"""The row-wise program, with an auxiliary variable for each uncertain slope on a computed value.

The first stage is a program with a copy of every equation for each row.

- Rows: ``subsample`` rows (100), stratified by action. Rows that break a range under the solution
  are added, without weight, until none is left.
- Intercept, noise: One variable each for the intercept and the noise scale, times the row's own
  residual. The noise's mean is part of the intercept.
- Slope on logged data: One variable for all rows.
- Slope on a computed value: An auxiliary variable for each row, between the value times either end
  of the interval. Where the value can lie on both sides of its centre, as with ``center="mean"``, a
  binary picks the side, which is much slower.
- Binary variable: Its probability stands for its value. The sigmoid is piecewise linear, through
  SOS2 weights.
- Categorical variable: One sigmoid for each level, of its log-odds against all other levels (linear
  about the nominal model), less a shift for each row that makes the levels sum to one.

Reading one SEM back. Auxiliary variables let a slope differ by row. The slope in ``mechanisms`` is
their mean, weighted by the size of each row's input, which keeps the variable's mean where the
inputs have one sign. If that SEM breaks a range in rows that the program already has, the
variable's ancestors are held, its slopes become one variable for all rows, and the program is
solved again. Should that leave no solution, the SEM is moved toward the nominal one until it keeps
the ranges.

The rules for users are in doc/api_methods.rst.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from ..._numerics.solvers.program import FEASIBILITY_TOLERANCE, Infeasible, Program
from ..._state import Floats
from .rows import RowModel
from .sigmoid import Sigmoid


@dataclass(frozen=True)
class Linear:
    """A constant plus multiples of the program's variables."""

    constant: float = 0.0
    terms: tuple[tuple[int, float], ...] = ()

    def at(self, point: Floats) -> float:
        return self.constant + sum(factor * point[variable] for variable, factor in self.terms)


def combine(parts: Iterable[tuple[float, Linear]], constant: float = 0.0) -> Linear:
    terms: dict[int, float] = defaultdict(float)
    for multiple, part in parts:
        constant += multiple * part.constant
        for variable, factor in part.terms:
            terms[variable] += multiple * factor
    return Linear(constant, tuple(item for item in terms.items() if item[1] != 0))


class RowProgram:
    """The mean reward of the rows with `weights`, keeping the `limited` variables within limits.

    `watched` rows have no weight, and only add their limits. Coefficients lie between the flat
    vectors of `box`. Given an `anchor` SEM, products and sigmoids are replaced by their tangents
    there, which leaves a linear program.
    """

    def __init__(
        self,
        model: RowModel,
        box: tuple[Floats, Floats],
        weights: Floats,
        watched: Collection[int],
        limited: Collection[int],
        anchor: Floats | None = None,
    ) -> None:
        rows = sorted({*np.flatnonzero(weights).tolist(), *watched})
        model, weights = model.take(rows), weights[rows]
        self.model, (self.lower, self.upper) = model, box
        self.program, self.anchor = Program(), anchor
        self.shared: dict[int, Linear] = {}
        self.products: dict[int, list[tuple[float, Linear, Linear]]] = defaultdict(list)
        self.curves: dict[tuple[int, Linear], Linear] = {}
        self.positions = model.layout.split(np.arange(len(self.lower)))
        reach = box if anchor is None else (anchor, anchor)
        self.spans = model.spans(*reach, limited=set(limited) == set(model.limits))
        for row in range(len(rows)):
            values = {i: [Linear(cell) for cell in data[:, row]] for i, data in model.data.items()}
            for index in model.computed:
                values[index] = self._value(index, row, weights[row], values)
            for index in limited:
                self._constrain(values[index][0], *(end[row] for end in model.limits[index]))
            reward = combine(zip(model.gains, values[model.sem.schema.outcome], strict=True))
            for variable, factor in reward.terms:
                self.program.cost[variable] += weights[row] * factor

    def read_back(self, point: Floats) -> Floats:
        """One SEM. A slope that differs by row is averaged, weighted by the size of its input."""
        model = self.model.layout.nominal.copy()
        for position, products in self.products.items():
            inputs = np.array([factor.at(point) for _, _, factor in products])
            outputs = np.array([result.at(point) for _, result, _ in products])
            weights = np.array([weight for weight, _, _ in products]) + 1e-12
            if (size := weights @ np.abs(inputs)) > 1e-12:
                model[position] = weights @ (outputs * np.sign(inputs)) / size
        for position, coefficient in self.shared.items():
            if position not in self.products:
                model[position] = coefficient.at(point)
        return np.clip(model, self.lower, self.upper)

    def _value(
        self, index: int, row: int, weight: float, values: dict[int, list[Linear]]
    ) -> list[Linear]:
        model = self.model
        variable = model.sem.schema.variables[index]
        features = [
            (value, low[row], high[row])
            for parent in variable.parents
            for value, low, high in zip(values[parent], *self.spans.values[parent], strict=True)
        ]
        predictors = []
        for positions in self.positions[index][model.actions[row] * variable.intervened]:
            parts = [(1.0, self._coefficient(positions[0]))]
            slopes = zip(positions[1:-1], model.sem.fits[index].center, features, strict=True)
            for position, center, (value, low, high) in slopes:
                centred = Linear(value.constant - center, value.terms)
                parts.append(self._product(position, centred, low - center, high - center, weight))
            if index in model.noise:
                parts.append((model.noise[index][row], self._coefficient(positions[-1])))
            predictors.append(combine(parts))
        if not variable.discrete:
            return predictors
        return self._probabilities(index, row, predictors)

    def _probabilities(self, index: int, row: int, inputs: list[Linear]) -> list[Linear]:
        if not any(predictor.terms for predictor in inputs):
            return [Linear(value) for value in self.spans.values[index][0][:, row]]
        several = index in self.model.contrasts
        if several:
            mixing, offset = (part[..., row] for part in self.model.contrasts[index])
            normaliser = self._variable(-np.inf, np.inf)
            inputs = [
                combine([*zip(factors, inputs, strict=True), (-1, normaliser)], constant)
                for factors, constant in zip(mixing, offset, strict=True)
            ]
        ends = zip(inputs, *(end[:, row] for end in self.spans.inputs[index]), strict=True)
        chances = []
        for log_odds, low, high in ends:
            if (index, log_odds) not in self.curves:  # rows often share a root's log-odds
                curve = self._curve(self.model.sigmoids[index], log_odds, low, high)
                self.curves[index, log_odds] = curve
            chances.append(self.curves[index, log_odds])
        if several:
            self._constrain(combine((1, chance) for chance in chances), 1, 1)
        return chances[several:]

    def _curve(self, sigmoid: Sigmoid, log_odds: Linear, low: float, high: float) -> Linear:
        """The sigmoid through SOS2 weights, on the breakpoints that the row can reach."""
        last = len(sigmoid.x) - 1
        start = int(np.clip(np.searchsorted(sigmoid.x, low, side="right") - 1, 0, last - 1))
        stop = int(np.clip(np.searchsorted(sigmoid.x, high), start + 1, last)) + 1
        x, y = sigmoid.x[start:stop], sigmoid.y[start:stop]
        if len(x) == 2:
            slope = (y[1] - y[0]) / (x[1] - x[0])
            return combine([(slope, log_odds)], y[0] - slope * x[0])
        weights = [self._variable(0, 1) for _ in x]
        self.program.sos2.append([weight.terms[0][0] for weight in weights])
        self._constrain(combine((1, weight) for weight in weights), 1, 1)
        self._constrain(combine([*zip(x, weights, strict=True), (-1, log_odds)]), 0, 0)
        return combine(zip(y, weights, strict=True))

    def _product(
        self, position: int, factor: Linear, low: float, high: float, weight: float
    ) -> tuple[float, Linear]:
        """A slope times `factor`, which lies between `low` and `high`, as a multiple of a term."""
        least, most = self.lower[position], self.upper[position]
        if least == most:
            return least, factor
        if not factor.terms:
            return factor.constant, self._coefficient(position)
        if self.anchor is not None:
            slope = self.anchor[position]
            return 1.0, combine([(low, self._coefficient(position)), (slope, factor)], -slope * low)
        positive, negative = (factor, Linear()) if low >= -1e-9 else (Linear(), factor)
        if low < -1e-9 and high > 0:
            # The paper's parents are never negative. Here a binary picks the row's sign.
            positive, negative = self._variable(0, high), self._variable(low, 0)
            sign = self._variable(0, 1, binary=True)
            self._constrain(combine([(1, positive), (1, negative), (-1, factor)]), 0, 0)
            self._constrain(combine([(1, positive), (-high, sign)]), -np.inf, 0)
            self._constrain(combine([(1, negative), (low, sign)]), low, np.inf)
        result = self._variable(-np.inf, np.inf)
        self._constrain(combine([(1, result), (-least, positive), (-most, negative)]), 0, np.inf)
        self._constrain(combine([(1, result), (-most, positive), (-least, negative)]), -np.inf, 0)
        self.products[position].append((weight, result, factor))
        return 1.0, result

    def _coefficient(self, position: int) -> Linear:
        if self.lower[position] == self.upper[position]:
            return Linear(self.lower[position])
        if position not in self.shared:
            self.shared[position] = self._variable(self.lower[position], self.upper[position])
        return self.shared[position]

    def _variable(self, low: float, high: float, *, binary: bool = False) -> Linear:
        return Linear(0.0, ((self.program.variable(low, high, binary=binary), 1.0),))

    def _constrain(self, value: Linear, low: float, high: float) -> None:
        if value.terms:
            self.program.constrain(list(value.terms), low - value.constant, high - value.constant)
        elif not low - FEASIBILITY_TOLERANCE <= value.constant <= high + FEASIBILITY_TOLERANCE:
            raise Infeasible("A value that no coefficient can change is out of its range.")
