"""Fitting every mechanism for the law."""

from dataclasses import replace

from .._inputs.messages import listing
from .._mechanisms.fitting import Task, fit_mechanisms
from .._pooling.links import environment_means
from .._state import Schema, UncertainSEM
from .ellipsoid import about
from .fitting import LawFitter

# The law holds a few square matrices of this side.
MOST_COEFFICIENTS = 5000


def with_unproved_stability(varying: list[int], tested: bool, schema: Schema) -> list[int]:
    """Add the outcome and the mediators, unless the user has named what varies.

    A test that misses a shift has not shown that there is none, so the law estimates its size.
    """
    if not tested or len(schema.environments) < 2:
        return varying
    return sorted({*varying, *set(schema.with_ancestors([schema.outcome])) - {*schema.contexts}})


def fit_law(task: Task, percentile: float, target: int | None = None) -> UncertainSEM:
    """Each mechanism that follows the action, or can move, gets a law."""
    schema, sample, varying = task.schema, task.sample, task.varying
    acted = [index for index, variable in enumerate(schema.variables) if not variable.context]
    modelled = [i for i in schema.with_descendants([*varying, *acted]) if schema.variables[i].width]
    _check_size(schema, modelled)
    moving = [index for index in modelled if index not in acted]
    sums = task.whole.environment_sums if task.whole else {}
    means = {index: environment_means(schema, sample, index, sums.get(index)) for index in moving}
    fitters = {}
    for index in modelled:
        causes = schema.with_ancestors(list(schema.variables[index].parents))
        own = {cause: means[cause] for cause in causes if cause in means}
        fitters[index] = LawFitter(schema, index, index in varying, own)
    fits = fit_mechanisms(task, {}, fitters)
    sem = UncertainSEM(schema, sample, fits, (), {}, {}, {}, percentile)
    return about(
        replace(sem, context_error=task.whole.context_error if task.whole else None), target
    )


def _check_size(schema: Schema, modelled: list[int]) -> None:
    sizes = {}
    for variable in (schema.variables[index] for index in modelled):
        n_terms = 2 + sum(schema.variables[parent].width for parent in variable.parents)
        sizes[variable.name] = n_terms * variable.width * schema.n_actions**variable.intervened
    if (total := sum(sizes.values())) > MOST_COEFFICIENTS:
        largest = listing([max(sizes, key=sizes.__getitem__)])
        raise ValueError(
            f"The law of an environment would have {total:,} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS:,}. The mechanism of {largest} has the most: give it fewer "
            "parents, merge levels or group the actions. Or keep to worst cases over the box."
        )
