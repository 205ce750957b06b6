"""The best tree against a finite set of SEMs."""

from dataclasses import replace

import numpy as np

from .._numerics.solvers import Settings, solve_small
from .._state import DecisionRule, Floats, TreeNode
from .capacity import WIDTHS, Capacity, spread
from .game import Game, reweighted
from .rules import without_barred
from .tree_growing import Grower
from .trees import Questions, nodes, restricted_actions, with_leaves

MIXING_STEPS = 12
# In the outcome's coded units. Among trees that are about as safe, the smaller is easier to read.
CHARGE_PER_NODE = 2e-4
# Chances are printed in percent with one decimal, and rounding must not break a limit.
CHANCE_DIGITS = 3
# At the right prices the last rows to get an action gain nothing by it, and no tree would set them
# apart. So trees are grown at prices that are off by about these shares of the actions' spread.
PRICE_JITTERS = (0.2, 0.02, 0.06)


def best_tree(
    game: Game, depth: int, capacity: Capacity | None, settings: Settings
) -> TreeNode | None:
    """Grow a tree for each of a sequence of mixtures of the SEMs, and keep the safest.

    There is none if, given who is eligible, none of them can keep the limits.
    """
    contexts, n_models = game.objective.contexts, len(game.models)
    schema = contexts.sem.schema
    questions = Questions(schema, contexts.indices, game.features)
    shares = np.full(n_models, 1 / n_models)

    rng, n_actions = np.random.default_rng(settings.seed), len(game.earnings)
    limits, prices = np.ones(n_actions), np.zeros(n_actions)
    if capacity is not None:
        limits, values = capacity.limits, game.beliefs(capacity.features).mean(axis=0)
        values = without_barred(values, game.objective.rewards, capacity.features)
        rule = DecisionRule(np.empty(0), np.empty(0), np.where(limits > 0, 0, -np.inf))
        prices = capacity.prices(
            replace(rule, width=WIDTHS[0] * spread(values, rule.offsets)), values, prices
        )
    jitter = spread(game.earnings, np.where(limits > 0, 0, -np.inf)) * (limits < 1)

    # A row that is barred turns to the actions without a limit, the richest first.
    worth = game.earnings @ game.weights.ravel()
    fallback = tuple(np.lexsort([-worth, -limits]).tolist()) if schema.eligible else ()
    substitutes = questions.substitutes(fallback)

    def gains(charges: Floats) -> Floats:
        earnings = game.earnings - charges[:, None]
        earnings[limits == 0] = earnings.min(axis=0) - 1
        earnings = np.take_along_axis(earnings, substitutes, axis=0)
        return (earnings - earnings.mean(axis=0)) * (shares[:, None] * game.weights).ravel()

    grower = Grower(questions, game.scope.contexts, gains(prices), settings.deadline)
    best, best_value = None, -np.inf
    for step in range(MIXING_STEPS if n_models > 1 or capacity else 1):
        # Each draw is used in both directions.
        jitter = -jitter if step % 2 else jitter * rng.choice([-1, 1], len(jitter))
        size = PRICE_JITTERS[step // 2 % len(PRICE_JITTERS)]
        tree = replace(grower.grow(gains(prices + size * jitter), depth), fallback=fallback)
        if capacity is not None:
            logged = Questions(schema, contexts.indices, capacity.features)
            if (found := _within_limits(tree, game, questions, logged, capacity, settings)) is None:
                continue
            tree, duals = found
            pace = 1 / (2 + step)
            shares = shares + pace * (duals[:n_models] - shares)
            prices = prices + pace * (duals[n_models:] - prices)
        earned = game.payoffs(questions.choices(tree))
        if (merit := earned.min() - CHARGE_PER_NODE * len(nodes(tree))) > best_value + 1e-9:
            best_value, best = merit, tree
        if settings.seconds_left < 0:
            break
        if capacity is None:
            shares = reweighted(shares, earned, step)
    return best and replace(best, fallback=fallback if restricted_actions(best, schema) else ())


def rounded_chances(chances: Floats, limits: Floats) -> Floats:
    """Of leaves by actions, rounded down. What is left goes to an action without a limit."""
    rounded = np.floor(chances * 10**CHANCE_DIGITS + 1e-6) / 10**CHANCE_DIGITS
    spare = (chances + (limits >= 1) * (chances > 0)).argmax(axis=1)
    rounded[np.arange(len(chances)), spare] += 1 - rounded.sum(axis=1)
    return rounded


def _within_limits(
    tree: TreeNode,
    game: Game,
    questions: Questions,
    logged: Questions,
    capacity: Capacity,
    settings: Settings,
) -> tuple[TreeNode, Floats] | None:
    """The leaves' chances with the highest lowest payoff, by a linear program.

    Also returns its duals: the SEMs' shares, and then the actions' prices.
    """
    n_models, n_actions = len(game.models), len(game.earnings)
    members = np.array([rows for _, rows in questions.leaves(tree)]).reshape(
        -1, *game.weights.shape
    )
    earnings = np.take_along_axis(game.earnings, questions.substitutes(tree.fallback), axis=0)
    earnings = earnings.reshape(n_actions, *game.weights.shape) * game.weights
    payoffs = np.einsum("lkn,akn->kla", members, earnings).reshape(n_models, -1)
    sizes = [capacity.weights * rows for _, rows in logged.leaves(tree)]
    given = logged.substitutes(tree.fallback)
    use = np.transpose([np.bincount(it, weights, n_actions) for weights in sizes for it in given])
    whole = np.kron(np.eye(len(sizes)), np.ones(n_actions))
    allowed = np.tile(capacity.limits > 0, len(sizes))
    # The last variable is the lowest payoff. Among equals, the mean payoff decides.
    cost = np.r_[-1e-4 * payoffs.mean(axis=0)[allowed], -1]
    matrix = np.column_stack(
        [
            np.vstack([-payoffs, use, whole, -whole])[:, allowed],
            np.arange(n_models + n_actions + 2 * len(sizes)) < n_models,
        ]
    )
    most = np.r_[np.zeros(n_models), capacity.limits, np.repeat([1, -1], len(sizes))]
    bounds = np.array([*[(0, np.inf)] * allowed.sum(), (-np.inf, np.inf)])
    if (point := solve_small(cost, matrix, most, bounds, settings)) is None:
        return None
    # Not every solver's interface gives duals, so they are a program of their own.
    free = np.tile([0, np.inf], (len(most), 1))
    duals = solve_small(most, np.vstack([-matrix.T, matrix.T[-1]]), np.r_[cost, 1], free, settings)
    if duals is None:
        return None
    duals, chances = duals[: n_models + n_actions].clip(0), np.zeros(len(allowed))
    chances[allowed] = point[:-1]

    def tree_of(leaves: Floats) -> TreeNode:
        return replace(with_leaves(tree, iter(leaves)), fallback=tree.fallback)

    chances = np.clip(chances.reshape(len(sizes), n_actions), 0, 1)
    rounded = rounded_chances(chances, capacity.limits)
    if capacity.admits(logged.choices(result := tree_of(rounded))):
        return result, duals
    exact = chances / chances.sum(axis=1, keepdims=True)
    return tree_of(exact), duals
