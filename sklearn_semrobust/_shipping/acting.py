"""The chances that an exported policy gives, for a table or for a single row."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from .._inputs.columns import MISSING
from .._inputs.encoding import context_features
from .._learning.rules import barred_in, draws_lots, mixed_choices, rules_in
from .._learning.trees import Questions, has_lots
from .._options.eligibility import allowed_rows
from .._state import Export, Floats, TreeNode
from .arithmetic import Runner
from .preparing import prepared_frame

NUMBERS = (int, float, np.integer, np.floating, np.bool_)
Row = Mapping[Hashable, object]


class Actor:
    def __init__(self, export: Export) -> None:
        self.export, self.schema = export, export.schema
        self.followed = export.followed and Actor(export.followed)
        variables = self.schema.variables
        self.indices = list(range(len(variables)))
        self.run = Runner(sum(it.width for it in variables), export.steps, export.values)
        self.by_level = [
            dict(zip(it.levels, it.features(np.arange(len(it.levels))).tolist(), strict=True))
            for it in variables
        ]
        self.gapless = {*self.schema.cost_columns, *self.schema.eligibility_columns}
        self.first_rows = np.cumsum([0, *(it.width for it in variables)]).tolist()

    @property
    def reads(self) -> list[Hashable]:
        if self.export.sources:
            return list(dict.fromkeys(it.column for it in self.export.sources))
        own = [variable.column for variable in self.schema.variables]
        return list(dict.fromkeys(own + (self.followed.reads if self.followed else [])))

    @property
    def draws_lots(self) -> bool:
        if self.export.rule is None:
            return self.export.tree is not None and has_lots(self.export.tree)
        return draws_lots(self.export.rule) or bool(self.followed and self.followed.draws_lots)

    def seen(self, rows: pd.DataFrame) -> pd.DataFrame:
        """What the policy reads, after any Pipeline's steps."""
        sources = self.export.sources
        return prepared_frame(sources, rows) if sources else rows[self.reads]

    def chances(self, rows: pd.DataFrame | Row) -> Floats:
        """As actions by rows."""
        export, schema = self.export, self.schema
        rows = self.seen(as_rows(rows)) if export.sources else rows
        own = None if isinstance(rows, pd.DataFrame) else self._plain_features(rows)
        if own is not None and export.tree is not None and not export.tree.fallback:
            return self._leaf(export.tree, own)
        if own is not None:
            features = np.array(own, dtype=float).reshape(-1, 1)
        else:
            allowed_rows(schema, frame := as_rows(rows))
            features = context_features(schema, frame, self.indices)
        if export.tree is not None:
            return Questions(schema, self.indices, features).choices(export.tree)
        assert export.rule is not None
        followed = self.followed.chances(rows) if self.followed else None
        rules = rules_in(export.rule)
        if followed is not None and all(it.stay == np.inf for it in rules) and not self.indices:
            return followed
        values = self.run(features).reshape(len(rules), schema.n_actions, features.shape[1])
        if schema.eligible:
            values[:, barred_in(schema, self.indices, features)] = -np.inf
        return mixed_choices(export.rule, values, followed)

    def _leaf(self, node: TreeNode, features: list[float]) -> Floats:
        """For one row, NumPy's overhead would be most of the time."""
        while node.yes is not None and node.no is not None:
            variable, at = self.schema.variables[node.variable], self.first_rows[node.variable]
            own = features[at : at + variable.width]
            if variable.discrete:
                yes = (own.index(1) + 1 if any(own) else 0) in node.levels
            else:
                yes = own[0] <= (node.threshold - variable.location) / variable.scale
            node = node.yes if yes else node.no
        assert node.chances is not None
        return node.chances[:, None].copy()

    def _plain_features(self, row: Row) -> list[float] | None:
        """None where the row is unusual, and may call for a warning or an error."""
        features: list[float] = []
        for index, variable in enumerate(self.schema.variables):
            if variable.column not in row or not isinstance(
                value := row[variable.column], Hashable
            ):
                return None
            gap = value is None or value is pd.NA or value != value
            if variable.gaps_of is not None:
                features.append(gap)
            elif gap and index in self.gapless:
                return None
            elif variable.discrete:
                if (own := self.by_level[index].get(MISSING if gap else value)) is None:
                    return None
                features += own
            elif gap or (isinstance(value, NUMBERS) and math.isfinite(value)):
                features.append(0.0 if gap else (float(value) - variable.location) / variable.scale)  # type: ignore[arg-type]
            else:
                return None
        flags = [
            1 if it is None else row[self.schema.variables[it].name] for it in self.schema.eligible
        ]
        return features if {*flags} in ({1}, {0, 1}, set()) else None


def as_rows(rows: pd.DataFrame | Row) -> pd.DataFrame:
    return rows if isinstance(rows, pd.DataFrame) else pd.DataFrame([rows], index=[0])
