"""The methods under comparison, fitted to one set of logs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, baselines

from . import econml_learners

KERNEL_RIDGE = make_pipeline(StandardScaler(), Nystroem(gamma=0.3, n_components=50), Ridge(1e-4))
CUBIC = make_pipeline(StandardScaler(), PolynomialFeatures(3), Ridge(1e-4))
# For the synthetic graph. A kernel at every step of its chain would take hours.
CURVES = {f"X{number}": CUBIC for number in range(2, 9)} | {"Y": KERNEL_RIDGE}
# The settings of the bounds, and the method that minimises over them.
CONFIGURATIONS = {
    "box": ({}, "joint"),
    "ellipsoid": ({"uncertainty_set": "ellipsoid"}, "joint"),
    "hull": ({"uncertainty_set": "hull"}, "joint"),
    "published": ({"center": "min", "pooling": None}, "two-stage"),
    "hull, nonlinear": ({"uncertainty_set": "hull", "mechanisms": CURVES}, "joint"),
}
BASELINES = {
    "KL DRO": (baselines.DROEvaluator, baselines.DROPolicy),
    "factored DRO": (baselines.FactoredDROEvaluator, baselines.FactoredDROPolicy),
    "lowest site": (baselines.WorstEnvironmentEvaluator, baselines.WorstEnvironmentPolicy),
    "non-robust": (baselines.NominalEvaluator, baselines.NominalPolicy),
}
OURS = ("box", "ellipsoid", "hull", "published")
LEARNERS = (*OURS, *BASELINES)
EVALUATORS = (*OURS, "meta-analysis", *BASELINES, "Taylor")
HULLS = ("box", "hull", "hull, nonlinear")
READ_GRAPH = (*OURS, "Taylor")
ORDER = (*EVALUATORS, *econml_learners.NAMES, "hull, nonlinear")


def attempt(compute: Callable[[], Any]) -> tuple[Any, str]:
    """A result and its status. A method that gives up is a finding, so the run goes on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = compute()
        except (ValueError, RuntimeError, TimeoutError) as error:
            return None, f"failed: {type(error).__name__}: {error}"
    late = any(w.category is ConvergenceWarning and "time_limit" in str(w.message) for w in caught)
    return result, "time limit" if late else "ok"


@dataclass
class Logs:
    """Training logs. An evaluator and its learner share one fit of the bounds."""

    X: pd.DataFrame
    y: pd.Series
    graph: Any
    roles: dict[str, str]
    uncertain: Any = "auto"
    time_limit: float = 5
    breakpoints: int = 4
    _bounds: dict[str, SEMBoundEstimator] = field(default_factory=dict, init=False)

    def shifted(self) -> list[str]:
        """The uncertain variables, which are tested once for all methods that need them."""
        return list(self.bounds("box").uncertain_)

    def bounds(self, method: str) -> SEMBoundEstimator:
        if method not in self._bounds:
            # Left to itself, the ellipsoid lets more vary than the test finds.
            uncertain = self.uncertain if method in ("box", "ellipsoid") else self.shifted()
            settings = CONFIGURATIONS[method][0] | self.roles
            bounds = SEMBoundEstimator(self.graph, uncertain=uncertain, **settings)
            self._bounds[method] = bounds.fit(self.X, self.y)
        return self._bounds[method]

    def evaluator(self, method: str) -> Any:
        if method == "Taylor":
            taylor = baselines.TaylorEvaluator(self.graph, uncertain=self.shifted(), **self.roles)
            return taylor.fit(self.X, self.y)
        if method == "meta-analysis":
            return baselines.MetaAnalysisEvaluator(self.graph, **self.roles).fit(self.X, self.y)
        return self._fit(method, SEMRobustEvaluator, 0)

    def learner(self, method: str) -> Any:
        if method in econml_learners.NAMES:
            return econml_learners.fit(method, self.X, self.y, self.graph, self.roles["action"])
        return self._fit(method, SEMRobustPolicy, 1)

    def _fit(self, method: str, ours: type, position: int) -> Any:
        if method in BASELINES:
            return BASELINES[method][position](self.graph, **self.roles).fit(self.X, self.y)
        settings = {"method": CONFIGURATIONS[method][1]}
        if settings["method"] == "two-stage":
            settings |= {"time_limit": self.time_limit, "breakpoints": self.breakpoints}
        return ours(FrozenEstimator(self.bounds(method)), **settings).fit(self.X, self.y)


def record(method: str, status: str, **measures: Any) -> dict[str, Any]:
    return {"method": method, "status": status, **measures}


def evaluate(
    logs: Logs, methods: tuple[str, ...], policies: dict[str, Any], targets: dict[str, dict]
) -> list[dict[str, Any]]:
    """Each method's worst case of each named policy, beside that policy's `targets`."""
    records = []
    for method in methods:
        evaluator, fit_status = attempt(partial(logs.evaluator, method))
        for name, policy in policies.items():
            if method == "Taylor" and policy is not None:
                continue
            if evaluator is None or policy is None:
                worst, status = getattr(evaluator, "worst_case_", None), fit_status
            else:
                worst, status = attempt(partial(evaluator.evaluate, policy))
            estimate = None if worst is None else worst.value
            records.append(record(method, status, policy=name, estimate=estimate, **targets[name]))
    return records


def learn(
    logs: Logs, methods: tuple[str, ...], judge: Callable[[Any], dict[str, Any]]
) -> list[dict[str, Any]]:
    """What `judge` measures of each method's learned policy."""
    records = []
    for method in methods:
        policy, status = attempt(partial(logs.learner, method))
        measures = {} if policy is None else judge(policy)
        records.append(record(method, status, policy="learned", **measures))
    return records
