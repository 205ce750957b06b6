"""The names and units of a mechanism's coefficients."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from .._state import Curve, Floats, Schema
from . import family_of

INTERCEPT = "intercept"
NOISE_SCALE = "noise_scale"


@dataclass(frozen=True)
class Term:
    """A coefficient is ``offset + factor * coded`` in the user's units.

    For a slope, the parent's feature is ``location + scale * coded`` in the user's units.
    `aliases` are the other names by which `known_bounds` can reach it.
    """

    name: Hashable
    factor: float
    offset: float = 0.0
    location: float = 0.0
    scale: float = 1.0
    aliases: tuple[Hashable, ...] = ()


def level_term(parent: Hashable, level: object) -> str:
    return f"{parent}={level}"


def terms_of(schema: Schema, index: int, curve: Curve | None = None) -> list[Term]:
    """The terms in the order of the coefficients. Only a linear equation has a noise scale."""
    variable = schema.variables[index]
    family = family_of(variable)
    location, scale = family.predictor_units
    terms = [Term(INTERCEPT, scale, location)]
    for parent in (schema.variables[p] for p in variable.parents):
        by_level = tuple(level_term(parent.name, level) for level in parent.levels[1:])
        if parent.width == 1:
            units = parent.location, parent.scale
            terms.append(Term(parent.name, scale / parent.scale, 0.0, *units, aliases=by_level))
        else:
            terms += [Term(name, scale, aliases=(parent.name,)) for name in by_level]
    terms += [Term(name, scale) for name in (curve.names if curve else ())]
    return [*terms, Term(NOISE_SCALE, scale)] if family.is_linear else terms


def parent_means(schema: Schema, index: int) -> Floats:
    parents = schema.variables[index].parents
    return np.array([mean for p in parents for mean in schema.variables[p].feature_means], float)


def recentring(schema: Schema, index: int, center: Floats) -> Floats:
    """The matrix that moves an action's intercepts from the parents' means to `center`."""
    matrix: Floats = np.eye(1 + len(center))
    means = parent_means(schema, index)
    matrix[0, 1 : 1 + len(means)] = center[: len(means)] - means
    return np.kron(np.eye(schema.variables[index].width), matrix)
