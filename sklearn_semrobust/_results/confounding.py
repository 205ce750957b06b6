"""Hidden confounding of a fit: where it can act, and how the observed contexts compare."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from .._inputs.messages import listing, warn
from .._off_policy.confounding import critical_z, within_environments
from .._state import Floats, Sample, Schema, UncertainSEM
from .._value.doubt.confounding import Confounding, share_of
from .._value.layout import relevant_contexts
from .._value.objective import Objective
from .checks.rounds import graph_features, rounds_of, thinned
from .checks.scores import scores_of
from .fit import Fit

# Propensities that were rounded to two digits can miss this share of the rows.
ROUNDING = 0.02


def confounding_of(fit: Fit, sem: UncertainSEM | None = None) -> Confounding:
    """Of the outcome of `sem`, by default the fit's own."""
    sem = sem or fit.sem
    scores, schema = scores_of(sem, fit.seen), sem.schema
    features = schema.features(scores.sample.codes, relevant_contexts(schema))
    protected = fit.protected or (False,) * schema.n_actions
    rounds = replace(scores.rounds, features=features)
    return Confounding(fit.confounding, rounds, scores.residuals, protected)


def allowed_confounding(fit: Fit, sem: UncertainSEM | None = None) -> Confounding | None:
    """That for which worst cases allow, if any."""
    return confounding_of(fit, sem) if is_confounded(fit) else None


def is_confounded(fit: Fit) -> bool:
    return fit.confounding > 0 and not (fit.protected and all(fit.protected))


def bias_scale(confounding: Confounding, objective: Objective) -> float:
    """The largest bias over k, in the user's units and under the nominal SEM."""
    schema, state = objective.sem.schema, objective.state(objective.layout.nominal)
    scale = schema.variables[schema.outcome].scale
    return scale * confounding.scale(confounding.exposure(objective, state))


def erasing_share(gain: float, scale: float) -> float:
    """The `confounding` at which the bias of that `scale` equals the gain."""
    return 0.0 if gain <= 0 else share_of(gain / scale) if scale > 0 else 1.0


def protected_actions(
    schema: Schema, sample: Sample, propensity: Floats | None
) -> tuple[bool, ...]:
    """Whether each had a chance in all the rows that may get it, wherever it was logged.

    If so, its rows stand for all of those once they are weighted by their inverse propensities.
    """
    if propensity is None:
        return (False,) * schema.n_actions
    rewarded = ~np.isnan(sample.codes[:, schema.outcome])
    barred = schema.barred(lambda index: sample.codes[:, index], len(rewarded))
    each = 1 if sample.unit_weights is None else sample.unit_weights

    def is_covered(action: int) -> bool:
        own = rewarded & (sample.actions == action)
        is_logged = np.bincount(sample.environments, own)[sample.environments] > 0
        weights = sample.weights * (rewarded & is_logged & ~barred[action])
        lacks = 1 - own / np.where(own, propensity, 1)
        error = np.sqrt((weights * each) @ lacks**2) * critical_z(schema.n_actions)
        return bool(weights @ lacks <= max(error, ROUNDING * weights.sum()))

    return tuple(map(is_covered, range(schema.n_actions)))


def check_confounding(share: object) -> None:
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) < 1:
        raise ValueError(
            f"confounding must be a share of the variance, from 0 up to but not including 1; got "
            f"{share!r}. For 5%, give 0.05."
        )


def check_exposure(share: float, schema: Schema, protected: tuple[bool, ...] | None) -> None:
    """Say where it does nothing. `protected` is None without logged propensities."""
    if schema.n_actions < 2:
        raise ValueError(
            "confounding is of a choice between actions, and the logs have no such choice. Name "
            "their column with action=..., or leave confounding at 0."
        )
    if protected is None:
        return None
    exposed = [label for label, it in zip(schema.actions, protected, strict=True) if not it]
    if not exposed:
        return warn(
            f"confounding={share:g} changes nothing: the logged propensities protect every "
            "comparison, whatever the logger read. If they are your own estimates, they do not, so "
            "leave `propensity` out."
        )
    return warn(
        f"confounding={share:g} applies only to {listing(exposed)}, which by the logged "
        "propensities had no chance in some rows. The propensities protect any other action."
    )


def confounding_table(sem: UncertainSEM) -> pd.DataFrame:
    """Each context's partial R², within environments and given the other contexts."""
    schema, outcome = sem.schema, sem.sample.codes[:, sem.schema.outcome]
    sample = thinned(sem.sample, ~np.isnan(outcome) & (sem.sample.actions >= 0))[1]
    features, owners = graph_features(schema, sample, schema.contexts)
    rounds, taken = rounds_of(schema, sample, features), np.eye(schema.n_actions)[sample.actions]
    columns = within_environments(rounds, np.column_stack([features, taken, rounds.reward]))
    gram = (columns.T * (rounds.weights / rounds.weights.sum())) @ columns
    places = np.arange(len(gram))
    actions, reward = places[len(owners) : -1], places[-1:]

    def left(targets: Floats, given: Floats) -> Floats:
        inverse = np.linalg.pinv(gram[np.ix_(given, given)], rcond=1e-10, hermitian=True)
        crossed = gram[np.ix_(targets, given)]
        return (gram.diagonal()[targets] - (crossed @ inverse * crossed).sum(axis=1)).clip(1e-12)

    rows, contexts = {}, places[: len(owners)]
    of_actions, of_reward = left(actions, contexts), left(reward, places[:-1])
    for name in dict.fromkeys(owners):
        others = contexts[[it != name for it in owners]]
        action = max(float((1 - of_actions / left(actions, others)).max()), 0.0)
        value = max(float(1 - of_reward[0] / left(reward, np.r_[others, actions])[0]), 0.0)
        rows[name] = action, value, _as_strong(action, value)
    index = pd.Index(list(rows), name="context", tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index, ["action", "outcome", "confounding"], float)
    return table.sort_values("confounding", ascending=False, kind="stable")


def _as_strong(action: float, outcome: float) -> float:
    """The one share with the bias of sensemakr's bound for a hidden cause of that strength."""
    if (of_action := action / max(1 - action, 1e-12)) >= 1:
        return 1.0
    of_outcome = outcome / max(1 - outcome, 1e-12) * (1 + of_action) / (1 - of_action)
    return share_of(np.sqrt(min(of_outcome, 1) * of_action / (1 - of_action)))
