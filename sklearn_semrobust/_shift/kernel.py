"""The default test of whether a variable is independent of the environment given its inputs.

`test="kernel"` is a score test. It draws nothing at random, and ignores the order of rows and
columns, units and labels.

1. Adjust. Regress the variable on a basis of its parents and the action: the linear terms, plus at
   most min(n/10, 3 n^0.4, 130) cubic splines and products of two or three inputs. Inputs with few
   combinations get one cell each. Each level of a discrete variable gets a penalised logistic fit.
   Identical rows are merged first.
2. Standardise. Divide continuous residuals by a fitted noise scale, and take bounded functions of
   them for location, scale and shape.
3. Score. In each environment, sum the residuals times *probes*: a constant, the action, the parents
   and their products. With no shift these sums have mean zero. Their covariance allows for the
   adjustment, so a bias needs the basis to miss both the mechanism and the way in which the parents
   shift.
4. Sum. For each kind of probe, add up the squared scores of all environments, less each row's
   product with itself. A gamma distribution of equal variance and skewness gives the p-value.
5. Combine. A weighted Šidák rule joins the p-values. The relative weights are intercept 70, action
   15, slopes 15, noise scale 10, products 3 and shape 2.

A noise-free linear mechanism that does not change gets a p-value of 1. For a curved one, the
statistics are damped once the residuals fall to about 1% of its departure from a line, since they
may then be the splines' own error. The test is conservative there.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._numerics.regression.projection import Design, Functions, Projection
from .._numerics.rows.clusters import design_effects
from .._state import Bools, Floats
from .basis import flexible_basis, linear_basis, probes
from .residuals import Residuals, continuous_residuals, level_residuals
from .scores import score_pvalues
from .table import Table

# Each statistic's relative share of the significance level, by kind of probe and then by response.
# Most goes to the intercept, whose shift moves a mean reward most directly.
PROBE_SHARES = {"intercept": 0.7, "action": 0.15, "slopes": 0.15, "second order": 0.03}
NOISE_SHARES = {1: 0.1, 2: 0.01, 3: 0.01}
# An environment is hidden when the inputs leave less than this share of its indicator's variance.
LEAST_OVERLAP = 0.02
# A smaller environment may be hidden by chance, and says little in any case.
FEWEST_REPORTED_ROWS = 10
MOST_SCORE_NUMBERS = 10_000_000
MOST_POLYNOMIALS = 12
CURVE_LEVEL = 2.5e-4


@dataclass(frozen=True)
class Finding:
    """A p-value, the codes of environments that the inputs give away, and what was assumed."""

    pvalue: float
    hidden: tuple[int, ...] = ()
    assumed_linear: bool = False


def kernel_test(table: Table, *, discrete: bool, degree: int | None = None) -> Finding:
    """With a `degree`, it adjusts for polynomials alone."""
    if np.ptp(table.target) == 0:
        return Finding(1.0)
    sizes, mass = table.by_environment(1.0), table.by_point(1.0)
    n_rows = sizes.sum()
    room = MOST_SCORE_NUMBERS // len(sizes)
    basis = _basis_of(table, discrete, degree)
    projection = Projection(Design(basis, table.n_points), mass)

    hidden = _absorbed(table, projection, sizes) | _labelled_by_an_input(table)
    # Any shift could then pass for a curve. A linear mechanism, which is what gets fitted later,
    # cannot absorb it so easily.
    assumed_linear = bool(sizes[hidden].sum() > n_rows / 2)
    if assumed_linear:
        projection = _linear_projection(table)
    else:
        hidden &= sizes >= FEWEST_REPORTED_ROWS

    size = projection.design.size
    functions, kinds = probes(table.inputs, int((np.sqrt(size**2 + 4 * room) - size) / 2))
    probe_design = Design(functions, table.n_points)
    pvalues: list[float] = []
    shares: list[float] = []
    for residuals in _residuals(table, projection, discrete):
        found = score_pvalues(table, residuals, probe_design, kinds)
        pvalues += found.values()
        shares += [NOISE_SHARES.get(response, PROBE_SHARES[kind]) for response, kind in found]
    pvalue = _weighted_sidak(np.array(pvalues), np.array(shares))
    return Finding(pvalue, tuple(table.present[hidden].tolist()), assumed_linear)


def follows_polynomials(table: Table, *, discrete: bool, degree: int) -> bool:
    """Whether the flexible basis finds nothing in what polynomials leave."""
    if np.ptp(table.target) == 0:
        return False
    plain, flexible = (
        Design(_basis_of(table, discrete, it), table.n_points) for it in (degree, None)
    )
    mass = table.by_point(1.0)
    for residuals in _residuals(table, Projection(plain, mass), discrete):
        richer = Projection(flexible, mass * residuals.variance)
        explained = richer.whitener.T @ flexible.transposed_times(
            table.by_point(residuals.values).T
        )
        freedom = richer.rank - residuals.projection.rank
        if freedom > 0 and (explained**2).sum(axis=0).max() > chdtri(freedom, CURVE_LEVEL):
            return False
    return True


def _basis_of(table: Table, discrete: bool, degree: int | None) -> Functions:
    informative = n_rows = table.weights.sum()
    if discrete:
        commonest = np.bincount(table.target.astype(np.intp), table.weights).max()
        informative = min(n_rows, 4 * (n_rows - commonest))
    effects = design_effects(table.target, table.weights, table.clusters, table.environment)
    if degree == 1:
        return linear_basis(table.inputs, informative / effects.mean())
    room = MOST_SCORE_NUMBERS // len(table.present)
    most = room if degree is None else min(room, MOST_POLYNOMIALS)
    return flexible_basis(table.inputs, informative / effects.mean(), most, degree)


def _residuals(table: Table, projection: Projection, discrete: bool) -> Iterator[Residuals]:
    if discrete:
        levels = np.flatnonzero(np.bincount(table.target.astype(np.intp)))
        for level in levels if len(levels) > 2 else levels[:1]:
            yield level_residuals(table, projection, level)
    elif noise := continuous_residuals(table, projection, _linear_projection(table)):
        yield noise


def _linear_projection(table: Table) -> Projection:
    basis = linear_basis(table.inputs, table.weights.sum())
    return Projection(Design(basis, table.n_points), table.by_point(1.0))


def _absorbed(table: Table, projection: Projection, sizes: Floats) -> Bools:
    """The environments whose indicators the basis all but reproduces."""
    totals = np.zeros((len(sizes), projection.design.size))
    for rows, points, runs in table.runs:
        basis, weights = projection.design.at(points), table.weights[rows]
        for environment, run in runs:
            totals[environment] += weights[run] @ basis[run]
    unexplained = sizes - ((totals @ projection.whitener) ** 2).sum(axis=1)
    return unexplained < LEAST_OVERLAP * sizes * (1 - sizes / sizes.sum())


def _labelled_by_an_input(table: Table) -> Bools:
    """The environments that have a site-level covariate's value to themselves.

    With more sites than knots the basis does not absorb them, but a curve still could.
    """
    labelled = np.zeros(len(table.present), dtype=bool)
    starts = table.starts
    for source in table.inputs:
        if source.n_distinct <= len(labelled):
            values = table.by_row(source.values)
            if (values == values[starts][table.environment]).all():
                _, group, counts = np.unique(
                    values[starts], return_inverse=True, return_counts=True
                )
                labelled |= counts[group] == 1
    return labelled


def _weighted_sidak(pvalues: Floats, shares: Floats) -> float:
    usable = pvalues < 1
    if not usable.any():
        return 1.0
    return float(-np.expm1(np.log1p(-pvalues[usable]) * shares.sum() / shares[usable]).max())
