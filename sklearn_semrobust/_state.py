"""The fitted state that estimators store and layers pass to each other.

Pickles name these classes by this module's path. Do not move or rename them, and give any new
field a default, so that stored estimators keep opening.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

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

    `costs` has one entry for each action, or none.
    """

    variables: tuple[Variable, ...]
    outcome: int
    action_name: Hashable | None
    actions: tuple[Any, ...]
    logging_parents: tuple[int, ...]
    environments: tuple[Any, ...]
    costs: tuple[Cost, ...] = ()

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

    def owners(self, indices: tuple[int, ...] | list[int]) -> Ints:
        """The variable to which each column of `features` belongs."""
        return np.repeat(indices, [self.variables[index].width for index in indices])

    def features(self, codes: Floats, indices: tuple[int, ...] | list[int]) -> Floats:
        """The features of the given variables, side by side."""
        blocks = [self.variables[index].features(codes[:, index]) for index in indices]
        return np.hstack([np.empty((len(codes), 0)), *blocks])


@dataclass(frozen=True, eq=False)
class Sample:
    """The logged rows as numbers. An unobserved code is NaN, and an unobserved action is -1."""

    codes: Floats
    actions: Ints
    environments: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """The scikit-learn models that bend one mechanism's linear predictor.

    `bends` are keyed by (environment, action). All environments share that of -1, and one's own
    replaces it by the share `weight`. The models read `columns`, which are ``locations + scales *
    coded``. They predict ``location + scale * coded``, or `labels`, whose shares are `frequencies`.
    """

    @dataclass(frozen=True, eq=False)
    class Bend:
        """`weight` times a model's coded prediction, less a `plane` of terms by outputs.

        `lower` and `upper` enclose the coded parents that it was fitted on. If it memorises them,
        the one of the `fold_models` that did not see the nearest row answers in its place:
        `neighbours` finds that row, and `folds` has its fold.
        """

        model: Any
        weight: float
        plane: Floats
        lower: Floats
        upper: Floats
        fold_models: tuple[Any, ...] = ()
        neighbours: Any = None
        folds: Ints | None = None

    columns: tuple[str, ...]
    locations: Floats
    scales: Floats
    location: float
    scale: float
    labels: tuple[Any, ...]
    frequencies: Floats
    bends: dict[tuple[int, int], Bend]


@dataclass(frozen=True, eq=False)
class Variation:
    """The mean square of the environments' deviations: ``deviations.T @ deviations + doubt``."""

    deviations: Floats
    doubt: Floats


@dataclass(frozen=True, eq=False)
class Law:
    """The posterior of some of a mechanism's coefficients, all actions in one vector.

    `mean` has the mean over environments, at the parents' means, and then the coefficients of any
    links. `error` is its covariance.
    """

    @dataclass(frozen=True, eq=False)
    class Environments:
        """Each one's likelihood by action, and the design of the `links` to its contexts.

        The `overall` variation includes what the links predict. `between` is the `unexplained`
        variation as independent effects would have it.
        """

        precision: Floats
        moment: Floats
        links: Floats
        between: Floats
        overall: Variation
        unexplained: Variation

    mean: Floats
    error: Floats
    environments: Environments | None = None


