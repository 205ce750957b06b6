"""Equations as dicts of coefficients, and reading those that a user wrote."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from .._families.terms import NOISE_SCALE

# (variable, level, action) -> term -> coefficient. NaN is a coefficient that the model leaves open.
Equations = dict[tuple[Any, Any, Any], dict[Hashable, float]]
FORM = "a dict of variable -> {term: coefficient}, or of variable -> {action: {term: coefficient}}"


def read_written(model: Mapping, where: str, action: Hashable | None, wanted: Any) -> Equations:
    sem: Equations = {}
    for key, body in model.items():
        name, level = split_key(key)
        if wanted is not None and name not in wanted:
            continue
        if not isinstance(body, Mapping | pd.Series):
            raise TypeError(f"In {where}, {key!r} is {body!r}. A model is {FORM}.")
        body = dict(body)
        by_action = body and all(isinstance(part, Mapping | pd.Series) for part in body.values())
        for label, equation in (body if by_action else {None: body}).items():
            for term, value in equation.items():
                if not isinstance(value, Real) or not math.isfinite(value):
                    raise ValueError(
                        f"In {where}, the term {term!r} of {key!r} is {value!r}. Give a finite "
                        f"number; a model is {FORM}."
                    )
                if term == NOISE_SCALE and value < 0:
                    raise ValueError(f"In {where}, {key!r} has a negative noise_scale.")
                if action is not None and split_key(term)[0] == action:
                    raise ValueError(
                        f"In {where}, {key!r} has the action as a term, {term!r}. Write one "
                        "equation per action, as {action: {term: coefficient}}."
                    )
            sem[name, level, label] = {term: float(value) for term, value in equation.items()}
    return sem


def split_key(key: Hashable) -> tuple[Hashable, str | None]:
    """The variable and the level of ``"variable=level"``."""
    if isinstance(key, str) and "=" in key:
        name, _, level = key.partition("=")
        return name, level
    return key, None
