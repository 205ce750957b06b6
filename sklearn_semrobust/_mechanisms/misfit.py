"""Finding mechanisms whose form the data plainly contradict.

Each environment and action has its own linear fit. What is left is put to a score test against
hinges in each continuous parent, and against products of the parents with the largest effects.

The rules for users are in doc/api_methods.rst.
"""

from collections.abc import Container, Hashable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from .._families import family_of, fitted_family
from .._families.base import Family
from .._inputs.messages import likewise, warn
from .._numerics.rows.clusters import design_effects
from .._numerics.rows.grouping import observed_rows, split_rows
from .._numerics.rows.weights import systematic_sample
from .._state import Floats, Ints, Sample, UncertainSEM

# The chance of any significant variable when every mechanism has the right form.
LEVEL = 1e-3
# Material shares of the residual variance. Most of a discrete variable's is beyond any model.
MATERIAL_SHARE, MATERIAL_DISCRETE_SHARE = 0.05, 0.02
# Of the variable's own variance. Without it, any curvature would count where there is no noise.
NEGLIGIBLE_VARIANCE = 1e-3

# These bound the cost.
MOST_ROWS = 5000
MOST_ACTIONS = 10
MOST_LEVELS = 4
MOST_CROSSED = 8
MOST_KNOTS = 7
ROWS_PER_KNOT = 40
ROWS_PER_COEFFICIENT = 5
MOST_STEPS = 10

TOLERANCE = 1e-9
LEAST_VARIANCE = 1e-4
# Candidate terms, as rows by columns, under the parents that they are made of.
Terms = dict[tuple[int, ...], Floats]


@dataclass(frozen=True)
class Finding:
    share: float = 0.0
    pvalue: float = 1.0
    parents: tuple[int, ...] = ()
    material: bool = False


@dataclass(frozen=True)
class Leftover:
    """One action's residuals and candidate terms, once each cell's own fit is taken out.

    Rows are scaled by the root of their weights. `variances` estimates each one's noise.
    """

    residuals: Floats
    terms: Floats
    variances: Floats
    noise: float
    freedom: float

    def test(self, columns: Ints) -> tuple[float, int, float]:
        """A chi-square statistic, its degrees of freedom, and the squares explained past chance."""
        terms = self.terms[:, columns]
        sizes, axes = np.linalg.eigh(terms.T @ terms)
        kept = sizes > TOLERANCE * self.freedom
        basis = terms @ (axes[:, kept] / np.sqrt(sizes[kept]))
        score, spread = self.residuals @ basis, (basis.T * self.variances) @ basis
        robust = score @ np.linalg.solve(spread + TOLERANCE * np.eye(len(score)), score)
        # The first is misled by uneven noise, and the second by rare events.
        statistic = min(score @ score / self.noise, robust)
        return statistic, len(score), score @ score - len(score) * self.noise


def misfit_table(
    sem: UncertainSEM,
    among: Container[int] | None = None,
    shared: dict[Hashable, Any] | None = None,
) -> pd.DataFrame:
    """One row for each mechanism that has a parent and no scikit-learn model."""
    names, rows, known = sem.schema.names, [], {} if shared is None else shared
    testable = [
        index
        for index, variable in enumerate(sem.schema.variables)
        if variable.parents and sem.fits[index].curve is None
    ]
    for index in testable:
        if among is None or index in among:
            own, fit = sem.schema.variables[index], sem.fits[index]
            key = "misfit", own.name, *(names[it] for it in own.parents), fit.typical.tobytes()
            if key not in known:
                found = _examine(sem, index)
                known[key] = found, [*(names[parent] for parent in found.parents), None, None]
            found, blamed = known[key]
            flagged = found.material and found.pvalue < LEVEL / len(testable)
            rows.append((names[index], found.share, found.pvalue, *blamed[:2], flagged))
    columns = ["variable", "share", "pvalue", "parent", "interacts_with", "misfit"]
    table = pd.DataFrame(rows, columns=columns, dtype=object)
    return table.astype({"share": float, "pvalue": float, "misfit": bool})


def warn_of_misfit(sem: UncertainSEM, shared: dict[Hashable, Any] | None) -> None:
    table = misfit_table(sem, _in_use(sem), shared)
    table = table[table["misfit"]].sort_values("share", ascending=False, kind="stable")
    for row in table.head(1).itertuples():
        family = family_of(sem.schema.variables[sem.schema.names.index(row.variable)])
        cause, remedy = f"it bends in {row.parent!r}", f"Transform or bin {row.parent!r}"
        if row.interacts_with is not None:
            cause = f"{row.parent!r} and {row.interacts_with!r} interact"
            remedy = "Give their combination a column of its own"
        remedy += ", or set mechanisms='boosting' with the ellipsoid or the hull"
        warn(
            f"The mechanism of {row.variable!r} is not {family.adjective}: "
            f"{cause}. Nonlinear terms explain {row.share:.0%} of its residual variance, so worst "
            f"cases may be too high or too low. {remedy}. See `diagnostics_`."
            f"{likewise(table['variable'].iloc[1:])}"
        )


