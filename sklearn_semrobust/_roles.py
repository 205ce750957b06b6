"""What the estimators share: opening stored fits, and taking the roles of logged rounds."""

import inspect
from dataclasses import replace
from typing import Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from ._state import UncertainSEM

EVERY_ROLE = {"action": True, "environment": True, "propensity": True}


class StorableEstimator(BaseEstimator):
    """An estimator whose pickles still open once it has gained parameters."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {}
        # A user's subclass need not repeat the parameters that it leaves to our constructor.
        for owner in reversed(type(self).__mro__):
            if issubclass(owner, StorableEstimator) and "__init__" in vars(owner):
                for name, parameter in inspect.signature(owner.__init__).parameters.items():
                    if parameter.default is not parameter.empty:
                        defaults[name] = parameter.default
        state = defaults | state
        sem = state.get("_sem")
        if isinstance(sem, UncertainSEM) and "percentile" not in vars(sem):
            state["_sem"] = replace(sem, percentile=state["percentile"])
        super().__setstate__(state)


class LogsEstimator(StorableEstimator):
    """An estimator of logged rounds, which asks for their roles under metadata routing."""

    __metadata_request__fit: ClassVar = EVERY_ROLE
    __metadata_request__score: ClassVar = EVERY_ROLE

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def roles(action: Any, environment: Any, propensity: Any) -> dict[str, Any]:
    return {"action": action, "environment": environment, "propensity": propensity}
