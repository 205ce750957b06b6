"""Fitting every mechanism for the law.

The ellipsoid and forecasts have a fit of their own, which draws nothing at random.

- A coefficient is the sum of a common mean and effects of the action, the environment and both. The
  actions may feel the environment's effect unequally. An arm may vary more than another, or against
  it.
- Effects of one kind share a spread with a half-Cauchy prior, from which each term departs as its
  data say. Spreads are taken at their posterior mode on the log scale. That mode is never zero, so
  little data gives a wide law.
- An intercept is regressed on its environment's mean contexts, and on what they predict by their
  slopes, both shrunk. What a context does within sites need not hold between them.
- A logistic mechanism after the action is fitted to its posterior mean probabilities. At the mode,
  rare events would be forecast too often.
- A new environment's covariance is the posterior mean square of the logged ones' deviations, all
  mechanisms together, plus the error of the mean. That carries every correlation, and gives
  Student's prediction interval where sites are precise.
- The covariance of an action's lead with the common level is discounted unless Pitman's test finds
  it, at 0.05, or it evens out the spreads of a binary variable's chances. The level's variance
  rises by half of what the least steady action loses by that. No action should look steadier than
  the others by luck.
- The law is a multivariate t, with one degree of freedom fewer than there are environments, and at
  least three. The variances are estimates too.
- A logged environment's law is conditioned on its rows. Its tails lighten as they pin it down.
- Skewed noise widens the error of an action's mean. Behind a link, the actions' means differ as
  they do over the logged environments, however those are skewed.
- Contexts that do not shift keep their logged values. The sampling error of their mean goes into
  their children's intercepts. A linear value then stays linear.

The priors' medians, in standard deviations of the variable, are these for each kind of effect. They
are twice as large for log-odds, and for the slope on an indicator.

- all rows. On an intercept: none. On a slope: 0.5.
- the action. On an intercept: 1. On a slope: 0.1.
- the environment. On an intercept: 0.5. On a slope: 0.05.
- both. On an intercept: 0.1. On a slope: 0.05.

A forecast's draws are spread evenly along the value's gradient, so a linear value has next to no
Monte Carlo error. For any other, a sample of up to 1,000 rows gives the curvature, and all rows the
level and the gradient.
"""

from dataclasses import replace

from .._inputs.messages import listing
from .._mechanisms.fitting import FitProblem, fit_mechanisms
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


def fit_law(problem: FitProblem, percentile: float, target: int | None = None) -> UncertainSEM:
    """Each mechanism that follows the action, or can move, gets a law."""
    schema, sample, varying = problem.schema, problem.sample, problem.varying
    acted = [index for index, variable in enumerate(schema.variables) if not variable.context]
    modelled = [i for i in schema.with_descendants([*varying, *acted]) if schema.variables[i].width]
    _check_size(schema, modelled)
    moving = [index for index in modelled if index not in acted]
    sums = problem.whole.environment_sums if problem.whole else {}
    means = {index: environment_means(schema, sample, index, sums.get(index)) for index in moving}
    fitters = {}
    for index in modelled:
        causes = schema.with_ancestors(list(schema.variables[index].parents))
        own = {cause: means[cause] for cause in causes if cause in means}
        fitters[index] = LawFitter(schema, index, index in varying, own)
    fits = fit_mechanisms(problem, {}, fitters)
    sem = UncertainSEM(schema, sample, fits, (), {}, {}, {}, percentile)
    return about(
        replace(sem, context_error=problem.whole.context_error if problem.whole else None), target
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
