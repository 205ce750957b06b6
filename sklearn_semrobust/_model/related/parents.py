"""Attributes that are also contexts of the graph."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..._families import family_of
from ..._families.terms import parent_means
from ..._state import Attributes, Description, Floats, Related, Sample, Schema, UncertainSEM
from .terms import relations_of

# In log-odds: a level this far ahead is every row's.
CERTAIN = 20.0


def attribute_variables(schema: Schema, attributes: Attributes) -> dict[Hashable, list[int]]:
    """Each one's variable, and then any that marks its gaps."""
    names = {it.name for it in attributes.columns}
    return {
        it.name: [index] if it.gap is None else [index, it.gap]
        for index, it in enumerate(schema.variables)
        if it.name in names
    }


def related_of(
    schema: Schema, sample: Sample, attributes: Attributes, index: int, n_curves: int
) -> Related | None:
    """The time, the attributes outside the graph, and those that it makes parents of a variable.

    A category that is itself an attribute has no share of its levels to explain.
    """
    variable, in_graph = schema.variables[index], attribute_variables(schema, attributes)
    if variable.discrete and any(index in own for own in in_graph.values()):
        return None
    owners, parents = schema.owners(variable.parents), {}
    for name, own in in_graph.items():
        if own[0] in variable.parents:
            parents[name] = np.flatnonzero(np.isin(owners, own))
    columns = tuple(
        it for it in attributes.columns if it.name in parents or it.name not in in_graph
    )
    if not relations_of(attributes := replace(attributes, columns=columns)):
        return None
    rows = np.unique(sample.environments, return_index=True)[1]
    features = schema.features(sample.codes[rows], variable.parents) - parent_means(schema, index)
    is_constant = np.isin(np.arange(len(owners)), [at for own in parents.values() for at in own])
    return Related(attributes, parents, np.pad(features * is_constant, [(0, 0), (0, n_curves)]))


def described_mechanisms(sem: UncertainSEM, description: Description) -> dict[int, Floats]:
    """The coefficients under which every row has the value that a description gives a context."""
    found = {}
    for name, (index, *gap) in attribute_variables(sem.schema, sem.attributes).items():
        variable, value = sem.schema.variables[index], description.values.get(name)
        if value is None:
            continue
        own = found[index] = 0 * sem.fits[index].typical
        if not variable.discrete:
            family = family_of(variable)
            location, scale = family.predictor_units
            linked = value if family.is_linear else np.log(max(value, np.exp(-CERTAIN)))
            own[..., 0] = (linked - location) / scale
        elif value in variable.levels:
            level = variable.levels.index(value)
            own[..., 0] = CERTAIN * (
                (np.arange(1, len(variable.levels)) == level) - (level == 0) * 1
            )
        else:  # an unseen level counts as average
            shares = np.array(variable.feature_means).clip(1e-9)
            own[..., 0] = np.log(shares / max(1 - shares.sum(), 1e-9))
        for at in gap:
            found[at] = 0 * sem.fits[at].typical
            found[at][..., 0] = -CERTAIN
    return found
