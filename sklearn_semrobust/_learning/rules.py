"""Acting on a decision rule."""

from collections.abc import Iterable, Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from .._sets import set_of
from .._state import Bools, DecisionRule, Floats, Ints, Mixture, Schema, Untried
from .._value.layout import Layout, feature_rows, relevant_contexts, stacked
from .._value.objective import Objective, Policy, constant_policy
from .._value.rewards import RewardModel
from .._value.variables import with_outcome
from .splines import design

# In the outcome's coded units: more than any gain, and yet finite for a limit to overrule.
GUESS_PENALTY = 20.0
# The means of more rules than this would fill the memory.
MOST_RECALLED = 32
_OTHERS: WeakKeyDictionary[RewardModel, dict[int, RewardModel]] = WeakKeyDictionary()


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


def model_of(rewards: RewardModel, variable: int | None) -> RewardModel:
    """The equations that give the mean of that variable. None is the reward, less costs."""
    if variable is None:
        return rewards
    others, sem = _OTHERS.setdefault(rewards, {}), rewards.sem
    if variable not in others:
        others[variable] = type(rewards)(
            with_outcome(sem, sem.schema.names[variable], "guardrails")
        )
    return others[variable]


class Appraisal:
    """What rules make of rows that have the stacked `features` of the contexts in `indices`.

    Results are actions by rows. Rules that differ only in their prices share the `means`.
    """

    def __init__(
        self, rewards: RewardModel, layout: Layout, indices: Sequence[int], features: Floats
    ) -> None:
        self.rewards, self.layout, self.schema = rewards, layout, rewards.sem.schema
        self.indices, self.features = list(indices), features
        self.shape = self.schema.n_actions, features.shape[1]
        self.means: dict[tuple[int | None, bytes], Floats] = {}

    def of(self, indices: Sequence[int]) -> Floats:
        """The features of some of the contexts."""
        if list(indices) == self.indices:
            return self.features
        return self.features[stacked(feature_rows(self.schema, self.indices), indices)]

    def mean(self, variable: int | None, model: Floats) -> Floats:
        if (key := (variable, model.tobytes())) not in self.means:
            own, actions = model_of(self.rewards, variable), np.arange(self.shape[0])
            parts = self.layout.split(model)
            self.means[key] = own.expected(parts, self.of(own.contexts), None, actions)
        return self.means[key]

    def expected(self, rule: DecisionRule) -> Floats:
        """The expected rewards under the rule's SEMs. A lottery has none."""
        values = np.zeros(self.shape)
        if (fit := rule.projection) is not None and rule.shares.any():
            return fit.rewards @ design(fit.products, self.of(fit.contexts))
        for model, share in zip(rule.models, rule.shares, strict=True):
            if share:
                values += share * self.mean(None, model)
        return values

    def net(self, rule: DecisionRule) -> Floats:
        """Those rewards, less the charges and any penalty."""
        if not rule.shares.any():
            return np.zeros(self.shape)
        if (fit := rule.projection) is not None:
            basis = design(fit.products, self.of(fit.contexts))
            return (fit.rewards - fit.charges) @ basis - GUESS_PENALTY * (fit.untried @ basis > 0.5)
        charges = sum(it.price * self.mean(it.variable, it.model) for it in rule.charges)
        penalties = guess_penalties(self.rewards, self.of(self.rewards.contexts))
        return self.expected(rule) - charges - penalties

    def values(self, rule: DecisionRule) -> Floats:
        """What the rule acts on: the `net` rewards, and -inf where a row is barred."""
        if not self.schema.eligible:
            return self.net(rule)
        barred = barred_in(self.schema, self.indices, self.features)
        return np.where(barred, -np.inf, self.net(rule))

    def choices(self, rule: DecisionRule | Mixture, reference: Floats | None) -> Floats:
        def values() -> Iterator[Floats]:
            for own in rules_in(rule):
                yield np.zeros(self.shape) if is_blind(own, self.schema) else self.values(own)
                if len(rules_in(rule)) > MOST_RECALLED:
                    self.means.clear()

        return mixed_choices(rule, values(), reference)


