"""Off-policy values as a scikit-learn scorer."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api.types import is_list_like
from sklearn.utils.metadata_routing import MetadataRequest

from .._inputs.logs import FitArguments
from .._inputs.messages import check_number
from .._inputs.roles import ROLES, roles
from .._inputs.tables import as_frame
from .._off_policy.diagnostics import warn_if_lowest_is_noise, warn_of_poor_support
from .._off_policy.estimators import values_of
from ._method import Method
from ._problem import read_problem


def make_policy_scorer(
    aggregate: str | float = "mean",
    *,
    action: Hashable | None = None,
    environment: Hashable | None = None,
    propensity: Hashable | None = None,
    cluster: Hashable | None = None,
    trials: Hashable | None = None,
    y_std: Hashable | None = None,
    contexts: Sequence[Hashable] | None = None,
    costs: Any = None,
    method: str = "snipw",
    outcome_model: Any = None,
    propensity_model: Any = None,
    random_state: Any = 0,
) -> Callable[..., float]:
    """Make a scorer that sums up a policy's off-policy values in the held-out environments.

    Parameters
    ----------
    aggregate : {"mean", "worst"} or float, default="mean"
        The mean of the environments' values, the lowest, or a quantile from 0 to 1. Every
        environment counts once, whatever its size.
    action, environment, propensity, cluster, trials, y_std : column name, default=None
        For a `SEMRobustPolicy`, each defaults to that of its bounds. Under metadata routing the
        scorer also requests metadata of these names, and `sample_weight`.
    contexts, costs, method, outcome_model, propensity_model, random_state
        As in :func:`policy_value`.

    Returns
    -------
    scorer : callable
        A picklable ``scorer(policy, X, y, **metadata)``, for the `scoring` of a search or of
        `cross_validate`. Higher is better.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_semrobust.metrics import make_policy_scorer
    >>> X = pd.DataFrame({"arm": ["a", "b", "a", "b"], "site": [1, 1, 2, 2]})
    >>> make_policy_scorer("mean", action="arm", environment="site")("b", X, [0, 2, 1, 4])
    3.0
    """
    if not isinstance(aggregate, str):
        check_number("aggregate, as a quantile,", aggregate, 0, 1, closed=True)
    elif aggregate not in ("mean", "worst"):
        raise ValueError(
            f"aggregate must be 'mean', 'worst' or a quantile from 0 to 1; got {aggregate!r}."
        )
    names = roles(action, environment, propensity, cluster, trials, y_std)
    for role, name in names.items():
        if is_list_like(name):
            raise TypeError(
                f"A scorer's {role} takes a column's name, since values cannot follow the folds. "
                f"Pass them as the metadata {role}=..., with metadata routing enabled."
            )
    estimator = Method(method, outcome_model, propensity_model, random_state)
    return PolicyScorer(aggregate, names, contexts, estimator, costs)


@dataclass(frozen=True, eq=False)
class PolicyScorer:
    """What `make_policy_scorer` returns. Pickled searches name it by this module's path."""

    aggregate: str | float
    names: dict[str, Hashable]
    contexts: Any
    method: Method
    costs: Any = None

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        action: Any = None,
        environment: Any = None,
        propensity: Any = None,
        cluster: Any = None,
        trials: Any = None,
        y_std: Any = None,
        time: Any = None,
    ) -> float:
        given = FitArguments(
            X,
            as_frame(X),
            y,
            sample_weight,
            roles(action, environment, propensity, cluster, trials, y_std, time),
        )
        estimated = self.method.propensity_model is not None
        problem = read_problem(
            [estimator], given, self.names, self.contexts, self.costs, estimate_propensity=estimated
        )
        if self.aggregate != "mean" and not problem.labels.environments:
            raise ValueError(
                f"aggregate={self.aggregate!r} compares environments, and none were given. Name "
                "their column with environment=..., route them as metadata, or use 'mean'."
            )
        (weighting,), expected = self.method.weigh(problem)
        warn_of_poor_support(weighting, problem.labels)
        values = values_of(weighting, self.method.name, expected)[:-1]
        if self.aggregate == "mean":
            return float(values.mean())
        level = 0.0 if self.aggregate == "worst" else float(self.aggregate)
        if level == 0:
            warn_if_lowest_is_noise(values, weighting.effective_rows[:-1], problem.labels)
        return float(np.quantile(values, level))

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="make_policy_scorer")
        for name in (*ROLES, "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """With routing off, a multi-metric search asks this of each scorer, with no fallback."""
        return True

    def __repr__(self) -> str:
        method = self.method
        options = {
            **self.names,
            "contexts": self.contexts,
            "costs": self.costs,
            "method": None if method.name == "snipw" else method.name,
            "outcome_model": method.outcome_model,
            "propensity_model": method.propensity_model,
        }
        shown = "".join(f", {name}={it!r}" for name, it in options.items() if it is not None)
        return f"make_policy_scorer({self.aggregate!r}{shown})"
