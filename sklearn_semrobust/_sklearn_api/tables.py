"""An estimator of tables: the columns that it saw, and opening its stored fits."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._inputs.logs import FitArguments
from .._inputs.messages import warn
from .._inputs.tables import as_frame, has_names
from .._mechanisms.partitions.passes import lazily, no_labels
from .._state import UncertainSEM

Values = TypeVar("Values")


class TableEstimator(BaseEstimator):
    _columns: list[Hashable]
    _named: bool

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle still opens once its estimator has gained parameters."""
        defaults = {}
        # A user's subclass need not repeat the parameters that it leaves to our constructor.
        for owner in reversed(type(self).__mro__):
            if issubclass(owner, TableEstimator) and "__init__" in vars(owner):
                for name, parameter in inspect.signature(owner.__init__).parameters.items():
                    if parameter.default is not parameter.empty:
                        defaults[name] = parameter.default
        state = defaults | state
        sem = state.get("_sem")
        if isinstance(sem, UncertainSEM) and "percentile" not in vars(sem):
            state["_sem"] = replace(sem, percentile=state["percentile"])
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = True
        return tags

    def _parameters(self, kind: type[Values]) -> Values:
        """A frozen dataclass of the parameters that its fields name, for the inner layers."""
        names = inspect.signature(kind).parameters
        return kind(**{name: getattr(self, name) for name in names if hasattr(self, name)})

    def _record_features(self, given: FitArguments) -> None:
        """Set scikit-learn's fitted attributes. Its own helper refuses names of mixed types."""
        self._columns, self._named = list(given.frame.columns), has_names(given.X)
        self.n_features_in_ = len(self._columns)
        if self._named and all(isinstance(name, str) for name in self._columns):
            self.feature_names_in_ = np.asarray(self._columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _lazily(
        self,
        predict: Callable[..., np.ndarray],
        X: object,
        action: object = None,
        columns: Sequence[Hashable] | None = None,
        labels: np.ndarray | None = None,
    ) -> Any:
        """A Dask Series of predictions, or a Dask DataFrame if they have `columns`."""
        check_is_fitted(self)
        empty = pd.Series(dtype=float) if labels is None else no_labels(labels)
        empty = empty if columns is None else pd.DataFrame(columns=columns, dtype=float)
        return lazily(predict, X, {"action": action}, empty)

    def _like_fit(self, X: object) -> pd.DataFrame:
        check_is_fitted(self)
        return self._new_rows(X)

    def _new_rows(self, X: object) -> pd.DataFrame:
        """As a frame. An array must have the columns seen in `fit`, in their order."""
        frame, columns, name = as_frame(X), self._columns, type(self).__name__
        if has_names(X) and (
            self._named or frame.columns.empty or frame.columns.isin(columns).any()
        ):
            return frame
        if frame.shape[1] != len(columns):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {name} is expecting {len(columns)} features "
                "as input. Pass a data frame to match columns by name."
            )
        if self._named != has_names(X):
            warn(
                f"{name} was fitted {'with' if self._named else 'without'} feature names, unlike "
                "this X, so its columns are matched by position."
            )
        return frame.set_axis(columns, axis=1)