@dataclass(frozen=True, eq=False)
class Untried:
    """A `share` of the rows lie beyond the `ends` of an action's own, along a `direction`.

    That has unit spread, and an entry for each feature of the variable's parents, as has the
    action's `mean`. `parents` are those that it mostly follows.
    """

    action: int
    share: float
    direction: Floats
    ends: Floats
    mean: Floats
    parents: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class MechanismFit:
    """What the data say of one mechanism, before a percentile is chosen.

    Coefficients have the axes (action, output, term). The action axis has length 1 unless the
    action intervenes. A continuous variable has one output, and a discrete one a log-odds for each
    level after the first. The terms are the intercept at ``center``, one slope for each parent
    feature, and the noise scale (zero unless the equation is linear).

    ``estimates`` and ``errors`` have a leading axis of environments, of length 1 for a mechanism
    fitted once, and are NaN where an environment says nothing. ``margin`` is the widening owed to
    an action's lack of data. ``residuals`` are in units of the noise scale, one for each row.
    A row without its own has a stand-in, and `heaviest_stand_in` is the largest such row's share.
    `own_errors` are the part of `errors` that an environment's actions do not share. With a
    `curve`, the coefficients are only a correction to it. An ellipsoid's fit has the `laws` of the
    coefficients and then of any noise scale. `shape` is what else its family keeps.
    """

    center: Floats
    typical: Floats
    estimates: Floats
    errors: Floats
    margin: Floats
    residuals: Floats
    heaviest_stand_in: float
    own_errors: Floats | None = None
    curve: Curve | None = None
    laws: tuple[Law, ...] = ()
    untried: tuple[Untried, ...] = ()
    shape: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Box:
    """An interval and a nominal value for each coefficient, shaped as in `MechanismFit`."""

    lower: Floats
    nominal: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Vertices:
    """The mechanisms that a variable may follow in the hull, along the first axis.

    `sources` are their environments. The first is the nominal mechanism, whose source is -1.
    """

    sources: Ints
    coefficients: Floats


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The law of the flat coefficients: ``centre + axes @ t``, for a spherical Student's t.

    It is about the logged `environment`, or a new one. A negative noise scale counts as zero.
    """

    centre: Floats
    axes: Floats
    freedom: float
    environment: int | None = None

    def radius(self, percentile: float) -> float:
        """Within it, any linear function of the coefficients spans its central `percentile`."""
        return max(float(stdtrit(self.freedom, 0.5 + percentile / 200)), 0.0) * (percentile > 0)


@dataclass(frozen=True, eq=False)
class UncertainSEM:
    """The uncertainty set, with the rows over which its values are averaged.

    `known` holds the background knowledge on some variables, with NaN where it is silent.
    `ranges` are the coded values that some variables must keep, and `floors` the coded zeros of the
    published method's non-negativity. With a `hull` or an `ellipsoid`, the `boxes` only enclose
    the set.

    `anchors` is set in a copy that compares actions. It has, for each coefficient of a flat vector,
    the position of another from which its box measures the difference, or -1.
    """

    schema: Schema
    sample: Sample
    fits: tuple[MechanismFit, ...]
    boxes: tuple[Box, ...]
    known: dict[int, Box]
    ranges: dict[int, tuple[float, float]]
    floors: dict[int, float]
    percentile: float = 100
    hull: tuple[Vertices, ...] | None = None
    anchors: Ints | None = None
    ellipsoid: Ellipsoid | None = None

    @property
    def has_sources(self) -> bool:
        """Whether a flat vector ends with the environment that each variable follows."""
        return self.hull is not None


@dataclass(frozen=True, eq=False)
class DecisionRule:
    """Take the action whose expected reward under a mixture of SEMs, plus its offset, is highest.

    ``models`` has one flat coefficient vector for each SEM. An offset of -inf rules an action out.
    Actions that come within `width` of the best share the row. With `stay`, a row follows the
    reference policy unless another action beats it by that much.
    """

    models: Floats
    shares: Floats
    offsets: Floats
    width: float = 0.0
    stay: float | None = None

    @property
    def constant_action(self) -> int | None:
        """The only action that is not ruled out, if there is just one."""
        allowed = np.flatnonzero(np.isfinite(self.offsets))
        return int(allowed[0]) if len(allowed) == 1 else None


@dataclass(frozen=True, eq=False)
class TreeNode:
    """A leaf with the actions' `chances`, or a question about the context `variable`.

    The answer is yes if it is at most `threshold`, in the user's units, or has one of the coded
    `levels`.
    """

    chances: Floats | None = None
    variable: int = -1
    threshold: float = np.nan
    levels: tuple[int, ...] = ()
    yes: "TreeNode | None" = None
    no: "TreeNode | None" = None


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The two-stage method's SEM, which is worst for the logging policy, as a flat vector.

    `floored` are the variables that the default non-negativity holds up.
    """

    model: Floats
    timed_out: bool
    floored: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """A policy's lowest mean reward over the uncertainty set, in the reward's units.

    Against a reference policy, every figure is the policy's mean reward less the reference's.

    Attributes
    ----------
    value : float
        The mean reward under `mechanisms`. It is attained, so never below the true minimum.
    lower_bound : float
        Proved to be at most the minimum of the fitted problem; ``-inf`` where nothing is proved.
    exact : bool
        Whether `value` and `lower_bound` meet.
    nominal : float
        The mean reward with no shift.
    mechanisms : pandas.DataFrame
        The worst SEM found: the table of bounds with a ``value`` column.
    environments : pandas.Series or None
        With the hull, the environment that each uncertain variable follows in that SEM, or None
        where it keeps its nominal mechanism.
    attribution : pandas.Series or None
        From `SEMRobustEvaluator.explain`: each mechanism's share of ``nominal - value``.
    """

    value: float
    lower_bound: float
    exact: bool
    nominal: float
    mechanisms: pd.DataFrame
    environments: pd.Series | None = None
    attribution: pd.Series | None = None

    def __repr__(self) -> str:
        extras = {"environments": self.environments, "attribution": self.attribution}
        shown = "".join(
            f", {name}={{{', '.join(_entry(*item) for item in series.items())}}}"
            for name, series in extras.items()
            if series is not None
        )
        return (
            f"WorstCase(value={self.value:.6g}, lower_bound={self.lower_bound:.6g}, "
            f"exact={self.exact}, nominal={self.nominal:.6g}, "
            f"mechanisms=<{len(self.mechanisms)} coefficients>{shown})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The law of a policy's mean reward in one environment, or of its lead over a reference.

    It is of the environment's true mean, without the sampling error of a finite trial there.

    Attributes
    ----------
    mean, std : float
        The mean and the standard deviation of `draws`.
    draws : ndarray
        Equally likely values, in the reward's units and in random order.
    """

    mean: float
    std: float
    draws: Floats

    def quantile(self, q: Any) -> Any:
        """Return the value below which a share `q` of the law lies. `q` may be an array."""
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"q must be a share from 0 to 1, such as 0.1; got {q!r}.")
        # Each draw stands at the middle of its stratum.
        found = np.quantile(self.draws, q, method="hazen")
        return found if np.ndim(q) else float(found)

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return the ends of the central share `level` of the law."""
        if not 0 < level < 1:
            raise ValueError(f"level must be a share between 0 and 1, such as 0.9; got {level!r}.")
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def probability_below(self, value: Any) -> Any:
        """Return the chance of less than `value`, which may be an array."""
        if np.isnan(value).any():
            raise ValueError(f"value must be a number in the reward's units; got {value!r}.")
        found = np.searchsorted(np.sort(self.draws), value) / len(self.draws)
        return found if np.ndim(value) else float(found)

    def __repr__(self) -> str:
        low, high = self.interval()
        return (
            f"Forecast(mean={self.mean:.6g}, std={self.std:.6g}, 90% from {low:.6g} to {high:.6g})"
        )


def forecast_of(draws: Floats) -> Forecast:
    draws.setflags(write=False)
    scale = np.abs(draws).max() or 1.0  # keeps the squares of extreme units in range
    return Forecast(float(draws.mean()), float(scale * (draws / scale).std()), draws)


def _entry(name: Hashable, value: Any) -> str:
    return f"{name!r}: {value:.6g}" if isinstance(value, float) else f"{name!r}: {value!r}"
