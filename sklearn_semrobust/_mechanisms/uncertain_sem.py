"""Fitting every mechanism, and putting intervals around them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from .._inputs.known_bounds import Knowledge
from .._inputs.messages import listing
from .._inputs.ranges import origins
from .._merging import merge_rows
from .._state import Box, Sample, Schema, UncertainSEM
from .assignment import assign
from .fitting import default_center, fit_mechanism
from .hull import enclosing_box, fitted_vertices
from .intervals import fitted_box, with_known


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
    hull: bool,
    models: dict[int, Any],
    seed: int,
    n_jobs: int | None,
) -> UncertainSEM:
    jobs, merged = [], merge_rows(sample)
    for index in range(len(schema.variables)):
        point = default_center(schema, sample, index, center)
        if index in knowledge:
            point = np.where(np.isnan(knowledge[index].center), point, knowledge[index].center)
        # DoWhy draws from the global generator, so its choices are made before any thread starts.
        estimators = assign(schema, sample, index, models[index], seed) if index in models else None
        settings = {"varies": index in varying, "pooling": pooling, "seed": seed, "merged": merged}
        fit = delayed(fit_mechanism)
        jobs.append(fit(schema, sample, index, point, estimators=estimators, **settings))
    fits = Parallel(n_jobs=n_jobs, prefer="threads")(jobs)
    known = {
        index: Box(ends.lower, fits[index].typical, ends.upper) for index, ends in knowledge.items()
    }
    floors = origins(schema, sample, center)
    sem = UncertainSEM(
        schema, sample, tuple(fits), (), known, ranges, floors, hull=() if hull else None
    )
    return at_percentile(sem, percentile)


def at_percentile(sem: UncertainSEM, percentile: float) -> UncertainSEM:
    """The same fits and background knowledge, with other fitted intervals."""
    hull = None
    if sem.hull is None:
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
        warnings.warn(
            f"known_bounds for {listing(moved)} lie far from what the data show, and the nominal "
            "model was moved inside them. Check their units, and that intercepts are measured at "
            "`center`.",
            stacklevel=3,
        )
