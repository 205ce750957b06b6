"""What the evaluator, the learner and the studies may ask of an uncertainty set."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._inputs.messages import check_number
from .._mechanisms.fitting import fit_mechanisms
from .._mechanisms.problem import FitProblem
from .._numerics.solvers import Settings
from .._options.known_bounds import Knowledge
from .._options.seeds import Seed
from .._state import NO_ATTRIBUTES, Box, Description, Floats, Ints, UncertainSEM
from .._value.objective import Objective, Policy
from .._value.rewards import RewardModel

# In the outcome's standard deviations, or its range if it is discrete.
EXACT_GAP = 1e-5
SEARCH_ROWS = 2000


@dataclass(frozen=True)
class Minimum:
    """The worst SEM found, its value and a proved bound, in the outcome's coded units.

    `boxes` enclose the set that was searched, if it is not the SEM's own. `draws` are of the
    value's forecast, where the set is a level set of that. Confounding adds the `bias` to the
    actions' lines, and that has taken the `drop` off the value. Of several graphs, `each` has one.
    """

    model: Floats
    value: float
    bound: float
    timed_out: bool
    boxes: tuple[Box, ...] | None = None
    draws: Floats | None = None
    bias: Floats | None = None
    drop: float = 0.0
    each: tuple["Minimum", ...] = ()

    @property
    def exact(self) -> bool:
        return self.value - self.bound <= EXACT_GAP * max(1.0, abs(self.value))


@dataclass(frozen=True)
class SetOptions:
    """The parameters of the bounds that not every set can honour."""

    pooling: str | None
    known_bounds: object
    value_ranges: object
    mechanisms: object
    target: Hashable
    random_state: Seed


@dataclass(frozen=True, eq=False)
class Stated:
    """Those parameters, coded. `floors` are as in `UncertainSEM`."""

    percentile: float
    knowledge: Mapping[int, Knowledge]
    ranges: dict[int, tuple[float, float]]
    floors: dict[int, float]
    models: Mapping[int, object]
    target: Description


class Adversary(ABC):
    """The searches of one set for SEMs under which a policy earns little."""

    lowest_reward = -np.inf

    def __init__(self, sem: UncertainSEM, settings: Settings) -> None:
        self.sem, self.settings = sem, settings

    @abstractmethod
    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        """`hints` are SEMs of the set that are worth starting from."""

    @abstractmethod
    def probe(self, objective: Objective, model: Floats) -> Floats:
        """A low SEM, by a quick search from `model`."""

    @abstractmethod
    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        """The minimum of `sharp`, found by way of its `smooth` version."""

    def has_choice(self, objective: Objective) -> bool:
        return bool(objective.free.any())

    def opponent(self, objective: Objective, model: Floats, saddle: Floats) -> Floats:
        """`model`, if possible as harsh as `saddle` where `objective` does not feel it."""
        return model


@dataclass(frozen=True)
class UncertaintySet(ABC):
    """A view of a fitted `sem`, which holds all the state."""

    sem: UncertainSEM

    default_percentile: ClassVar[float] = 100
    swept_percentiles: ClassVar[tuple[float, ...]] = (0, 25, 50, 75, 90, 100)
    # Whether it holds the error of estimation. If not, it rests on single environments' estimates.
    holds_error: ClassVar[bool] = False
    # Whether its extreme SEMs are few and far apart.
    has_vertices: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def check(cls, options: SetOptions) -> None:
        """Refuse what the set would have to ignore."""

    @classmethod
    def read_percentile(cls, name: str, percentile: Any) -> float:
        if isinstance(percentile, str) and percentile == "auto":
            return cls.default_percentile
        check_number(name, percentile, 0, 100, closed=True)
        return percentile

    @classmethod
    def fit(cls, problem: FitProblem, stated: Stated) -> UncertainSEM:
        """The fits and the background knowledge, which all sets share, and no boxes yet."""
        spanned = problem if cls.holds_error else replace(problem, attributes=NO_ATTRIBUTES)
        fits = fit_mechanisms(replace(spanned, stacked=not cls.holds_error), stated.models)
        if problem.whole and problem.is_pooled and problem.attributes and not cls.holds_error:
            # Forecasts could not fit these later, since the rows are not kept.
            varying = {*problem.varying, *problem.unspanned}
            related = fit_mechanisms(replace(problem, varying=varying, unspanned=()), {})
            fits = tuple(replace(it, unspanned=own) for it, own in zip(fits, related, strict=True))
        known = {i: Box(it.lower, fits[i].typical, it.upper) for i, it in stated.knowledge.items()}
        sem = UncertainSEM(
            problem.schema, problem.sample, fits, (), known, stated.ranges, stated.floors
        )
        error = problem.whole.context_error if problem.whole else None
        return replace(sem, context_error=error, attributes=problem.attributes)

    @abstractmethod
    def at_percentile(self, percentile: float) -> UncertainSEM:
        """The same fits and background knowledge, in a set of another size."""

    @abstractmethod
    def adversary(self, settings: Settings) -> Adversary: ...

    @abstractmethod
    def row_ranges(self, rewards: RewardModel, features: Floats, actions: Ints) -> Floats:
        """The range of one action's expected reward at fixed contexts: rows by (lower, upper)."""

    @property
    def target(self) -> Description:
        """The environment that the set is about."""
        return Description()

    @property
    def is_product(self) -> bool:
        """Whether each coefficient can move through its interval while the others stay."""
        return False

    @property
    def spans_all(self) -> bool:
        """Whether it is meant to hold every logged environment."""
        return False

    def as_published(self) -> UncertainSEM:
        raise ValueError(
            "The published method works on the box. Set method='joint', or uncertainty_set='box'."
        )

    def compared_with(self, reference: Policy | None) -> UncertainSEM:
        """The set in which a policy's difference from `reference` is judged."""
        return self.sem

    def followed(self, objective: Objective, model: Floats) -> dict[int, int] | None:
        """The environment, or -1, whose mechanism each variable has in `model`, if any do."""
        return None

    def needed_advantage(self, base: Objective, hedged: Objective, plain: Objective) -> float:
        """By how much the worst case of `hedged` must beat that of `plain`, to be preferred."""
        return 0.0
