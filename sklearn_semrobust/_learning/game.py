"""A policy's game against a finite set of SEMs, and the best decision rule in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._state import DecisionRule, Floats
from .._value.objective import Objective
from .capacity import WIDTHS, Capacity, charged, spread
from .rules import appraisal, greedy_rule, guess_penalties, rule_choices, without_barred
from .scope import Scope

MIXING_STEPS = 60
# Every SEM in a mixture costs one pass through the equations at each prediction.
MOST_MIXED = 4
OFFSET_SCALES = 0.5 ** np.arange(-1, 7)


class Game:
    """The rows of all the SEMs side by side, with what each action earns in the row's own SEM.

    `earnings` are net of the reference's. `reference` holds its choices, if a rule can follow it.
    """

    def __init__(self, objective: Objective, models: Sequence[Floats], scope: Scope) -> None:
        self.objective, self.models, self.scope = objective, models, scope
        states = [objective.state(model) for model in models]
        weights = np.array([state.weights for state in states])
        features = [objective.contexts.as_seen(it.realised.features) for it in states]
        rewards, earnings, choices = objective.rewards, [], []
        for state, seen in zip(states, features, strict=True):
            own = rewards.expected(state.parts, state.realised.features, None, objective.actions)
            earnings.append(objective.less_reference(state, own - guess_penalties(rewards, seen)))
            if objective.reference is not None and objective.reference.can_be_followed:
                choices.append(objective.choices_of(objective.reference, seen))
        # An SEM of one graph gives no weight to the rows of the others.
        rows = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights > 0).sum(axis=1).max()]

        def side_by_side(each: list[Floats]) -> Floats:
            return np.hstack([it[:, own] for it, own in zip(each, rows, strict=True)])

        self.weights = np.take_along_axis(weights, rows, axis=1)
        self.features, self.earnings = side_by_side(features), side_by_side(earnings)
        # Following a single action is no different from giving it an offset.
        is_varied = choices and np.hstack(choices).any(axis=1).sum() > 1
        self.reference = side_by_side(choices) if is_varied else None

    def payoffs(self, choices: Floats) -> Floats:
        earned = np.einsum("an,an->n", choices, self.earnings)
        return (earned.reshape(self.weights.shape) * self.weights).sum(axis=1)

    def beliefs(self, features: Floats) -> Floats:
        """What each SEM expects of these rows, from what a policy may read: (SEM, action, row)."""
        rows, layout = appraisal(self.objective, features), self.objective.layout
        rules = (greedy_rule(layout.resolve(model), len(self.earnings)) for model in self.models)
        return np.array([rows.net(self.scope.project(rule)) for rule in rules])


def reweighted(shares: Floats, payoffs: Floats, step: int) -> Floats:
    """Multiplicative weights move a mixture toward the SEMs under which its policy does worst."""
    excess = payoffs - payoffs.min()
    typical = max(float(np.median(excess)), float(shares @ excess), 1e-12)
    shares = shares * np.exp(-np.minimum(excess / typical, 2) / np.sqrt(1 + step))
    return shares / shares.sum()


def best_rule(game: Game, capacity: Capacity | None) -> DecisionRule:
    """The mixture of the game's SEMs, and the offsets, whose lowest payoff is highest."""
    beliefs, n_actions = game.beliefs(game.features), len(game.earnings)
    of_logged = beliefs if capacity is None else game.beliefs(capacity.features)
    models = np.array([game.objective.layout.resolve(model) for model in game.models])
    prices = np.zeros(n_actions)

    def mixed(rule: DecisionRule, expected: Floats, features: Floats) -> Floats:
        return without_barred(
            np.tensordot(rule.shares, expected, 1), game.objective.rewards, features
        )

    def payoffs(rule: DecisionRule) -> Floats:
        nonlocal prices
        if capacity is not None:
            values = mixed(rule, of_logged, capacity.features)
            rule = replace(rule, width=WIDTHS[1] * spread(values, rule.offsets))
            prices = capacity.prices(rule, values, prices)
            rule = charged(rule, prices)
        values = mixed(rule, beliefs, game.features)
        return game.payoffs(rule_choices(rule, values, game.reference))

    shares = np.full(len(models), 1 / len(models))
    stay = None if game.reference is None else 0.0
    best_value, best = -np.inf, DecisionRule(models, shares, np.zeros(n_actions), stay=stay)
    for step in range(MIXING_STEPS):
        trial = np.zeros(len(shares))
        largest = np.argsort(-shares, kind="stable")[:MOST_MIXED]
        trial[largest] = shares[largest] * (shares[largest] > 0.05 * shares.max())
        rule = replace(best, shares=trial / trial.sum())
        if (earned := payoffs(rule)).min() > best_value:
            best_value, best = earned.min(), rule
        shares = reweighted(shares, earned, step)

    # Where SEMs disagree on the sign of an effect, the best policy balances the actions.
    directions = np.eye(n_actions + (stay is not None))
    gap = np.ptp(np.tensordot(best.shares, beliefs, 1), axis=0).mean()
    for stride in gap * OFFSET_SCALES:
        for move in np.vstack([directions, -directions]) * stride:
            while (least := payoffs(rule := _moved(best, move)).min()) > best_value + 1e-5:
                best_value, best = least, rule
    used = best.shares > 0
    return replace(best, models=models[used], shares=best.shares[used])


def _moved(rule: DecisionRule, move: Floats) -> DecisionRule:
    stay = None if rule.stay is None else rule.stay + float(move[-1])
    return replace(rule, offsets=rule.offsets + move[: len(rule.offsets)], stay=stay)
