"""The families of equations: how each is fitted, valued, differentiated and enclosed."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._inputs.messages import listing
from .._state import Schema, UncertainSEM, Variable
from .base import Family
from .linear import Linear
from .multinomial import Multinomial
from .poisson import Poisson
from .tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {
    "linear": Linear,
    "multinomial": Multinomial,
    "poisson": Poisson,
    "tweedie": Tweedie,
}


def family_of(variable: Variable) -> Family:
    return FAMILIES[variable.family or ("multinomial" if variable.discrete else "linear")](variable)


def fitted_family(sem: UncertainSEM, index: int) -> Family:
    fit, family = sem.fits[index], family_of(sem.schema.variables[index])
    if not fit.shape:
        return family
    headroom = sem.boxes[index].upper[..., 0].max() - np.nanmax(fit.estimates[..., 0])
    return replace(family, shape=fit.shape, headroom=max(float(headroom), 0.0))


def refuse_other_families(schema: Schema, indices: Iterable[int], subject: str) -> None:
    """For a `subject` that knows only the paper's families."""
    variables = [schema.variables[index] for index in indices]
    if others := [variable.name for variable in variables if not family_of(variable).in_paper]:
        raise ValueError(
            f"{subject} takes only linear and multinomial equations, and `families` gives another "
            f"to {listing(others)}. Use one or the other."
        )
