"""What the estimators share in taking the action, environment and propensity."""

from typing import Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

EVERY_ROLE = {"action": True, "environment": True, "propensity": True}


class LogsEstimator(BaseEstimator):
    """An estimator of logged rounds, which asks for their roles under metadata routing."""

    __metadata_request__fit: ClassVar = EVERY_ROLE
    __metadata_request__score: ClassVar = EVERY_ROLE

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def roles(action: Any, environment: Any, propensity: Any) -> dict[str, Any]:
    return {"action": action, "environment": environment, "propensity": propensity}
