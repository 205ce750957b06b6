"""The actions' costs as a linear function of the contexts' features."""

import copy

import numpy as np

from .._families.intervals import Interval
from .._state import Floats, Ints, Schema
from .layout import feature_rows, relevant_contexts, stacked


class CostModel:
    """In the outcome's coded units. `slopes` belong to the features in `rows`."""

    def __init__(self, schema: Schema) -> None:
        self.rows = stacked(feature_rows(schema, relevant_contexts(schema)), schema.cost_columns)
        self.fixed = np.zeros((schema.n_actions, 1))
        self.slopes = np.zeros((schema.n_actions, len(self.rows)))
        columns = feature_rows(schema, schema.cost_columns)
        for action, cost in enumerate(schema.costs):
            self.fixed[action] = cost.amount
            if cost.column is not None:
                variable = schema.variables[cost.column]
                ends = variable.location, variable.location + variable.scale
                first, *others = map(float, variable.levels or ends)
                self.fixed[action] += first
                self.slopes[action, columns[cost.column]] = np.subtract(others, first)
        self.fixed /= schema.variables[schema.outcome].scale
        self.slopes /= schema.variables[schema.outcome].scale

    def of(self, features: Floats, actions: Ints) -> Floats:
        """Costs that broadcast to actions by rows."""
        if not len(self.rows):
            return self.fixed[actions]
        return self.fixed[actions] + self.slopes[actions] @ features[self.rows]

    def less(self, bias: Floats) -> "CostModel":
        """With `bias` taken off: actions by a constant and the relevant contexts' features."""
        result = copy.copy(self)
        result.rows, result.slopes = np.arange(bias.shape[1] - 1), -bias[:, 1:]
        result.slopes[:, self.rows] += self.slopes
        result.fixed = self.fixed - bias[:, :1]
        return result

    def ranges(self, features: Interval, actions: Ints) -> Interval:
        least, most = features
        middle = self.of((least + most) / 2, actions)
        reach = np.abs(self.slopes[actions]) @ (most - least)[self.rows] / 2
        return middle - reach, middle + reach
