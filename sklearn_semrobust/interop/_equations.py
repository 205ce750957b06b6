"""The equations of an exported SEM, as functions of a frame of parents and of noise.

Pickles of exported models name these classes by this module's path. Do not move or rename them.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._families.multinomial import level_probabilities
from .._inputs.columns import MISSING, known_positions, label_array
from .._inputs.encoding import context_features
from .._inputs.messages import listing
from .._options.policies import ReadPolicy, read_policy
from .._state import Floats, Ints, Schema, UncertainSEM
from .._value.logged import action_model, action_parents

SAME_VALUE = 1e-9
NOT_LOGGED = "{name!r} was set to {unknown}, which the logs do not have."


@dataclass(frozen=True, eq=False)
class Predictor:
    """A variable's mean or log-odds in the user's units, from its parents' coded features."""

    schema: Schema
    index: int
    intercepts: Floats
    slopes: Floats
    center: Floats

    @property
    def parents(self) -> list[Hashable]:
        variable = self.schema.variables[self.index]
        names = [self.schema.names[parent] for parent in variable.parents]
        return [*names, self.schema.action_name] if variable.intervened else names

    def actions(self, frame: pd.DataFrame) -> Ints:
        if not self.schema.variables[self.index].intervened:
            return np.zeros(len(frame), dtype=np.intp)
        return known_positions(frame[self.schema.action_name], self.schema.actions, NOT_LOGGED)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Outputs by rows."""
        parents = list(self.schema.variables[self.index].parents)
        centred = context_features(self.schema, frame, parents) - self.center[:, None]
        actions, result = self.actions(frame), np.empty((self.slopes.shape[1], len(frame)))
        for code in np.unique(actions):
            rows = actions == code
            result[:, rows] = self.intercepts[code, :, None] + self.slopes[code] @ centred[:, rows]
        return result


@dataclass(frozen=True, eq=False)
class ContinuousEquation:
    """`shares` weighs the residuals, and `logged` has the variable's distinct values, sorted."""

    predictor: Predictor
    noise_scales: Floats
    residuals: Floats
    shares: Floats
    logged: Floats

    @property
    def parents(self) -> list[Hashable]:
        return self.predictor.parents

    def noise(self, size: int, rng: np.random.RandomState) -> Floats:
        return rng.choice(self.residuals, size, p=self.shares)

    def __call__(self, frame: pd.DataFrame, noise: Floats) -> np.ndarray:
        values = self.predictor(frame)[0] + self.noise_scales[self.predictor.actions(frame)] * noise
        if not len(self.logged):
            return values
        # Rounding must not push a logged value, such as a count, across a policy's threshold.
        tolerance = SAME_VALUE * self.predictor.schema.variables[self.predictor.index].scale
        nearest = self.logged.take(np.searchsorted(self.logged, values - tolerance), mode="clip")
        return np.where(np.abs(nearest - values) <= tolerance, nearest, values)


class Choice(ABC):
    """A draw among `labels`, from uniform noise."""

    labels: np.ndarray
    parents: list[Hashable]

    @abstractmethod
    def probabilities(self, frame: pd.DataFrame) -> Floats:
        """Rows by labels."""

    def noise(self, size: int, rng: np.random.RandomState) -> Floats:
        return rng.uniform(size=size)

    def __call__(self, frame: pd.DataFrame, noise: Floats) -> np.ndarray:
        steps = self.probabilities(frame).cumsum(axis=1)[:, :-1]
        return self.labels[(steps <= noise[:, None]).sum(axis=1)]

    def __getstate__(self) -> dict[str, Any]:
        """Cached properties hold closures, and are made again when needed."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }


class DiscreteEquation(Choice):
    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.parents = predictor, predictor.parents
        self.labels = label_array(predictor.schema.variables[predictor.index].levels)

    def probabilities(self, frame: pd.DataFrame) -> Floats:
        return level_probabilities(self.predictor(frame)).T


class LoggingPolicy(Choice):
    """The logged actions' frequencies, given the contexts that they depend on."""

    def __init__(self, sem: UncertainSEM) -> None:
        self.sem, self.labels = sem, label_array(sem.schema.actions)
        self.indices = action_parents(sem)
        self.parents = [sem.schema.names[parent] for parent in self.indices]

    @cached_property
    def model(self) -> Callable[[Ints, Floats], Floats]:
        return action_model(self.sem, self.indices)

    def probabilities(self, frame: pd.DataFrame) -> Floats:
        features = context_features(self.sem.schema, frame, list(self.indices))
        return self.model(np.arange(len(frame)), features).T


class GivenPolicy(Choice):
    """A user's policy, which is shown its columns in the types that they were logged in."""

    def __init__(
        self, policy: Any, sem: UncertainSEM, table: pd.DataFrame, contexts: list[Hashable]
    ) -> None:
        # Refitting or editing the policy later must not change the exported model.
        mutable = isinstance(policy, BaseEstimator | Mapping | pd.Series)
        self.policy = copy.deepcopy(policy) if mutable else policy
        self.schema, self.table, self.labels = sem.schema, table, label_array(sem.schema.actions)
        self.contexts = [name for name in contexts if name in self.schema.names]
        whole = read_policy(policy, self.schema.actions, table, contexts)
        if outside := [name for name in whole.columns if name not in self.contexts]:
            # A function is handed every context, so only a trial shows whether it reads these.
            problem = ValueError(
                f"The policy reads columns outside the graph, among {listing(outside)}, and the "
                "SEM has no equation to draw them from. Add them to the graph, and fit again."
            )
            try:
                without = self.read.probabilities(table)
            except Exception as error:
                raise problem from error
            if not np.allclose(without, whole.probabilities(table)):
                raise problem
        self.parents = list(dict.fromkeys([*self.read.columns, *self._gaps.values()]))

    @property
    def _gaps(self) -> dict[Hashable, Hashable]:
        """The node that says where each column is missing."""
        read = (it for it in self.schema.variables if it.name in self.read.columns)
        return {it.name: self.schema.names[it.gap] for it in read if it.gap is not None}

    @cached_property
    def read(self) -> ReadPolicy:
        return read_policy(self.policy, self.schema.actions, self.table, self.contexts)

    def probabilities(self, frame: pd.DataFrame) -> Floats:
        typed = pd.DataFrame(index=frame.index)
        for name in self.read.columns:
            if self.schema.variables[self.schema.names.index(name)].discrete:
                examples = self.table[name].drop_duplicates()
                labels = examples.astype(object).mask(examples.isna(), MISSING).tolist()
                codes = known_positions(frame[name], labels, NOT_LOGGED)
                typed[name] = examples.take(codes).array
            else:
                typed[name] = frame[name].to_numpy(float)
        for name, gap in self._gaps.items():
            typed[name] = typed[name].mask(frame[gap].astype(bool))
        return self.read.probabilities(typed)