def appraisal(
    objective: Objective, features: Floats, indices: Sequence[int] | None = None
) -> Appraisal:
    """Of rows with the objective's contexts, unless they have others."""
    indices = objective.contexts.indices if indices is None else indices
    return Appraisal(objective.rewards, objective.layout, indices, features)


def rules_in(rule: DecisionRule | Mixture) -> tuple[DecisionRule, ...]:
    return rule.rules if isinstance(rule, Mixture) else (rule,)


def mixed_choices(
    rule: DecisionRule | Mixture, values: Iterable[Floats], reference: Floats | None
) -> Floats:
    """`rule_choices`, given the `values` of each of the rules in turn."""
    each = (rule_choices(*pair, reference) for pair in zip(rules_in(rule), values, strict=True))
    first = next(each)
    if not isinstance(rule, Mixture):
        return first
    # Where the rules agree, rounding must not leave a chance just off 1.
    pairs = zip(rule.chances[1:], each, strict=True)
    return (first + sum(chance * (it - first) for chance, it in pairs)).clip(0)


def needed_contexts(schema: Schema, variables: Iterable[int]) -> list[int]:
    """The contexts on which those variables, the reward, a cost or eligibility depend."""
    ancestors = schema.with_ancestors([*variables, *relevant_contexts(schema)])
    return [index for index in ancestors if schema.variables[index].context]


def contexts_of(rule: DecisionRule, schema: Schema) -> list[int]:
    """Those from which its values are computed."""
    if rule.projection is not None:
        return list(rule.projection.contexts)
    return needed_contexts(schema, (it.variable for it in rule.charges))


def is_blind(rule: DecisionRule, schema: Schema) -> bool:
    """Whether its choices do not depend on its values."""
    idle = not schema.eligible and (rule.stay == np.inf or not rule.shares.any())
    return idle or constant_of(rule, schema) is not None


def read_by(rule: DecisionRule | Mixture, schema: Schema) -> list[int]:
    """The contexts on which the action depends, beside any that a reference reads."""
    heeding = (it for it in rules_in(rule) if not is_blind(it, schema))
    return sorted({index for it in heeding for index in contexts_of(it, schema)})


def may_stay(rule: DecisionRule | Mixture) -> bool:
    return any(it.stay is not None for it in rules_in(rule))


def draws_lots(rule: DecisionRule | Mixture) -> bool:
    return len(rules := rules_in(rule)) > 1 or rules[0].width > 0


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
        is_best = scores == scores.max(axis=0)  # far quicker than argmax
        if np.count_nonzero(is_best) != scores.shape[1]:
            is_best = np.arange(len(scores))[:, None] == scores.argmax(axis=0)
        return is_best.astype(float)
    behind = np.maximum((scores - scores.max(axis=0)) / width, -2)
    totals = np.sort(behind, axis=0)[::-1].cumsum(axis=0)
    level = ((totals - 1) / np.arange(1, len(scores) + 1)[:, None]).max(axis=0)
    return np.maximum(behind - level, 0)


def rule_policy(
    rule: DecisionRule | Mixture,
    rewards: RewardModel,
    layout: Layout,
    reference: Policy | None = None,
) -> Policy:
    if isinstance(rule, DecisionRule):
        if (constant := constant_of(rule, rewards.sem.schema)) is not None:
            return constant_policy(np.eye(len(rule.offsets))[constant])
        if reference is not None and rule.stay == np.inf:
            return reference
    followed = reference if may_stay(rule) else None
    reads = tuple(read_by(rule, rewards.sem.schema))
    own = sum(rewards.variables[index].width for index in reads)

    def act(rows: Ints, features: Floats) -> Floats:
        staying = followed.act(rows, features[own:]) if followed and followed.act else None
        return Appraisal(rewards, layout, reads, features[:own]).choices(rule, staying)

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
