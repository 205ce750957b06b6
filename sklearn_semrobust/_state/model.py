"""The multilevel model of one mechanism: its terms, its data and its posterior."""

from collections.abc import Hashable
from dataclasses import dataclass

from .environments import Attributes
from .problem import Floats, Ints


@dataclass(frozen=True)
class Prior:
    """`scale` is the median of a standard deviation's prior or, if it `is_fixed`, its value.

    Each action's effects have a variance of their own, unless it `is_tied`.
    """

    scale: float
    is_fixed: bool = False
    is_tied: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    """Effects on some `coefficients`, in these `units`: `shared` by the actions, and `by_action`.

    A term that `is_local` is drawn anew in each environment. Any other is the same in all, or
    multiplies a column of its `predictors`, which have a row for each environment. Those may be
    the contexts' means times `context_loadings`.
    """

    name: str
    coefficients: Ints
    units: Floats
    shared: Prior
    by_action: Prior | None
    predictors: Floats | None = None
    context_loadings: Floats | None = None
    is_local: bool = False


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each cell's X'WX and X'Wy, with the axes (environment, action, coefficient).

    Clusters may give an environment's actions an error in common, of the variance `shared_error`.
    It `is_expanded` if it only approximates that of a family with a link.
    """

    precision: Floats
    information: Floats
    shared_error: Floats | float = 0.0
    is_expanded: bool = False


@dataclass(frozen=True, eq=False)
class Related:
    """The `attributes` that act on a mechanism's intercepts, and what they add to its coefficients.

    Those among its `parents` have some of its slopes, whose centred `features` are given for each
    environment. Each output has the standard `deviations` of its own variance components, and
    the times of its `steps`.
    """

    attributes: Attributes
    parents: dict[Hashable, Ints]
    features: Floats
    deviations: tuple[Floats, ...] = ()
    offsets: Floats | float = 0.0
    steps: tuple[tuple[float, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Posterior:
    """The fitted standard `deviations` of the variance components, and the `mean` of each action.

    Intercepts are at the parents' means. Two further variances of that mean are such that no
    environment's rows can lessen them: the `cluster_error` that all actions share, of clusters that
    span the environments, and each action's `skew_error`.

    The rest bears only on a logged environment's own estimates: its `own` likelihood, and the
    `loudness` of each cell's noise.
    """

    terms: tuple[Term, ...]
    likelihood: Likelihood
    deviations: Floats
    mean: Floats
    cluster_error: Floats | float = 0.0
    skew_error: Floats | float = 0.0
    own: Likelihood | None = None
    loudness: Floats | None = None
    related: Related | None = None

    @property
    def varies(self) -> bool:
        return any(term.is_local for term in self.terms)


class Law:
    """Pickles of 0.2.0 name this, `Environments` and `Variation`. Nothing reads them."""

    class Environments:
        pass


class Variation:
    pass
