"""The likely cause of a gap between the model's answer and the logs', and its remedy."""

from collections.abc import Hashable, Iterator

import numpy as np

from ..._families import fitted_family
from ..._inputs.messages import listing
from ..._mechanisms.misfit import misfit_table
from ..._off_policy.confounding import commonest_actions, critical_z, partial_out, slopes
from ..._options.fitted import Seen
from ..._state import Floats, Sample, UncertainSEM
from .rounds import context_features, graph_features
from .scores import Scores, coefficients_by_environment


def likely_cause(sem: UncertainSEM, seen: Seen, scores: Scores) -> str:
    """An edge that the logs call for, or else the form of an equation."""
    schema = sem.schema
    outcome, is_subgroup = schema.names[schema.outcome], scores.whole is not None
    scores = scores.whole or scores
    # An edge from the action, or from what the logger read, biases an answer. Others seldom do.
    edges = sorted(
        _missing_edges(sem, seen, scores),
        key=lambda it: (it[0] == schema.action_name, it[0] in scores.confounders, it[2]),
    )
    if edges:
        cause, effect, _ = edges[-1]
        remedy = "Add it."
        if cause in scores.confounders:
            remedy = (
                f"{cause!r} also predicts the action. Add the edge if {cause!r} is known before "
                "the action. If it follows from the action, make it a mediator or drop it from X."
            )
        return f"The logs show an edge {cause} -> {effect} that the graph lacks. {remedy}"
    table = misfit_table(sem, _acted(sem))
    misfit = table[table["pvalue"] < 0.001].nsmallest(1, "pvalue")
    blamed = [
        it for it in misfit[["parent", "interacts_with"]].to_numpy().ravel() if it is not None
    ]
    if blamed := blamed or scores.confounders:
        variable = misfit["variable"].iloc[0] if len(misfit) else outcome
        return (
            f"The equation of {variable!r} probably has the wrong form in {listing(blamed)}. "
            "Transform or bin them, give their product a column, or set mechanisms='boosting' "
            "with the ellipsoid or the hull."
        )
    if is_subgroup:
        return (
            f"The equation of {outcome!r} does not fit these rows. Give them a column of their own "
            "in the graph, or set `mechanisms`."
        )
    if scores.pooled is not None:
        return (
            "The environments may be too small for the logged propensities: many then lack the "
            "unlikely rows that would undo the logger's choices. Merge them into larger ones."
        )
    return (
        f"No missing edge shows, so pooling may have drawn the equation of {outcome!r} too far "
        "toward other environments or actions. Check `uncertain`, try pooling=None, and go by "
        "metrics.policy_value for the logged environments."
    )


def _acted(sem: UncertainSEM) -> list[int]:
    schema = sem.schema
    return [i for i in schema.with_ancestors([schema.outcome]) if not schema.variables[i].context]


def _missing_edges(
    sem: UncertainSEM, seen: Seen, scores: Scores
) -> Iterator[tuple[Hashable, Hashable, float]]:
    """Score tests of each equation's residuals against whatever could be a further parent."""
    schema, sample, rounds = sem.schema, scores.sample, scores.rounds
    contexts, context_owners = context_features(seen, sample, scores.rows)
    actions = commonest_actions(rounds)
    taken = rounds.action[:, None] == actions
    for index in (index for index in _acted(sem) if sem.fits[index].curve is None):
        variable, later = schema.variables[index], schema.with_descendants([index])
        others = [i for i, it in enumerate(schema.variables) if not (it.context or i in later)]
        mediators, owners = graph_features(schema, sample, others)
        columns, owners = np.hstack([contexts, mediators]), context_owners + owners
        if not variable.intervened:
            columns, owners = (
                np.hstack([columns, taken]),
                owners + [schema.action_name] * len(actions),
            )
        parents = graph_features(schema, sample, variable.parents)
        new = [at for at, owner in enumerate(owners) if owner not in parents[1]]
        if not (new and variable.width):
            continue
        given = np.hstack([parents[0], taken[:, : len(actions) * variable.intervened]])
        columns, errors = partial_out(rounds, columns[:, new], given), _errors(sem, sample, index)
        # A further parent may act in all rows alike, or under one action only.
        among = [1, *(taken.T[..., None] if variable.intervened else [])]
        z = np.array([slopes(rounds, errors, columns * rows)[1] for rows in among])
        for at, own in zip(new, np.abs(z).max(axis=(0, 2)), strict=True):
            if own > critical_z(z.size):
                yield owners[at], variable.name, float(own)


def _errors(sem: UncertainSEM, sample: Sample, index: int) -> Floats:
    """A variable less its mean given its parents, in its own environment: rows by outputs."""
    variable, family = sem.schema.variables[index], fitted_family(sem, index)
    actions = sample.actions * variable.intervened
    terms = coefficients_by_environment(sem, index)[sample.environments, actions]
    parents = sem.schema.features(sample.codes, variable.parents) - sem.fits[index].center
    predictor = terms[..., 0] + np.einsum("not,nt->no", terms[..., 1:-1], parents)
    means = family.mean(family.mean_parameter(predictor.T)).T
    return variable.features(sample.codes[:, index]) - means
