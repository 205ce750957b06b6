"""What is to be fitted, and where each intercept is measured."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._families.terms import parent_means
from .._options.known_bounds import Knowledge
from .._state import NO_ATTRIBUTES, Attributes, Floats, Sample, Schema
from .whole import Whole


@dataclass(frozen=True, eq=False)
class FitProblem:
    """What to fit. The `varying` mechanisms are fitted in each environment.

    The `unspanned` ones vary in the model too, but the set takes them as stable, unless it
    `heeds_outliers` and the outcome has one. With `shrinks`, partial pooling also draws the actions
    together. The `sample` may be of a `whole`. A user's model is a regressor of the multilevel
    model, unless it is `stacked` beside it. Several graphs keep their tests and fits in `shared`.
    """

    schema: Schema
    sample: Sample
    varying: Collection[int]
    centers: Sequence[Floats]
    n_jobs: int | None
    pooling: str | None = "partial"
    shrinks: bool = True
    seed: int = 0
    whole: Whole | None = None
    unspanned: Collection[int] = ()
    heeds_outliers: bool = False
    attributes: Attributes = NO_ATTRIBUTES
    stacked: bool = False
    shared: dict[Hashable, Any] | None = None

    @property
    def is_pooled(self) -> bool:
        """Whether it is the multilevel model as a whole, and neither of the published ways."""
        return self.shrinks and self.pooling is not None

    @property
    def modelled(self) -> list[int]:
        """The mechanisms that follow the action, or can move."""
        schema = self.schema
        acted = [index for index, variable in enumerate(schema.variables) if not variable.context]
        both = schema.with_descendants([*self.varying, *acted])
        return [index for index in both if schema.variables[index].width]


def centers_of(
    schema: Schema, sample: Sample, center: str | None, knowledge: Mapping[int, Knowledge]
) -> list[Floats]:
    """Where each intercept is measured, in the coding of the parents' features."""
    centers = [_default_center(schema, sample, i, center) for i in range(len(schema.variables))]
    for index, stated in knowledge.items():
        centers[index] = np.where(np.isnan(stated.center), centers[index], stated.center)
    return centers


def _default_center(schema: Schema, sample: Sample, index: int, center: str | None) -> Floats:
    if center == "mean":
        return parent_means(schema, index)
    points = []
    for parent in schema.variables[index].parents:
        variable = schema.variables[parent]
        if center == "min":
            point = 0.0 if variable.discrete else np.nanmin(sample.codes[:, parent])
        else:
            point = -variable.location / variable.scale if variable.width == 1 else 0.0
        points += [point] * variable.width
    return np.array(points, dtype=float)
