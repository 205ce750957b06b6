"""Reading the coefficients of fitted gcm models. Importing this module imports DoWhy."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dowhy import gcm
from dowhy.gcm.causal_models import CAUSAL_MECHANISM, PARENTS_DURING_FIT
from dowhy.gcm.ml.regression import InvertibleIdentityFunction, LinearRegressionWithFixedParameter
from dowhy.gcm.util.general import auto_apply_encoders, is_categorical
from dowhy.graph import get_ordered_predecessors
from scipy.stats import rv_discrete
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, RobustScaler, StandardScaler

from .._families.terms import INTERCEPT, NOISE_SCALE, level_term
from .._inputs.messages import listing, suggestion
from .._state import Floats
from ._written import Equations

SCALERS = StandardScaler | RobustScaler | MaxAbsScaler
WITH_LINK = PoissonRegressor | GammaRegressor | TweedieRegressor
REMEDY = (
    "Give it AdditiveNoiseModel(create_linear_regressor()), or, for labels, "
    "ClassifierFCM(create_logistic_regression_classifier()); or leave it out through `variables`."
)


def read_gcm_models(
    models: dict[str, Any], action: Hashable | None, wanted: Any, taken: set[Hashable]
) -> list[Equations]:
    """A level whose term is `taken` by a written model is not made the reference."""
    seen: dict[Hashable, list[list[Any]]] = {}
    for where, model in models.items():
        _check_fitted(model, where)
        for node in model.graph:
            if values := _values(model.causal_mechanism(node)):
                seen.setdefault(node, []).append(values)
    if action is not None and not any(action in model.graph for model in models.values()):
        nodes = {node: None for model in models.values() for node in model.graph}
        raise ValueError(f"No gcm model has the action {action!r}. {suggestion(action, nodes)}")
    levels = {}
    for node, groups in seen.items():
        union = sorted({value for group in groups for value in group}, key=_sort_key)
        # The estimators take two numbers as two levels.
        if node != action and (_is_label(union[0]) or len(union) == 2):
            if len(union) > 2:
                reference = max(
                    union,
                    key=lambda v: (sum(v in g for g in groups), level_term(node, v) not in taken),
                )
                union.sort(key=lambda value: value != reference)
            levels[node] = union
    sems = []
    for where, model in models.items():
        reader, sem = Reader(model, where, action, levels), {}
        for node in model.graph:
            if node != action and (wanted is None or node in wanted):
                sem.update(reader.equations(node))
        sems.append(sem)
    return sems


@dataclass(frozen=True)
class Reader:
    """`levels` has each discrete node's levels in all the models, with the reference first."""

    model: Any
    where: str
    action: Hashable | None
    levels: dict[Hashable, list[Any]]

    def equations(self, node: Hashable) -> Equations:
        mechanism = self.model.causal_mechanism(node)
        parents = get_ordered_predecessors(self.model.graph, node)
        if not parents:
            return self._root(node, mechanism)
        noise = {}
        if isinstance(mechanism, gcm.ClassifierFCM):
            outputs, predict = self._log_odds(node, mechanism.classifier_model)
        else:
            predict = self._mean(node, mechanism)
            outputs, noise = [None], self._moments(node, mechanism.noise_model)

        # The mechanism is linear, so one step from the origin along each term gives its slope,
        # however DoWhy has encoded the labels.
        origin, steps, unseen = self._steps(parents)
        sem: Equations = {}
        for label in self._actions() if self.action in parents else [None]:
            start = {**origin, self.action: label}
            points = [start, *(start | step for step in steps.values())]
            values = predict(np.array([[point[p] for p in parents] for point in points], object))
            for level, column in zip(outputs, values.T, strict=True):
                sem[node, level, label] = {
                    **noise,
                    INTERCEPT: column[0] + noise.get(INTERCEPT, 0),
                    **dict(zip(steps, column[1:] - column[0], strict=True)),
                    **dict.fromkeys(unseen, math.nan),
                }
        return sem

    def _steps(self, parents: list[Hashable]) -> tuple[dict, dict[Hashable, dict], list[str]]:
        origin: dict[Hashable, Any] = {}
        steps: dict[Hashable, dict] = {}
        unseen = []
        for parent in (parent for parent in parents if parent != self.action):
            own = _values(self.model.causal_mechanism(parent))
            if not own or not _is_label(own[0]):
                origin[parent], steps[parent] = 0.0, {parent: 1.0}
                continue
            origin[parent] = self._reference(parent, own)
            for level in self.levels[parent][1:]:
                if level in own:
                    steps[level_term(parent, level)] = {parent: level}
                else:
                    unseen.append(level_term(parent, level))
        return origin, steps, unseen

    def _reference(self, node: Hashable, own: list[Any]) -> Any:
        reference = self.levels[node][0]
        if reference not in own:
            raise ValueError(
                f"{self.where} never saw the level {reference!r} of {node!r}, against which the "
                "others are measured. Merge rare levels, or leave that model out."
            )
        return reference

    def _actions(self) -> list[Any]:
        actions = _values(self.model.causal_mechanism(self.action))
        if not actions:
            raise ValueError(
                f"In {self.where}, the mechanism of the action {self.action!r} does not list its "
                "values. Give it an EmpiricalDistribution, or text labels and a ClassifierFCM."
            )
        return actions

    def _root(self, node: Hashable, mechanism: Any) -> Equations:
        own = _values(mechanism)
        if node not in self.levels or not own:
            return {(node, None, None): self._moments(node, mechanism)}
        if isinstance(mechanism, gcm.EmpiricalDistribution):
            mass = pd.Series(mechanism.data.ravel()).value_counts().to_dict()
        else:
            chances = mechanism.scipy_distribution.pmf(own, **mechanism.parameters)
            mass = dict(zip(own, chances, strict=True))
        # Unlike a slope, a share of zero is a finding, and no interval of log-odds holds it.
        if absent := [level for level in self.levels[node] if not mass.get(level)]:
            raise ValueError(
                f"In {self.where}, {node!r} is never {listing(absent)}, so its log-odds are "
                "infinite. Merge rare levels, or leave it out through `variables`."
            )
        reference, *others = self.levels[node]
        return {
            (node, str(level), None): {INTERCEPT: math.log(mass[level] / mass[reference])}
            for level in others
        }

    def _moments(self, node: Hashable, noise: Any) -> dict[Hashable, float]:
        if isinstance(noise, gcm.EmpiricalDistribution):
            data = noise.data.astype(float)
            mean, variance = np.nanmean(data), np.nanvar(data)
        elif isinstance(noise, gcm.ScipyDistribution):
            mean, variance = noise.scipy_distribution.stats(**noise.parameters, moments="mv")
        elif isinstance(noise, gcm.BayesianGaussianMixtureDistribution):
            mixture = noise._gmm_model  # DoWhy has no public way to it
            means = mixture.means_.ravel()
            mean = mixture.weights_ @ means
            variance = mixture.weights_ @ (mixture.covariances_.ravel() + (means - mean) ** 2)
        else:
            mean = variance = math.nan
        if not np.isfinite([mean, variance]).all():
            raise ValueError(
                f"In {self.where}, the noise of {node!r} ({type(noise).__name__}) has no mean and "
                "variance that can be read. Give it an EmpiricalDistribution."
            )
        return {INTERCEPT: float(mean), NOISE_SCALE: math.sqrt(variance)}

    def _mean(self, node: Hashable, mechanism: Any) -> Callable[[np.ndarray], Floats]:
        additive = isinstance(
            getattr(mechanism, "invertible_function", None), InvertibleIdentityFunction
        )
        # The discrete kind rounds its predictions.
        if not additive or isinstance(mechanism, gcm.DiscreteAdditiveNoiseModel):
            raise self._nonlinear(node, mechanism)
        model = mechanism.prediction_model
        if not isinstance(model, LinearRegressionWithFixedParameter):
            last = self._last_step(node, model)
            if not hasattr(last, "coef_") or isinstance(last, WITH_LINK):
                raise self._nonlinear(node, last)
        return lambda points: model.predict(points).astype(float)

    def _log_odds(self, node: Hashable, model: Any) -> tuple[list[Any], Callable]:
        last, classes = self._last_step(node, model), np.asarray(model.classes).tolist()
        # Older releases of scikit-learn could fit one class against the rest.
        softmax = getattr(last, "multi_class", "auto") in ("auto", "deprecated") and (
            len(classes) == 2 or getattr(last, "solver", None) != "liblinear"
        )
        if not isinstance(last, LogisticRegression) or not softmax:
            raise self._nonlinear(node, last)
        reference = classes.index(self._reference(node, classes))
        others = [position for position in range(len(classes)) if position != reference]

        def predict(points: np.ndarray) -> Floats:
            # Probabilities round to 0 and 1 at an origin far from the data, and DoWhy has no
            # public way to the scores.
            encoded = auto_apply_encoders(points, model._encoders)
            scores = model.sklearn_model.decision_function(encoded)
            if scores.ndim == 1:
                scores = np.column_stack([np.zeros(len(scores)), scores])
            return scores[:, others] - scores[:, [reference]]

        return [str(classes[position]) for position in others], predict

    def _last_step(self, node: Hashable, model: Any) -> Any:
        inner = getattr(model, "sklearn_model", None)
        if inner is None:
            raise self._nonlinear(node, model)
        *earlier, last = (
            [step for _, step in inner.steps] if isinstance(inner, Pipeline) else [inner]
        )
        for step in earlier:
            if not isinstance(step, SCALERS):
                raise self._nonlinear(node, step)
        return last

    def _nonlinear(self, node: Hashable, part: Any) -> ValueError:
        return ValueError(
            f"In {self.where}, the mechanism of {node!r} uses {type(part).__name__}, which is not "
            f"known to be linear. {REMEDY}"
        )


