"""Acting on a decision rule, and tuning one against a finite set of SEMs."""

from collections.abc import Sequence

import numpy as np

from .._state import DecisionRule, Floats, Ints
from .layout import Layout
from .objective import Objective, Policy
from .rewards import RewardModel

MIXING_STEPS = 60
# Every SEM in a mixture costs one pass through the equations at each prediction.
MOST_MIXED = 4
OFFSET_SCALES = 0.5 ** np.arange(-1, 7)


def rule_values(
    rule: DecisionRule, rewards: RewardModel, layout: Layout, features: Floats
) -> Floats:
    """The expected rewards under the rule's mixture of SEMs, as actions by rows."""
    actions = np.arange(len(rule.offsets))
    values = np.zeros((len(actions), features.shape[1]))
    for model, share in zip(rule.models, rule.shares, strict=True):
        values += share * rewards.expected(layout.split(model), features, None, actions)
    return values


def best_actions(values: Floats, offsets: Floats) -> Ints:
    return (values + offsets[:, None]).argmax(axis=0)


def rule_policy(rule: DecisionRule, rewards: RewardModel, layout: Layout) -> Policy:
    one_hot = np.eye(len(rule.offsets))
    if (constant := rule.constant_action) is not None:
        return constant_policy(one_hot[constant])

    def act(rows: Ints, features: Floats) -> Floats:
        return one_hot[:, best_actions(rule_values(rule, rewards, layout, features), rule.offsets)]

    return Policy(act, tuple(rewards.contexts))


def constant_policy(probabilities: Floats) -> Policy:
    column = probabilities[:, None]
    return Policy(lambda rows, features: np.broadcast_to(column, (len(column), len(rows))))


def greedy_rule(model: Floats, n_actions: int) -> DecisionRule:
    return DecisionRule(model[None], np.ones(1), np.zeros(n_actions))


def constant_rule(model: Floats, n_actions: int, action: int) -> DecisionRule:
    offsets = np.where(np.arange(n_actions) == action, 0, -np.inf)
    return DecisionRule(model[None], np.ones(1), offsets)


def best_response(objective: Objective, models: Sequence[Floats]) -> DecisionRule:
    """The mixture of `models`, and the offsets, whose lowest value among `models` is highest."""
    actions = np.arange(objective.contexts.sem.schema.n_actions)
    states = [objective.state(model) for model in models]
    weights = np.array([state.weights for state in states])
    # What each SEM believes of the rows of each SEM: (believer, action, SEM x row).
    features = np.hstack([state.realised.features for state in states])
    beliefs = np.array(
        [objective.rewards.expected(s.parts, features, None, actions) for s in states]
    )
    size = weights.shape[1]
    truth = np.hstack([belief[:, k * size : (k + 1) * size] for k, belief in enumerate(beliefs)])
    columns = np.arange(truth.shape[1])

    def payoffs(values: Floats, offsets: Floats) -> Floats:
        earned = truth[best_actions(values, offsets), columns]
        return (earned.reshape(weights.shape) * weights).sum(axis=1)

    # Multiplicative weights move the mixture toward the SEMs under which its policy does worst.
    offsets, shares = np.zeros(len(actions)), np.full(len(models), 1 / len(models))
    best_value, best_shares = -np.inf, shares
    for step in range(MIXING_STEPS):
        trial = np.zeros(len(shares))
        largest = np.argsort(-shares, kind="stable")[:MOST_MIXED]
        trial[largest] = shares[largest] * (shares[largest] > 0.05 * shares.max())
        trial /= trial.sum()
        earned = payoffs(np.tensordot(trial, beliefs, 1), offsets)
        if earned.min() > best_value:
            best_value, best_shares = earned.min(), trial
        excess = earned - earned.min()
        typical = max(float(np.median(excess)), float(shares @ excess), 1e-12)
        shares = shares * np.exp(-np.minimum(excess / typical, 2) / np.sqrt(1 + step))
        shares /= shares.sum()

    # Where SEMs disagree on the sign of an effect, the best policy balances the actions.
    values = np.tensordot(best_shares, beliefs, 1)
    for stride in np.ptp(values, axis=0).mean() * OFFSET_SCALES:
        for move in np.vstack([np.eye(len(actions)), -np.eye(len(actions))]) * stride:
            while (earned_least := payoffs(values, offsets + move).min()) > best_value + 1e-5:
                best_value, offsets = earned_least, offsets + move
    used = best_shares > 0
    return DecisionRule(np.array(models)[used], best_shares[used], offsets)
