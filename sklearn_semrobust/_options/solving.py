"""The parameters with which a worst case is solved, and a policy learned."""

import copy
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sklearn.utils import check_random_state

from .._inputs.messages import check_count, check_number, check_option, listing, warn
from .._numerics.solvers import SOLVERS, Settings
from .seeds import Seed, draw_seed

# Each one's default and least value.
TWO_STAGE_PARAMETERS = {"subsample": (100, 1), "breakpoints": (4, 4)}
# The rest of the time limit is for the step that is under way, and for the result's figures.
SEARCHING = 0.85


@dataclass(frozen=True)
class Solving:
    """The parameters of the same names that the evaluator and the policy document."""

    method: str
    solver: str
    solver_options: Mapping[str, int | float | str] | None
    subsample: int
    breakpoints: int
    time_limit: float | None
    random_state: Seed

    def checked(self) -> Self:
        check_option("method", self.method, ("joint", "two-stage"))
        check_option("solver", self.solver, tuple(SOLVERS))
        if not isinstance(self.solver_options, Mapping | None):
            raise TypeError(f"solver_options must be a dict; got {self.solver_options!r}.")
        if self.time_limit is not None and self.time_limit != np.inf:
            check_number("time_limit", self.time_limit, 0, np.inf, closed=False)
        check_random_state(self.random_state)
        for name, (default, least) in TWO_STAGE_PARAMETERS.items():
            check_count(name, getattr(self, name), least)
            if getattr(self, name) != default and self.is_joint:
                warn(f"{name} is used only with method='two-stage'.")
        return self

    @property
    def is_joint(self) -> bool:
        return self.method == "joint"

    def settings(self, *, thorough: bool = True) -> Settings:
        """For a solve that starts now."""
        seed, deadline = (
            draw_seed(self.random_state),
            time.monotonic() + (self.time_limit or np.inf) * SEARCHING,
        )
        return Settings(self.solver, self.solver_options or {}, seed, deadline, thorough)

    def shared_by(self, count: int) -> Self:
        """For each of so many solves, which have the time limit between them."""
        return replace(self, time_limit=self.time_limit and self.time_limit / count)

    def with_own_seed(self) -> Self:
        """A copy whose draws leave this one's random state as it is."""
        return replace(self, random_state=copy.deepcopy(self.random_state))


@dataclass(frozen=True)
class PolicyOptions:
    """The parameters of the same names that the policy documents."""

    capacity: object
    max_depth: int | None
    reference: object
    features: object
    guardrails: object
    exploration: float

    def checked(self, solving: Solving) -> Self:
        if self.max_depth is not None:
            check_count("max_depth", self.max_depth, 1)
        check_number("exploration", self.exploration, 0, 1, closed=True)
        stated = vars(self) | {"exploration": self.exploration or None}
        given = [name for name, value in stated.items() if value is not None]
        if given and not solving.is_joint:
            raise ValueError(f"The published method has no {listing(given)}. Set method='joint'.")
        return self
