"""Reading which family each variable's equation belongs to."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from .._families import FAMILIES
from .._inputs.columns import as_numbers
from .._inputs.logs import Logs
from .._inputs.messages import check_named, check_option
from .._inputs.structure import Structure
from .._state import Schema


def read_families(given: object, logs: Logs, structure: Structure) -> dict[Hashable, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"families must be a dict such as {{'visits': 'poisson'}}; got {given!r}.")
    variables = [node for node in structure.graph if node != structure.action]
    check_named("families", given, variables, "variable of the graph")
    for name, family in given.items():
        check_option(f"The family of {name!r}", family, tuple(FAMILIES))
        if FAMILIES[family].discrete:
            continue
        numbers = as_numbers(logs.reward if name == structure.outcome else logs.columns[name])
        objection: str | None = "it holds labels"
        if numbers is not None:
            objection = FAMILIES[family].objection(numbers[np.isfinite(numbers)])
        if numbers is not None and np.isnan(numbers).any() and name not in structure.after_action:
            objection = objection or (None if FAMILIES[family].is_linear else "it has gaps to fill")
        if objection:
            raise ValueError(
                f"{name!r} cannot have the family {family!r}: {objection}. Correct its values, or "
                "leave it out of `families`."
            )
    return dict(given)


def with_families(schema: Schema, families: Mapping[Hashable, str]) -> Schema:
    variables = (replace(it, family=families.get(it.name)) for it in schema.variables)
    return replace(schema, variables=tuple(variables))
