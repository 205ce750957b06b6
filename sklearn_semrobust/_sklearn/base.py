"""What the estimators share: opening stored fits, cloning, and the roles of logged rounds."""

import inspect
from dataclasses import replace
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from .._state import UncertainSEM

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
    _policy_parameters: ClassVar[tuple[str, ...]] = ()

    def __sklearn_clone__(self) -> Self:
        """A fitted policy is a given, to be evaluated or improved on, so a clone keeps it."""
        copy = super().__sklearn_clone__()
        for name in self._policy_parameters:
            if hasattr(policy := getattr(self, name), "predict"):
                setattr(copy, name, policy)
        return copy

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def roles(action: Any, environment: Any, propensity: Any) -> dict[str, Any]:
    return {"action": action, "environment": environment, "propensity": propensity}
