"""Acting on a decision rule."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._sets import set_of
from .._state import Bools, DecisionRule, Floats, Ints, Schema, Untried
from .._value.layout import Layout, feature_rows
from .._value.objective import Policy, constant_policy
from .._value.rewards import RewardModel

# In the outcome's coded units: more than any gain, and yet finite for a limit to overrule.
GUESS_PENALTY = 20.0


def guess_penalties(rewards: RewardModel, features: Floats) -> Floats:
    """What keeps a learner from actions where they were never tried: actions by rows.

    A set that holds the error of estimation is wider there, but a small group's risk hardly adds
    to that of the whole.
    """
    untried = np.zeros((rewards.sem.schema.n_actions, features.shape[1]), dtype=bool)
    for region, slopes, rows in guessed_regions(rewards):
        along = slopes @ features[rows]
        untried[region.action] |= (along < region.ends[0]) | (along > region.ends[1])
    return GUESS_PENALTY * untried


def guessed_regions(rewards: RewardModel) -> Iterator[tuple[Untried, Floats, Ints]]:
    """Each with its direction among the contexts' features, and their rows."""
    for index in rewards.order if set_of(rewards.sem).holds_error else ():
        for region in rewards.sem.fits[index].untried:
            yield (
                region,
                region.direction[rewards.context_slopes[index]],
                rewards.context_rows[index],
            )


def barred_in(schema: Schema, indices: Sequence[int], features: Floats) -> Bools:
    """Who may not get what, as actions by rows, from the stacked features of `indices`."""
    rows = feature_rows(schema, indices) if schema.eligible else {}
    return schema.barred(lambda index: features[rows[index][0]], features.shape[1])


def without_barred(values: Floats, rewards: RewardModel, features: Floats) -> Floats:
    schema = rewards.sem.schema
    return (
        np.where(barred_in(schema, rewards.contexts, features), -np.inf, values)
        if schema.eligible
        else values
    )


def expected_values(
    rule: DecisionRule, rewards: RewardModel, layout: Layout, features: Floats
) -> Floats:
    """The expected rewards under the rule's SEMs: actions by rows. A lottery has none."""
    actions, values = np.arange(len(rule.offsets)), np.zeros((len(rule.offsets), features.shape[1]))
    for model, share in zip(rule.models, rule.shares, strict=True):
        if share:
            values += share * rewards.expected(layout.split(model), features, None, actions)
    return values


def rule_values(
    rule: DecisionRule, rewards: RewardModel, layout: Layout, features: Floats
) -> Floats:
    """What the rule acts on: those rewards less any penalty, and -inf where a row is barred."""
    values = expected_values(rule, rewards, layout, features)
    if rule.shares.any():
        values -= guess_penalties(rewards, features)
    return without_barred(values, rewards, features)


def constant_of(rule: DecisionRule, schema: Schema) -> int | None:
    """The action that the rule gives to every row, if there is one."""
    action = rule.constant_action
    return None if action is None or schema.is_restricted(action) else action


def rule_choices(rule: DecisionRule, values: Floats, reference: Floats | None) -> Floats:
    """The probability of each action, given its `values` and the `reference` policy's choices."""
    shares = option_shares(option_scores(rule, values, reference), rule.width)
    return shares if rule.stay is None else shares[:-1] + shares[-1] * reference


def option_scores(rule: DecisionRule, values: Floats, reference: Floats | None) -> Floats:
    """One row for each action, and one for staying with the reference if the rule may."""
    scores = values + rule.offsets[:, None]
    if (stranded := np.isneginf(scores).all(axis=0)).any():  # eligibility comes before all else
        scores[:, stranded] = values[:, stranded]
    if rule.stay is None or reference is None:
        return scores
    staying = (reference * np.where(reference > 0, scores, 0)).sum(axis=0)
    return np.vstack([scores, staying + np.where(staying > -np.inf, rule.stay, 0)])


def option_shares(scores: Floats, width: float) -> Floats:
    """All on the best option, but split among those within `width` of it (the sparsemax)."""
    if not width:
        return (np.arange(len(scores))[:, None] == scores.argmax(axis=0)).astype(float)
    behind = np.maximum((scores - scores.max(axis=0)) / width, -2)
    totals = np.sort(behind, axis=0)[::-1].cumsum(axis=0)
    level = ((totals - 1) / np.arange(1, len(scores) + 1)[:, None]).max(axis=0)
    return np.maximum(behind - level, 0)


def rule_policy(
    rule: DecisionRule, rewards: RewardModel, layout: Layout, reference: Policy | None = None
) -> Policy:
    if (constant := constant_of(rule, rewards.sem.schema)) is not None:
        return constant_policy(np.eye(len(rule.offsets))[constant])
    if reference is not None and rule.stay == np.inf:
        return reference
    followed = reference if rule.stay is not None else None
    reads = tuple(rewards.contexts) if rule.shares.any() or rewards.sem.schema.eligible else ()
    own = sum(rewards.variables[index].width for index in reads)

    def act(rows: Ints, features: Floats) -> Floats:
        staying = followed.act(rows, features[own:]) if followed and followed.act else None
        return rule_choices(rule, rule_values(rule, rewards, layout, features[:own]), staying)

    return Policy(act, reads + (followed.reads if followed else ()))


def greedy_rule(model: Floats, n_actions: int) -> DecisionRule:
    return DecisionRule(model[None], np.ones(1), np.zeros(n_actions))


def constant_rule(model: Floats, n_actions: int, action: int) -> DecisionRule:
    offsets = np.where(np.arange(n_actions) == action, 0, -np.inf)
    return DecisionRule(model[None], np.ones(1), offsets)


def favouring_rule(model: Floats, n_actions: int, action: int) -> DecisionRule:
    """The action wherever it was tried, and elsewhere the best one that was."""
    return DecisionRule(model[None], np.ones(1), GUESS_PENALTY / 2 * np.eye(n_actions)[action])


def lottery_rule(model: Floats, values: Floats) -> DecisionRule:
    """A rule that reads no context, and takes each action to be worth its mean under `model`."""
    return DecisionRule(model[None], np.zeros(1), values)
