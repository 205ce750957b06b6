"""Fitting every mechanism, and putting intervals around them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from .._curves.assignment import assign
from .._inputs.messages import listing, warn
from .._options.known_bounds import Knowledge
from .._options.ranges import origins
from .._rows.merging import merge_rows
from .._sets.box.intervals import ellipsoid_boxes, fitted_box, with_known
from .._sets.hull.vertices import enclosing_box, fitted_vertices
from .._state import Box, Floats, MechanismFit, Sample, Schema, UncertainSEM
from .fitting import Fitter, default_centers, fit_mechanism


def fit_uncertain_sem(
    schema: Schema,
    sample: Sample,
    varying: list[int],
    knowledge: dict[int, Knowledge],
    ranges: dict[int, tuple[float, float]],
    *,
    percentile: float,
    center: str | None,
    pooling: str | None,
    shrinks: bool,
    hull: bool,
    models: dict[int, Any],
    seed: int,
    n_jobs: int | None,
) -> UncertainSEM:
    centers = default_centers(schema, sample, center)
    for index, stated in knowledge.items():
        centers[index] = np.where(np.isnan(stated.center), centers[index], stated.center)
    # DoWhy draws from the global generator, so its choices are made before any thread starts.
    estimators = {i: assign(schema, sample, i, models[i], seed) for i in sorted(models)}
    fits = fit_mechanisms(
        schema,
        sample,
        varying,
        centers,
        pooling,
        shrinks=shrinks,
        estimators=estimators,
        seed=seed,
        n_jobs=n_jobs,
    )
    known = {
        index: Box(ends.lower, fits[index].typical, ends.upper) for index, ends in knowledge.items()
    }
    floors = origins(schema, sample, center)
    sem = UncertainSEM(schema, sample, fits, (), known, ranges, floors, hull=() if hull else None)
    return at_percentile(sem, percentile)


def fit_mechanisms(
    schema: Schema,
    sample: Sample,
    varying: Collection[int],
    centers: list[Floats],
    pooling: str | None = "partial",
    *,
    shrinks: bool = True,
    estimators: Mapping[int, list[Any]] | None = None,
    fitters: Mapping[int, Fitter] | None = None,
    seed: int = 0,
    n_jobs: int | None,
) -> tuple[MechanismFit, ...]:
    fit = delayed(
        partial(
            fit_mechanism, merged=merge_rows(sample), pooling=pooling, shrinks=shrinks, seed=seed
        )
    )
    jobs = [
        fit(
            schema,
            sample,
            index,
            center,
            varies=index in varying,
            estimators=(estimators or {}).get(index),
            fitter=(fitters or {}).get(index),
        )
        for index, center in enumerate(centers)
    ]
    return tuple(Parallel(n_jobs=n_jobs, prefer="threads")(jobs))


def at_percentile(sem: UncertainSEM, percentile: float) -> UncertainSEM:
    """The same fits and background knowledge, with other fitted intervals."""
    hull = None
    if sem.ellipsoid is not None:
        boxes = ellipsoid_boxes(sem.ellipsoid, sem.fits, sem.ellipsoid.radius(percentile))
    elif sem.hull is None:
        boxes = [
            fitted_box(fit, percentile, after_action=not variable.context)
            for variable, fit in zip(sem.schema.variables, sem.fits, strict=True)
        ]
    else:
        hull = tuple(fitted_vertices(sem, index, percentile) for index in range(len(sem.fits)))
        boxes = list(map(enclosing_box, hull, sem.fits))
    for index, known in sem.known.items():
        boxes[index] = with_known(boxes[index], known.lower, known.upper)
    return replace(sem, boxes=tuple(boxes), percentile=percentile, hull=hull)


def warn_of_contradicted_knowledge(sem: UncertainSEM) -> None:
    """A slip of units or of centring shows as a known interval far from the data's estimate."""
    moved = []
    for index in sem.known:
        box, typical = sem.boxes[index], sem.fits[index].typical
        if (np.abs(box.nominal - typical) > 0.5 + (box.upper - box.lower)).any():
            moved.append(sem.schema.names[index])
    if moved:
        warn(
            f"known_bounds for {listing(moved)} lie far from what the data show, and the nominal "
            "model was moved inside them. Check their units, and that intercepts are measured at "
            "`center`."
        )