def _in_use(sem: UncertainSEM) -> set[int]:
    """The mechanisms that values depend on. A context that cannot move keeps its logged values."""
    schema = sem.schema
    shifting = [i for i, fit in enumerate(sem.fits) if len(fit.estimates) > 1 or i in sem.known]
    moving = set(schema.with_descendants(shifting)).intersection(schema.contexts)
    return moving | set(schema.with_ancestors([schema.outcome])).difference(schema.contexts)


def _examine(sem: UncertainSEM, index: int) -> Finding:
    schema, variable, fit = sem.schema, sem.schema.variables[index], sem.fits[index]
    parents = [schema.variables[parent] for parent in variable.parents]
    if not variable.width or (len(parents) == 1 and parents[0].discrete):
        return Finding()
    sample = _screened(sem, index)
    features = schema.features(sample.codes, variable.parents) - fit.center
    design = np.column_stack([np.ones(len(features)), features])
    terms, codes = _candidate_terms(sem, index, sample), sample.codes[:, index]
    family = fitted_family(sem, index)

    def judged(rows: Ints, target: Floats, output: int) -> Finding:
        start = (design * fit.typical[sample.actions, output, :-1]).sum(axis=1)
        return _judge(sample, rows, design, target, terms, start, family)

    if not variable.discrete:
        return judged(np.arange(len(codes)), family.target(codes)[:, 0], 0)
    # Among the rows of one level and the reference, a multinomial mechanism is logistic.
    findings = [
        judged(np.flatnonzero((codes == 0) | (codes == output + 1)), 1.0 * (codes > 0), output)
        for output in _largest(np.array(variable.feature_means), MOST_LEVELS)
    ]
    plain = [found for found in findings if found.material and found.pvalue < LEVEL]
    worst = min(plain or findings, key=lambda found: found.pvalue)
    return replace(worst, pvalue=min(worst.pvalue * len(findings), 1))


