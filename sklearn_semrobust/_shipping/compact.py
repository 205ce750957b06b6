"""The policy that is shipped."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._inputs.columns import as_numbers, label_array
from .._inputs.messages import check_option, listing
from .._inputs.tables import as_column, as_frame, has_names, is_partitioned
from .._learning.lots import draw_actions, lots_by_label, lots_of_row
from .._mechanisms.partitions.passes import lazily, no_labels
from .._options.fitted import GivesChances
from .._options.wrappers import steps_of
from .._state import Export, Floats
from .acting import Actor, Row, as_rows
from .dialects import DIALECTS
from .json_format import read_json, write_json
from .sql import write_sql


class CompactPolicy(GivesChances):
    """A learned policy's decision rule, without any logged row.

    Get one from `SEMRobustPolicy.compact`, `from_estimator` or `from_json`.

    Attributes
    ----------
    classes_ : ndarray
        The actions, sorted.
    feature_names_in_ : ndarray
        The columns that it reads.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
    >>> X = pd.DataFrame({"age": np.arange(1200) % 5 * 20, "arm": ["new", "old"] * 600})
    >>> X["site"] = np.arange(1200) // 200
    >>> y = (X["arm"] == "new") * (X["age"] - 50) + np.random.default_rng(0).normal(size=1200)
    >>> bounds = SEMBoundEstimator(action="arm", environment="site")
    >>> policy = SEMRobustPolicy(bounds, max_depth=1).fit(X, y).compact()
    >>> policy.predict({"age": 70}).tolist()
    ['new']
    """

    def __init__(self, export: Export) -> None:
        self._export, self._actor = export, Actor(export)
        self.classes_ = label_array(export.schema.actions)
        self.feature_names_in_ = np.fromiter(self._actor.reads, dtype=object)

    @classmethod
    def from_estimator(cls, estimator: Any) -> Self:
        """Export a fitted policy, search or Pipeline, so that it reads raw rows.

        Linear scalers, `SimpleImputer`, `MissingIndicator`, `OneHotEncoder`, `ColumnTransformer`
        and selectors of columns are folded in. Any other step that bears on the action is a
        `ValueError` that names it. None and NaN are both gaps.
        """
        from .pipelines import behind  # its transformers are slow to import

        if hasattr(estimator, "fit"):
            check_is_fitted(estimator)
        *steps, last = steps_of(estimator)
        policy = last.compact() if hasattr(last, "compact") else last
        if not isinstance(policy, CompactPolicy):
            raise TypeError(
                "from_estimator takes a SEMRobustPolicy, or a Pipeline or a refitted search that "
                f"ends in one; got a {type(last).__name__}."
            )
        return cls(behind(steps, export_in(policy)))

    def __reduce__(self) -> tuple[type, tuple[Export]]:
        return type(self), (self._export,)

    def __repr__(self) -> str:
        reads = listing(self.feature_names_in_) or "nothing"
        return (
            f"<CompactPolicy that gives {listing(self._export.schema.actions)} and reads {reads}>"
        )

    def predict(self, X: Any, *, lots: Any = None) -> np.ndarray:
        """Return the action for each row.

        Parameters
        ----------
        X : dict, list of dicts, data frame or array
            A dict is one row, and gives an array of one action.
        lots : float or array of shape (n_rows,), default=None
            Uniform numbers from 0 up to 1, for the rows that get their action by lot. By default
            they follow from the index, as for `SEMRobustPolicy.predict`.
        """
        if is_partitioned(X):
            return lazily(self.predict, X, {"lots": lots}, no_labels(self.classes_))
        rows, export = self._rows(X), self._export
        chances = self._actor.chances(rows).T
        given = None if lots is None else _read_lots(lots, len(chances))

        def drawn() -> Floats:
            scheme = export.seed, export.lots_in_blocks
            if given is not None:
                return given
            if isinstance(rows, pd.DataFrame) or export.sources:
                return lots_by_label(X, self._actor.seen(as_rows(rows)), *scheme)
            return lots_of_row([rows[name] for name in self.feature_names_in_], *scheme)

        return self.classes_[draw_actions(chances, drawn)]

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of taking each action, in the order of `classes_`."""
        if is_partitioned(X):
            return lazily(
                self.predict_proba, X, {}, pd.DataFrame(columns=self.classes_, dtype=float)
            )
        return self._actor.chances(self._rows(X)).T

    def to_json(self) -> str:
        """Return the policy as JSON text, which every later release reads."""
        return write_json(self._export)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read the text that `to_json` gave. Nothing in it is run.

        Text that was cut off or edited, or that comes from a newer format, is a `ValueError`.
        """
        return cls(read_json(text))

    def to_sql(self, lots: str | None = None, *, dialect: str | None = None) -> str:
        """Return one SQL expression for the action, as in ``SELECT <expression> FROM patients``.

        NULL and NaN are gaps. A row that `predict` would refuse gets NULL, or the engine's error.

        Parameters
        ----------
        lots : str, default=None
            A column of uniform numbers from 0 up to 1, which is needed if some rows get their
            action by lot. `predict` gives the same actions for the same `lots`.
        dialect : {"sqlite", "duckdb", "postgres", "mysql", "spark"}, default=None
            The engine. "mysql" serves MariaDB, and None both SQLite and DuckDB. Any other engine
            may read the text otherwise, and give other actions without an error.
        """
        check_option("dialect", dialect, tuple(DIALECTS))
        if lots is None and self._actor.draws_lots:
            raise ValueError(
                "This policy gives some rows their action by lot. Name a column of uniform numbers "
                "from 0 up to 1, as in to_sql('lot')."
            )
        return write_sql(self._actor, lots if self._actor.draws_lots else None, DIALECTS[dialect]())

    def _rows(self, X: Any) -> pd.DataFrame | Row:
        if isinstance(X, Mapping):
            return X
        if isinstance(X, list) and X and isinstance(X[0], Mapping):
            return pd.DataFrame(X, index=range(len(X)))
        frame, choices = as_frame(X), (self._export.columns, self.feature_names_in_)
        if has_names(X):
            return frame
        for columns in (it for it in choices if len(it) == frame.shape[1]):
            return frame.set_axis(pd.Index(columns, tupleize_cols=False), axis=1)
        raise ValueError(
            f"X has {frame.shape[1]} columns, but the policy reads {listing(choices[1])}. Pass a "
            "data frame or a dict to match them by name."
        )


def _read_lots(lots: Any, n_rows: int) -> Floats:
    if isinstance(lots, float) and n_rows == 1 and 0 <= lots < 1:
        return np.array([lots])
    numbers = as_numbers(as_column([lots] if np.isscalar(lots) else lots, "lots", n_rows))
    if numbers is None or not ((numbers >= 0) & (numbers < 1)).all():
        raise ValueError("lots must be uniform numbers from 0 up to, but not including, 1.")
    return numbers


def export_in(policy: CompactPolicy) -> Export:
    return policy.__reduce__()[1][0]
