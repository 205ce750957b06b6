"""The graph and the logged rows, as numbers."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the dtype in many routines, so the first name only documents it.
Floats = NDArray[Any]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


@dataclass(frozen=True)
class Variable:
    """One node of the graph, other than the action.

    A continuous variable is coded as ``(value - location) / scale``, and a discrete one as its
    position in ``levels``, whose first entry is the reference. As a parent, a variable gives
    ``width`` features: its code, or one indicator for each level after the first. Its equation is
    linear or multinomial, unless it names a ``family``.

    A continuous context is coded as 0 where it is missing, and the binary variable ``gap`` says
    where that is. Such a variable is no column itself, but shows the ``gaps_of`` one.
    """

    name: Hashable
    parents: tuple[int, ...]
    intervened: bool
    context: bool
    levels: tuple[Any, ...]
    location: float
    scale: float
    feature_means: tuple[float, ...]
    family: str | None = None
    gap: int | None = None
    gaps_of: Hashable | None = None

    @property
    def column(self) -> Hashable:
        return self.name if self.gaps_of is None else self.gaps_of

    @property
    def discrete(self) -> bool:
        return bool(self.levels)

    @property
    def width(self) -> int:
        return len(self.levels) - 1 if self.discrete else 1

    def features(self, codes: Floats) -> Floats:
        """Turn codes into a matrix of rows by ``width``."""
        if self.discrete:
            return (codes[:, None] == np.arange(1, len(self.levels))).astype(float)
        return codes[:, None]


@dataclass(frozen=True)
class Cost:
    """An action's cost in the reward's units: `amount`, plus the value of the context `column`."""

    amount: float = 0.0
    column: int | None = None


@dataclass(frozen=True)
class Schema:
    """The graph and the labels. Variables stand in topological order and are named by index.

    `costs` has one entry for each action, or none. So has `eligible`, with the context that says
    which rows may get the action.
    """

    variables: tuple[Variable, ...]
    outcome: int
    action_name: Hashable | None
    actions: tuple[Any, ...]
    logging_parents: tuple[int, ...]
    environments: tuple[Any, ...]
    costs: tuple[Cost, ...] = ()
    eligible: tuple[int | None, ...] = ()

    @property
    def n_actions(self) -> int:
        """A problem without actions has one, implicit."""
        return max(len(self.actions), 1)

    @property
    def names(self) -> list[Hashable]:
        return [variable.name for variable in self.variables]

    @property
    def contexts(self) -> list[int]:
        return [index for index, variable in enumerate(self.variables) if variable.context]

    @property
    def cost_columns(self) -> list[int]:
        return sorted({cost.column for cost in self.costs if cost.column is not None})

    @property
    def eligibility_columns(self) -> list[int]:
        return sorted({index for index in self.eligible if index is not None})

    def is_restricted(self, action: int) -> bool:
        return bool(self.eligible) and self.eligible[action] is not None

    def barred(self, column_of: Callable[[int], Floats], n_rows: int) -> Bools:
        """Who may not get what, as actions by rows. `column_of` gives a context's codes."""
        barred = np.zeros((self.n_actions, n_rows), dtype=bool)
        for action, index in enumerate(self.eligible):
            if index is not None:
                barred[action] = self.variables[index].location + column_of(index) < 0.5
        # A shift can bring together levels that no logged row has, and that allow nothing.
        return barred & ~barred.all(axis=0)

    def as_reward(self, coded: Any) -> Any:
        """Turn the outcome's coded units into the user's."""
        outcome = self.variables[self.outcome]
        return outcome.location + outcome.scale * coded

    def with_ancestors(self, indices: list[int]) -> list[int]:
        found = set(indices)
        for index in reversed(range(len(self.variables))):
            if index in found:
                found.update(self.variables[index].parents)
        return sorted(found)

    def with_descendants(self, indices: list[int]) -> list[int]:
        found = set(indices)
        for index, variable in enumerate(self.variables):
            if found.intersection(variable.parents):
                found.add(index)
        return sorted(found)

    def owners(self, indices: tuple[int, ...] | list[int], n_curves: int = 0) -> Ints:
        """The variable to which each column of `features` belongs, and then -1 for each curve."""
        widths = [self.variables[index].width for index in indices]
        return np.repeat([*indices, -1], [*widths, n_curves])

    def features(self, codes: Floats, indices: tuple[int, ...] | list[int]) -> Floats:
        """The features of the given variables, side by side."""
        blocks = [self.variables[index].features(codes[:, index]) for index in indices]
        return np.hstack([np.empty((len(codes), 0)), *blocks])


@dataclass(frozen=True, eq=False)
class Sample:
    """The logged rows as numbers. An unobserved code is NaN, and an unobserved action is -1.

    `weights` count rounds, which are independent unless they share one of the `clusters`. Relative
    ones add up to their effective sample size, and each round then has one of the `unit_weights`.
    `balance` is the inverse of a logged propensity, over its mean in the environment and action.
    """

    codes: Floats
    actions: Ints
    environments: Ints
    weights: Floats
    clusters: Ints | None = None
    unit_weights: Floats | None = None
    balance: Floats | None = None

    def balanced(self) -> "Sample":
        """The rows, weighted as if the actions had been given at random."""
        if self.balance is None or (self.balance == 1).all():
            return self
        each = self.balance * (1 if self.unit_weights is None else self.unit_weights)
        return replace(self, weights=self.weights * self.balance, unit_weights=each, balance=None)

    def take(self, rows: Ints | Bools) -> "Sample":
        return Sample(**{name: it[rows] for name, it in vars(self).items() if it is not None})
