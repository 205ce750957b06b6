"""From the fits of any set to the posterior predictive distribution, which forecasts draw from."""

import copy
from dataclasses import replace
from weakref import WeakKeyDictionary

from .._inputs.messages import listing
from .._mechanisms.fitting import fit_mechanisms
from .._mechanisms.problem import FitProblem
from .._mechanisms.uncertain import Uncertain
from .._model.joint import about
from .._options.mechanisms import read_mechanisms
from .._options.seeds import draw_seed
from .._state import Description, MechanismFit, Schema, UncertainSEM
from .base import SetOptions

# The distribution holds a few square matrices of this side.
MOST_COEFFICIENTS = 5000
_MODEL_OF: WeakKeyDictionary[MechanismFit, tuple[MechanismFit, ...]] = WeakKeyDictionary()


def with_unproved_stability(varying: list[int], tested: bool, schema: Schema) -> list[int]:
    """Add all that is no context, side effects too, unless the user has named what varies.

    A test that misses a shift has not shown that there is none, so the model estimates its size.
    """
    if not tested or len(schema.environments) < 2:
        return varying
    return sorted({*varying, *set(range(len(schema.variables))) - {*schema.contexts}})


def model_problem(sem: UncertainSEM, uncertain: Uncertain) -> FitProblem:
    fits = [fit.unspanned or fit for fit in sem.fits]
    varying = [index for index, fit in enumerate(fits) if len(fit.estimates) > 1]
    varying = with_unproved_stability(varying, uncertain.is_tested, sem.schema)
    centers = [fit.center[: len(fit.center) - fit.n_curves] for fit in fits]
    return FitProblem(sem.schema, sem.sample, varying, centers, uncertain.n_jobs)


def model_fits(
    sem: UncertainSEM, uncertain: Uncertain, options: SetOptions
) -> tuple[MechanismFit, ...]:
    """The fits as the model has them, whatever the set spans.

    Those of releases up to 0.2.0, and those for the two-stage method, have no posterior. Those of a
    box or a hull have no related terms, and stack a user's models. The model is then fitted from
    the rows that they hold.
    """
    fits = tuple(fit.unspanned or fit for fit in sem.fits)
    check_size(problem := model_problem(sem, uncertain))
    lacks_terms = sem.attributes or options.mechanisms is not None
    lacks_terms = lacks_terms and sem.ellipsoid is None and sem.context_error is None
    if any(fit.posteriors for fit in fits) and not lacks_terms:
        return fits
    if fits[-1] not in _MODEL_OF:
        models = read_mechanisms(options.mechanisms, sem.schema, sem.sample, sem.known)
        seed = draw_seed(copy.deepcopy(options.random_state)) if models else 0
        problem = replace(problem, attributes=sem.attributes, seed=seed)
        _MODEL_OF[fits[-1]] = fit_mechanisms(problem, models)
    return _MODEL_OF[fits[-1]]


def predictive_sem(
    sem: UncertainSEM, uncertain: Uncertain, options: SetOptions, target: Description
) -> UncertainSEM:
    """The same problem with an ellipsoid, about the `target` or a new environment."""
    return about(
        replace(sem, fits=model_fits(sem, uncertain, options), hull=None, percentile=0), target
    )


def check_options(options: SetOptions, subject: str) -> None:
    """Refuse what the multilevel model would have to ignore."""
    if options.pooling is None:
        raise ValueError(
            f"{subject} takes the environments as draws from one distribution, which pools them. "
            "Set pooling='partial'."
        )


def check_size(problem: FitProblem) -> None:
    schema, sizes = problem.schema, {}
    for variable in (schema.variables[index] for index in problem.modelled):
        n_terms = 2 + sum(schema.variables[parent].width for parent in variable.parents)
        sizes[variable.name] = n_terms * variable.width * schema.n_actions**variable.intervened
    if (total := sum(sizes.values())) > MOST_COEFFICIENTS:
        largest = listing([max(sizes, key=sizes.__getitem__)])
        raise ValueError(
            f"The distribution of an environment would have {total:,} coefficients, and the limit "
            f"is {MOST_COEFFICIENTS:,}. The mechanism of {largest} has the most: give it fewer "
            "parents, merge levels or group the actions. Or keep to worst cases over the box."
        )
