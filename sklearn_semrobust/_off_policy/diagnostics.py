"""Warnings for values that the logs hardly support."""

import numpy as np

from .._inputs.messages import listing, warn
from .._state import Floats
from .estimators import Weighting
from .reading import LabelledRounds

FEW_ROWS = 10
# An action that the policy takes more rarely than this moves its value too little to mention.
LEAST_SHARE = 0.05
LEAST_EVENNESS = 0.1
LEAST_COVERED = 0.9
SURPRISE = 4.0
# An action that is due this often in an environment is not absent from it by chance.
LEAST_DUE = 10


def warn_of_poor_support(weighting: Weighting, labels: LabelledRounds) -> None:
    if weighting.probabilities is None:
        return
    unmatched = weighting.effective_rows[:-1] == 0
    if unmatched.any():
        wanted = weighting.probabilities[unmatched[weighting.rounds.environment]].any(axis=0)
        warn(
            f"The policy matches no logged action in {_places(labels, unmatched)}, where it takes "
            f"{listing(labels.actions[code] for code in np.flatnonzero(wanted))}. The value there "
            "comes from a regression of the logged rewards alone. Merge small environments, or "
            "log more rounds."
        )
    if not unmatched.all():
        warn_of_poor_overlap(weighting, labels)


def warn_of_poor_overlap(weighting: Weighting, labels: LabelledRounds) -> None:
    if weighting.probabilities is None:
        return
    for code, action in enumerate(labels.actions):
        if problem := _overlap_problem(weighting, labels, code, weighting.probabilities[:, code]):
            warn(
                f"Overlap is poor for the action {action!r}: {problem}. The value may be off by "
                "more than its standard error. Log this action more often where the policy takes "
                "it, and check that no context is an effect of the action: policy_value takes "
                "every column for one unless you list them in `contexts`."
            )


def warn_if_lowest_is_noise(values: Floats, effective_rows: Floats, labels: LabelledRounds) -> None:
    lowest = np.arange(len(values)) == values.argmin()
    if len(values) > 1 and (rows := effective_rows[lowest][0]) < FEW_ROWS:
        warn(
            f"The lowest value, that of {_places(labels, lowest)}, rests on {rows:.1f} effective "
            "rows, so it is mostly noise and ranks policies arbitrarily. Merge small environments, "
            "or score a quantile of them with sklearn_semrobust.metrics.make_policy_scorer(0.25)."
        )


def _overlap_problem(
    weighting: Weighting, labels: LabelledRounds, code: int, chances: Floats
) -> str | None:
    rounds = weighting.rounds
    wanted, sizes, logged = rounds.total(chances), rounds.total(), rounds.action == code
    counts, mass = rounds.total(logged), wanted.sum()
    due = sizes * counts.sum() / sizes.sum()
    absent = (counts == 0) & (due >= LEAST_DUE) & (wanted >= LEAST_SHARE * sizes)
    if (absent := absent & (weighting.effective_rows[:-1] > 0)).any():
        return f"the policy takes it in {_places(labels, absent)}, where it was never logged"
    if mass < max(LEAST_SHARE * sizes.sum(), FEW_ROWS):
        return None
    weights, ratios = rounds.weights[logged], weighting.ratios[logged]
    covered, squares = weights @ ratios, weights @ ratios**2
    if covered == 0:
        return "it was never logged where the policy takes it"
    effective, matched = covered**2 / squares, weights @ chances[logged] / chances.max()
    if effective < LEAST_EVENNESS * matched or (effective < FEW_ROWS and mass > FEW_ROWS**2):
        return (
            f"the {mass:.0f} rows in which the policy takes it rest on {effective:.1f} logged ones"
        )
    # The ratios of an action add up to its share of the policy, unless it had no chance somewhere.
    error = mass * np.sqrt(rounds.pooled().variances(weighting.ratios * logged)[0]) / covered
    if covered < LEAST_COVERED * mass and mass - covered > SURPRISE * error:
        return f"its logged rows stand for {covered / mass:.0%} of those where the policy takes it"
    return None


def _places(labels: LabelledRounds, chosen: np.ndarray) -> str:
    if not labels.environments:
        return "these logs"
    names = [labels.environments[code] for code in np.flatnonzero(chosen)]
    return f"the environment{'s' * (len(names) > 1)} {listing(names)}"
