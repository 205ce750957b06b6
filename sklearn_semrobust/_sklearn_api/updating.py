"""`partial_fit`: adding rows at once, and fitting to all of them when an answer is next needed."""

import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import clone

from .._inputs.batches import arguments_of, batch_of, check_alike, joined, taken
from .._inputs.logs import FitArguments
from .._inputs.messages import held_warnings, listing
from .._inputs.roles import roles
from .._inputs.tables import is_partitioned
from .._state import Batch, History, Outline
from .logs import EVERY_ROLE, LogsEstimator

# A batch of this share of the rows is fitted at once, since such fits add up to about ten.
LARGE_BATCH = 0.1
# No batch that waits can change these.
LASTING = {"_columns", "_named", "n_features_in_", "feature_names_in_", "classes_", "actions_"}
SCIKIT_LEARNS = ("_metadata_request", "_skl")
_TURN = threading.RLock()


@dataclass(frozen=True, eq=False)
class Waiting:
    """The `batches` that the fitted `state` has not seen, and the `blank` that is to be fitted."""

    state: dict[str, Any]
    history: History
    batches: tuple[Batch, ...]
    blank: "UpdatingEstimator"


class UpdatingEstimator(LogsEstimator):
    """While batches wait, the fitted attributes are set aside, and asking for one fits them."""

    __metadata_request__partial_fit: ClassVar = EVERY_ROLE

    def partial_fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        action: Any = None,
        environment: Any = None,
        propensity: Any = None,
        cluster: Any = None,
        trials: Any = None,
        y_std: Any = None,
        time: Any = None,
        classes: Any = None,
    ) -> Self:
        """Add logged rounds, which are given as for `fit`. The result is that of one fit to all.

        They may bring new environments, actions and levels. A batch that is refused changes
        nothing. A reward may come late: a row that had NaN is replaced by one with the same index
        label and values. `classes`, which scikit-learn passes to classifiers, is not needed.

        A small batch that brings nothing new is only checked and kept. The next answer, or fitted
        attribute, then takes the time of one fit, and gives its warnings.

        Returns
        -------
        self
        """
        metadata = roles(action, environment, propensity, cluster, trials, y_std, time)
        if is_partitioned(X):
            raise TypeError("partial_fit takes no Dask DataFrame. Call fit with all the rows.")
        self._check_update(y, classes)
        if "n_features_in_" not in vars(self):
            blank = clone(self).fit(X, y, sample_weight, **metadata)
            return self._adopt(self._state_of(blank))
        waiting = vars(self).get("_waiting")
        history = waiting.history if waiting else self._history()
        if history is None:
            raise ValueError(
                "This fit does not hold its rows, since it came from a Dask DataFrame or an "
                "earlier release. Call fit with all the rows."
            )
        batch = batch_of(FitArguments(X, self._new_rows(X), y, sample_weight, metadata))
        check_alike(batch, history.rows)
        batches, blank = (*(waiting.batches if waiting else ()), batch), clone(self)
        if not self._can_wait(history, batch):
            return self._adopt(self._fitted(blank, history, batches))
        state = waiting.state if waiting else self._state_of(self)
        lasting = {name: it for name, it in state.items() if name in LASTING}
        return self._adopt(lasting | {"_waiting": Waiting(state, history, batches, blank)})

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if "_waiting" in vars(self) and name in vars(self)["_waiting"].state:
                self._catch_up()
            return object.__getattribute__(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        """Every answer asks this first."""
        self._catch_up()
        return any(name.endswith("_") and not name.startswith("__") for name in vars(self))

    def _catch_up(self) -> None:
        if "_waiting" not in vars(self):
            return
        with _TURN:
            if (waiting := vars(self).get("_waiting")) is None:
                return
            try:
                state = self._fitted(clone(waiting.blank), waiting.history, waiting.batches)
            except (ValueError, TypeError) as error:
                self._adopt(waiting.state)
                raise ValueError(
                    f"The last {len(waiting.batches)} batches of partial_fit could not be fitted, "
                    f"so the estimator is as it was before them. {error}"
                ) from error
            self._adopt(state)

    def _can_wait(self, history: History, batch: Batch) -> bool:
        """Whether it is small, and reads well and as nothing new beside a few earlier rows."""
        rows, known = history.rows, history.outline
        if known is None or history.exemplars is None or len(batch.X) >= LARGE_BATCH * len(rows.X):
            return False
        # What these few rows cannot settle, the whole fit accepts or refuses.
        with suppress(ValueError, TypeError), held_warnings():
            own = self._outline(arguments_of(joined([taken(rows, history.exemplars), batch])))
            return replace(own, attributes=own.attributes & known.attributes) == known
        return False

    def _fitted(self, blank: Self, history: History, batches: tuple[Batch, ...]) -> dict[str, Any]:
        rows = joined([history.rows, *batches])
        vectors = {name: it.set_axis(rows.X.index, axis=0) for name, it in rows.vectors.items()}
        state = self._state_of(blank.fit(rows.X, **vectors))
        if not self._named:  # the arrays' columns have been named meanwhile
            state = {name: it for name, it in state.items() if name != "feature_names_in_"}
        return state | {"_named": self._named}

    def _adopt(self, state: dict[str, Any]) -> Self:
        stale = self._state_of(self).keys() - state.keys()
        self.__dict__.update(state)
        for name in stale:
            del self.__dict__[name]
        return self

    @staticmethod
    def _state_of(estimator: "UpdatingEstimator") -> dict[str, Any]:
        """What a fit has set."""
        settings = estimator.get_params(deep=False)
        own = {name: it for name, it in vars(estimator).items() if name not in settings}
        return {name: it for name, it in own.items() if not name.startswith(SCIKIT_LEARNS)}

    def _check_update(self, y: Any, classes: Any) -> None:
        if classes is not None and len(others := np.setdiff1d(y, classes)):
            raise ValueError(
                f"y has the values {listing(others)}, which are not among `classes`. Leave those "
                "out: new labels are always accepted."
            )

    def _history(self) -> History | None:
        raise NotImplementedError

    def _outline(self, given: FitArguments) -> Outline:
        raise NotImplementedError
