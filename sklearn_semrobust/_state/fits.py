"""The fitted mechanisms, and the uncertainty set around them."""

from dataclasses import dataclass
from typing import Any

from scipy.special import stdtrit

from .environments import NO_ATTRIBUTES, Attributes, Description
from .model import Posterior
from .problem import Floats, Ints, Sample, Schema


@dataclass(frozen=True, eq=False)
class Curve:
    """The scikit-learn models that bend one mechanism's linear predictor.

    `bends` are keyed by (environment, action). All environments share that of -1, and one's own
    replaces it by the share `weight`. The models read `columns`, which are ``locations + scales *
    coded``. They predict ``location + scale * coded``, or `labels`, whose shares are `frequencies`.

    A curve may have a `basis` instead. `mixing`, as (action, curve, output), turns those models'
    outputs into further regressors, which have `names`. Their slopes follow the parents'.
    """

    @dataclass(frozen=True, eq=False)
    class Bend:
        """`weight` times a model's coded prediction, less a `plane` of terms by outputs.

        `lower` and `upper` enclose the coded parents that it was fitted on. If it memorises them,
        the one of the `fold_models` that did not see the nearest row answers in its place:
        `neighbours` finds that row, and `folds` has its fold. A model with `grids` reads only
        those coded features, each at its grid's nearest point, and gives a coded number.
        """

        model: Any
        weight: float
        plane: Floats
        lower: Floats
        upper: Floats
        fold_models: tuple[Any, ...] = ()
        neighbours: Any = None
        folds: Ints | None = None
        grids: dict[int, Floats] | None = None

    columns: tuple[str, ...]
    locations: Floats
    scales: Floats
    location: float
    scale: float
    labels: tuple[Any, ...]
    frequencies: Floats
    bends: dict[tuple[int, int], Bend]
    basis: tuple[Bend, ...] = ()
    mixing: Floats | None = None
    names: tuple[str, ...] = ()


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
    `curve`, the coefficients are only a correction to it. `shape` is what else its family keeps.

    `posteriors` are the multilevel model's, for the coefficients and then for any noise scale. If
    the box or the hull takes as stable what the model lets vary, the model's fit is `unspanned`.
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
    untried: tuple[Untried, ...] = ()
    shape: tuple[float, ...] = ()
    posteriors: tuple[Posterior, ...] = ()
    unspanned: "MechanismFit | None" = None

    @property
    def n_curves(self) -> int:
        """How many of the last slopes are on a curve's basis, and on no parent."""
        return len(self.curve.names) if self.curve else 0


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
    """The flat coefficients' distribution: ``centre + axes @ t``, for a spherical Student's t.

    It is about the logged `environment`, or a new one. The first `n_shared` axes mean the same in
    all of them. A negative noise scale counts as zero. Behind a link the centre is a median, and
    the `nominal` coefficients, which give the mean, lie beside it.

    The last axes are those of related terms. Their coordinates are sums over independent `sources`
    of standard normal numbers, which mean the same under any `description`.
    """

    centre: Floats
    axes: Floats
    freedom: float
    environment: int | None = None
    n_shared: int = 0
    nominal: Floats | None = None
    description: Description | None = None
    sources: tuple[dict[tuple[int, ...], Floats], ...] = ()

    @property
    def subject(self) -> Description:
        return self.description or Description(logged=self.environment)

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
    the position of one that is added to it, or -1. Those are `shared`, and end the vector.

    If the `sample` has only some of the rows, `context_error` is the covariance of the mean of all
    rows' contexts. In a set about a logged environment, the rows have other `row_weights`.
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
    shared: Box | None = None
    context_error: Floats | None = None
    row_weights: Floats | None = None
    attributes: Attributes = NO_ATTRIBUTES

    @property
    def weights(self) -> Floats:
        """Those with which values are averaged over the rows."""
        return self.sample.weights if self.row_weights is None else self.row_weights

    @property
    def has_sources(self) -> bool:
        """Whether a flat vector ends with the environment that each variable follows."""
        return self.hull is not None


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The two-stage method's SEM, which is worst for the logging policy, as a flat vector.

    `floored` are the variables that the default non-negativity holds up.
    """

    model: Floats
    timed_out: bool
    floored: tuple[int, ...]