def _check_fitted(model: Any, where: str) -> None:
    for node, attributes in model.graph.nodes(data=True):
        parents = get_ordered_predecessors(model.graph, node)
        if CAUSAL_MECHANISM not in attributes or attributes.get(PARENTS_DURING_FIT) != parents:
            raise ValueError(
                f"In {where}, {node!r} has no mechanism that was fitted to its parents. Assign "
                "one, and call gcm.fit."
            )


def _values(mechanism: Any) -> list[Any]:
    """The values that a node takes, or none if its mechanism does not list them."""
    if isinstance(mechanism, gcm.ClassifierFCM):
        return np.asarray(mechanism.classifier_model.classes).tolist()
    if isinstance(mechanism, gcm.EmpiricalDistribution):
        return sorted(pd.Series(mechanism.data.ravel()).dropna().drop_duplicates().tolist())
    if isinstance(getattr(mechanism, "scipy_distribution", None), rv_discrete):
        low, high = mechanism.scipy_distribution.support(**mechanism.parameters)
        return [int(low), int(high)] if high - low == 1 else []
    return []


def _is_label(value: Any) -> bool:
    return bool(is_categorical(np.array([value], dtype=object)))


def _sort_key(value: Any) -> tuple[bool, Any]:
    return isinstance(value, str), value