def _screened(sem: UncertainSEM, index: int) -> Sample:
    """A bounded number of the mechanism's rows, in cells that are large enough to tell."""
    sample, variable = sem.sample, sem.schema.variables[index]
    rows = observed_rows(sem.schema, sample, index)
    actions = sample.actions * variable.intervened
    common = _largest(np.bincount(actions[rows], sample.weights[rows]), MOST_ACTIONS)
    if sem.schema.n_actions > MOST_ACTIONS:
        rows = rows[np.isin(actions[rows], common)]
    if len(rows) > MOST_ROWS:
        sizes = np.bincount(sample.environments[rows])
        needed = ROWS_PER_COEFFICIENT * len(common) * (len(sem.fits[index].center) + 1)
        filling = int(np.searchsorted(np.cumsum(np.sort(sizes)[::-1]), MOST_ROWS)) + 1
        if len(sizes) > (most := max(MOST_ROWS // needed, filling)):
            rows = rows[np.isin(sample.environments[rows], _largest(sizes, most))]
    weights = sample.weights[rows]
    if len(rows) > MOST_ROWS and (step := weights.sum() / MOST_ROWS) > 1:
        picked, factors = systematic_sample(weights, MOST_ROWS)
        rows, weights = rows[picked], (weights[picked] * factors / step).round()
    return replace(sample.take(rows), actions=actions[rows], weights=weights)


def _candidate_terms(sem: UncertainSEM, index: int, sample: Sample) -> Terms:
    """Hinges in each continuous parent, and products of the parents with the largest effects."""
    parents = sem.schema.variables[index].parents
    per_action = sample.weights.sum() / len(np.unique(sample.actions))
    n_knots = int(np.clip(per_action // ROWS_PER_KNOT, 2, MOST_KNOTS))
    slopes = np.abs(sem.fits[index].typical[..., 1:-1]).max(axis=(0, 1))
    terms: Terms = {}
    factors, effects = [], []
    for parent in parents:
        variable = sem.schema.variables[parent]
        features = variable.features(sample.codes[:, parent])
        own, slopes = slopes[: variable.width], slopes[variable.width :]
        effects.append(own @ features.std(axis=0))
        factors.append(features[:, _largest(np.array(variable.feature_means), MOST_LEVELS)])
        if not variable.discrete:
            # Without its ends, a column that is mostly zero has knots among its other values.
            inner = features[(features > features.min()) & (features < features.max())]
            if len(inner):
                knots = np.quantile(inner, np.arange(1, n_knots + 1) / (n_knots + 1))
                terms[parent,] = np.maximum(features - np.unique(knots), 0)
    for one, other in combinations(_largest(np.array(effects), MOST_CROSSED), 2):
        products = factors[one][:, :, None] * factors[other][:, None, :]
        terms[parents[one], parents[other]] = products.reshape(len(products), -1)
    return {key: block for key, block in terms.items() if block.size}


def _judge(
    sample: Sample,
    rows: Ints,
    design: Floats,
    target: Floats,
    terms: Terms,
    start: Floats,
    family: Family,
) -> Finding:
    """Test each group of terms in all actions at once. `start` is the nominal predictor."""
    if not terms:
        return Finding()
    stacked = np.hstack(list(terms.values()))
    owner = np.repeat(np.arange(len(terms)), [block.shape[1] for block in terms.values()])
    leftovers = []
    for own in split_rows(rows, sample.actions):
        cells = [
            _without_own_fit(
                design[cell],
                target[cell],
                stacked[cell],
                sample.weights[cell],
                start[cell],
                family,
            )
            for cell in split_rows(own, sample.environments)
        ]
        residuals, rest, variances, spare = map(np.concatenate, zip(*cells, strict=True))
        freedom = spare.sum()
        if freedom >= 1 and (noise := residuals @ residuals / freedom) > TOLERANCE:
            noise = noise if family.is_linear else max(noise, 1)
            order = np.concatenate(split_rows(own, sample.environments))
            clusters, weights = sample.take(order).clusters, sample.weights[order]
            (effect,) = design_effects(residuals / np.sqrt(weights + TOLERANCE), weights, clusters)
            leftovers.append(
                Leftover(residuals, rest, variances * effect, noise * effect, freedom / effect)
            )

    def tested(columns: Ints) -> Floats:
        return sum((np.array(part.test(columns)) for part in leftovers), start=np.zeros(3))

    statistics, freedoms, explained = np.transpose(
        [tested(np.flatnonzero(owner == group)) for group in range(len(terms))]
    )
    if not freedoms.any():
        return Finding()
    pvalues = np.where(freedoms > 0, chdtrc(np.maximum(freedoms, 1), statistics), 1)
    pvalues = np.minimum(pvalues * np.count_nonzero(freedoms), 1)
    suspects = np.flatnonzero(pvalues <= max(pvalues.min(), LEVEL))
    excess = max(tested(np.flatnonzero(np.isin(owner, suspects)))[2], 0)
    share = excess / sum(part.noise * part.freedom for part in leftovers)
    material = (
        share >= MATERIAL_SHARE and excess >= NEGLIGIBLE_VARIANCE * sample.weights[rows].sum()
        if family.is_linear
        else share >= MATERIAL_DISCRETE_SHARE
    )
    blamed = list(terms)[suspects[explained[suspects].argmax()]]
    return Finding(float(share), float(pvalues.min()), blamed, bool(material))


def _without_own_fit(
    design: Floats,
    target: Floats,
    terms: Floats,
    weights: Floats,
    predictor: Floats,
    family: Family,
) -> tuple[Floats, Floats, Floats, Floats]:
    """One cell's residuals and terms, and each row's noise variance and degrees of freedom."""
    for _ in range(MOST_STEPS):
        (mean,), (variance,) = family.curvature(predictor[None])
        variance = np.maximum(variance, LEAST_VARIANCE)
        scale, working = np.sqrt(weights * variance), (target - mean) / variance
        basis, sizes, _ = np.linalg.svd(design * scale[:, None], full_matrices=False)
        basis = basis[:, sizes > TOLERANCE * sizes[0]]
        fitted = basis @ (scale * working @ basis)
        # Newton stops once the rows no longer object: a small cell's full fit would be separated.
        if family.is_linear or fitted @ fitted < chdtri(basis.shape[1], 0.05):
            break
        predictor = predictor + fitted / scale / max(np.abs(fitted / scale).max() / 4, 1)
    residuals, terms = scale * working - fitted, terms * scale[:, None]
    spare = np.maximum(weights - (basis**2).sum(axis=1) * np.minimum(weights, 1), 0)
    variances = residuals**2 / np.maximum(spare, TOLERANCE)
    return residuals, terms - basis @ (basis.T @ terms), variances, spare


def _largest(sizes: Floats, most: int) -> Ints:
    return np.argsort(-sizes, kind="stable")[:most]
