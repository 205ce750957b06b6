"""Which contexts differ between the actions, and gaps that hide such a context."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._inputs.messages import ModelMismatchWarning, warn
from .._numerics.regression.projection import least_squares
from .._numerics.rows.clusters import squared_totals
from .._state import Bools, Floats, Ints
from .rounds import Rounds

# The chance that a test of this package's checks, over all its comparisons, objects for nothing.
LEVEL = 0.001
# The standardised difference from which groups are commonly called unbalanced.
UNBALANCED = 0.1
# In the reward's standard deviations.
NEGLIGIBLE = 0.01
MOST_ACTIONS = 10


def critical_z(n_tests: int) -> float:
    """Two-sided, with Bonferroni's correction."""
    return -float(ndtri(LEVEL / 2 / max(n_tests, 1)))


def commonest_actions(rounds: Rounds) -> Ints:
    sizes = np.bincount(rounds.action, rounds.weights)
    return np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), MOST_ACTIONS)]


def within_environments(rounds: Rounds, columns: Floats) -> Floats:
    """Columns less their mean in each row's environment."""
    sizes, result = np.maximum(rounds.total(), 1e-300), np.array(columns, dtype=float, order="F")
    for column in result.T:
        column -= (rounds.total(column) / sizes)[rounds.environment]
    return result


def partial_out(rounds: Rounds, columns: Floats, given: Floats) -> Floats:
    """The residuals of `columns` on the environment and the `given` ones."""
    columns = within_environments(rounds, columns)
    if not given.shape[1]:
        return columns
    given = within_environments(rounds, given)
    return columns - given @ least_squares(given, columns, rounds.weights)


def slopes(rounds: Rounds, targets: Floats, causes: Floats) -> tuple[Floats, Floats]:
    """Each centred target's slope on each centred cause alone, as causes by targets, and its z.

    The error is the larger of the sandwich, which rare values mislead, and that of even noise.
    """
    weights, each = rounds.weights, 1 if rounds.unit_weights is None else rounds.unit_weights
    scores, squares = (causes.T * weights) @ targets, targets**2
    heavy = causes.T**2 * (weights * each)
    variances = np.maximum(
        heavy @ squares, np.outer(heavy.sum(axis=1), weights @ squares / weights.sum())
    )
    if rounds.clusters is not None:
        for cause, target in zip(*np.nonzero(scores**2 > 4 * variances), strict=True):
            products = causes[:, cause] * targets[:, target]
            clustered = squared_totals(products, weights, rounds.clusters, None).sum()
            variances[cause, target] = max(variances[cause, target], clustered)
    # What a regression has fitted exactly is left as rounding error, and says nothing.
    floor = 1e-12 * weights.sum()
    lengths = np.maximum(weights @ causes**2, floor)[:, None]
    return scores / lengths, scores / np.sqrt(np.maximum(variances, floor))


def imbalance(rounds: Rounds, tested: Floats, given: Floats) -> tuple[Ints, Floats, Bools]:
    """For each `tested` column, the action that differs most from the others in it, by how many
    standard deviations, and whether that is plain. Environments and `given` columns are held equal.
    """
    actions = commonest_actions(rounds)
    taken = partial_out(rounds, rounds.action[:, None] == actions, given)
    differences, z = slopes(rounds, partial_out(rounds, tested, given), taken)
    most, columns = np.abs(z).argmax(axis=0), np.arange(tested.shape[1])
    plain = np.abs(z[most, columns]) > critical_z(z.size)
    differences = differences[most, columns] / np.maximum(tested.std(axis=0), 1e-300)
    return actions[most], differences, plain & (np.abs(differences) > UNBALANCED)


def warn_of_confounding_gaps(
    rounds: Rounds,
    owners: Sequence[Hashable],
    gaps: Mapping[Hashable, Bools],
    actions: Sequence[Hashable],
) -> None:
    """Where the logger read a value that is now missing, nothing can adjust those rows for it.

    A column is blamed if it predicts the action where it is known, given the others, and the
    actions' adjusted differences are plainly others where it is missing. `owners` name the
    features' columns, and `gaps` has the rows that each column lacks.
    """
    for name, missing in gaps.items():
        own = np.array([owner == name for owner in owners], dtype=bool)
        if missing.all() or not (missing.any() and own.any()) or np.ptp(rounds.action) == 0:
            continue
        whole = rounds.take(np.flatnonzero(~missing), rounds.weights[~missing])
        tested, others = whole.features[:, own], whole.features[:, ~own]
        if not all(imbalance(whole, tested, it)[2].any() for it in (others[:, :0], others)):
            continue
        if (found := _split_by_gaps(rounds, missing)) is None:
            continue
        action, known, hidden = found
        share = np.average(missing, weights=rounds.weights)
        return warn(
            f"{name!r} predicts the action, and is missing in {share:.0%} of the rows. Where it is "
            f"known, {actions[action]!r} gains {known:+.3g} on the other actions, and "
            f"where it is missing, {hidden:+.3g}. Those rows cannot be adjusted for it, "
            "so every comparison is probably biased. Give the logged `propensity`, or keep to the "
            f"rows that have {name!r}.",
            ModelMismatchWarning,
        )


def _split_by_gaps(rounds: Rounds, missing: Bools) -> tuple[int, float, float] | None:
    """An action and its adjusted gain in the complete rows and in the rest, if they differ."""
    scale = np.ptp(rounds.reward) or 1.0
    rounds = replace(rounds, reward=(rounds.reward - rounds.reward.min()) / scale)
    actions, least = commonest_actions(rounds), NEGLIGIBLE * rounds.reward.std()
    given = np.column_stack([rounds.features, rounds.features * missing[:, None], missing])

    def slope(cause: Bools, other: Bools) -> tuple[float, float]:
        both = np.column_stack([rounds.reward, cause])
        both = partial_out(rounds, both, np.column_stack([given, other]))
        found, z = slopes(rounds, both[:, :1], both[:, 1:])
        return found.item(), z.item()

    for action in np.sort(actions):
        taken = rounds.action == action
        change, z = slope(taken & missing, taken)
        if abs(z) > critical_z(len(actions)) and abs(change) * missing.mean() > least:
            known = slope(taken, taken & missing)[0]
            return int(action), scale * known, scale * (known + change)
    return None
