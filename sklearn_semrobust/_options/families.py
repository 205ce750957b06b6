"""Reading which family each variable's equation belongs to."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from .._families import FAMILIES, family_of
from .._inputs.columns import as_numbers
from .._inputs.logs import FitArguments, Logs, read_reward
from .._inputs.messages import check_named, check_option
from .._inputs.structure import Structure
from .._inputs.tables import is_partitioned
from .._state import Floats, Schema

AMOUNTS = ("poisson", "tweedie")


def read_families(given: object, logs: Logs, structure: Structure) -> dict[Hashable, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"families must be a dict such as {{'visits': 'poisson'}}; got {given!r}.")
    variables = [node for node in structure.graph if node != structure.action]
    check_named("families", given, variables, "variable of the graph")
    families = dict(given)
    for name, family in given.items():
        check_option(f"The family of {name!r}", family, tuple(FAMILIES))
        if FAMILIES[family].discrete:
            continue
        numbers = as_numbers(logs.reward if name == structure.outcome else logs.columns[name])
        objection: str | None = "it holds labels"
        if numbers is not None:
            if family == "poisson" and _are_rates(numbers):
                families[name] = "tweedie"  # the same equations, with no counts to sum over
            objection = FAMILIES[families[name]].objection(numbers[np.isfinite(numbers)])
        if numbers is not None and np.isnan(numbers).any() and name not in structure.after_action:
            objection = objection or (None if FAMILIES[family].is_linear else "it has gaps to fill")
        if objection:
            raise ValueError(
                f"{name!r} cannot have the family {family!r}: {objection}. Correct its values, or "
                "leave it out of `families`."
            )
    return families


def with_families(schema: Schema, families: Mapping[Hashable, str]) -> Schema:
    variables = [replace(it, family=families.get(it.name)) for it in schema.variables]
    relevant = [variables[index] for index in schema.with_ancestors([schema.outcome])]
    nonlinear = [it for it in relevant if not family_of(it).is_linear]
    feeding = schema.with_ancestors([parent for it in nonlinear for parent in it.parents])
    for index, variable in enumerate(variables):
        if family_of(variable).is_mean_only and (variable.context or index in feeding):
            role = "is a context" if variable.context else "feeds an equation that is not linear"
            raise ValueError(
                f"{variable.name!r} is an amount or a rate, of which its family gives only the "
                f"mean. But it {role}, so its spread matters too. Leave it out of `families`."
            )
    return replace(schema, variables=tuple(variables))


def with_exposure(given: FitArguments, families: object, trials: Hashable) -> FitArguments:
    """A Poisson rate's `sample_weight` is its exposure, which is read as `trials` are.

    Whole days or miles would otherwise count as so many rows that all had the same rate. With any
    log link, the rounds behind a summary are amounts.
    """
    stated = families.items() if isinstance(families, Mapping) else ()
    own = [it for name, it in stated if name not in given.frame]
    given, is_poisson = replace(given, is_amount=any(it in AMOUNTS for it in own)), "poisson" in own
    has_trials = trials is not None or given.roles["trials"] is not None
    if not is_poisson or has_trials or not is_list_like(given.sample_weight):
        return given
    if is_partitioned(given.X):
        exposure, rates = given.sample_weight, (given.y % 1 > 0).any().compute()
    else:
        exposure, rates = given.weights, _are_rates(read_reward(given.y, len(given.frame)))
    roles = {**given.roles, "trials": exposure}
    return replace(given, sample_weight=(exposure > 0) * 1.0, roles=roles) if rates else given


def _are_rates(numbers: Floats | pd.Series) -> bool:
    return bool((numbers[np.isfinite(numbers)] % 1 > 0).any())
