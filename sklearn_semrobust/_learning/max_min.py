"""Learning the policy whose worst case is best.

The learner compares these candidates by their own worst cases:

1. each constant action, and the greedy policy of the nominal model;
2. the greedy policies of the population-`averaged` model and of the saddle point, the SEM under
   which even the best policy earns least;
3. best responses to the worst SEMs found so far: greedy policies for a mixture of up to four of
   them, with an offset for each action.

It stops once a candidate is within 0.001 of the saddle point's value (in standard deviations of the
reward, or its range if it is discrete), or no response helps. Ties go to the higher nominal value.
The result is not proved optimal, and a randomised policy can do better where no context tells the
actions apart.

In the ellipsoid, spreading rows over the actions always looks a little safer, even by contexts that
say nothing. So a policy that earns less on average than the best of the first group is taken only
if its advantage in the worst case is two standard errors, or twice what a lottery with its shares
would gain. If a constant action is the safest of that group, a greedy policy just as safe but
nearer to the nominal one stands in for it.

With a reference, the candidates include the reference itself, and rules that leave it only for a
gain above a threshold. With `capacity`, every candidate gets the prices that keep the limits, and a
lottery that reads no context is one more.

With several graphs or `confounding`, each graph has a saddle point, an SEM comes with its graph and
its bias, and every rule is written as a regression on the contexts that all graphs have.

With `capacity`, several graphs or the hull, trees of depth 3 are best responses as well.
Each is grown on a mixture of the worst SEMs so far, looking two questions ahead among up to 24
thresholds for each context and the subsets of up to five levels (more levels are grouped by the
action that they favour). Thresholds are then moved to their best place, and rounded. With
`capacity`, a linear program sets the leaves' chances. The tree is not proved best, and another
`random_state` can find a slightly better one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._numerics.rows.progress import tracked
from .._numerics.solvers import Settings
from .._sets import set_of
from .._sets.base import Minimum
from .._state import DecisionRule, Floats, Mixture, TreeNode, UncertainSEM
from .._value.doubt.mixture import blank_objective
from .._value.layout import flatten
from .._value.objective import Objective, Policy
from .averaged import population_averaged
from .capacity import Capacity
from .game import Game, best_rule
from .rules import (
    constant_rule,
    favouring_rule,
    greedy_rule,
    guess_penalties,
    lottery_rule,
    rule_policy,
)
from .saddle import saddle_points
from .scope import Scope
from .tree_game import best_tree
from .trees import tree_policy
from .winners_curse import on_winners_curse

# A gain below this, in the outcome's coded units, is not worth a more intricate policy.
CLOSE_ENOUGH = 1e-3
# One below this is not even worth the search that would confirm it.
NEGLIGIBLE = CLOSE_ENOUGH / 10
TIE = 1e-6
MAX_RESPONSES = 6
MOST_OPPONENTS = 10
RESPONSE_ENTRIES = 6000
TREE_ROWS = 20_000
SPARE_DEPTH = 3
Rule = DecisionRule | Mixture | TreeNode
Response = Callable[[list[Floats]], Rule | None]


@dataclass
class Candidate:
    """A rule, with the worst SEM known for it. Until it is `settled`, `value` may be too high.

    A `plain` rule is one that an analyst would try: a constant, the reference or the nominal best.
    """

    rule: Rule
    objective: Objective
    model: Floats
    nominal: float
    plain: bool
    value: float = np.inf
    probed: bool = False
    settled: Minimum | None = None

    def lower(self, model: Floats, value: float) -> bool:
        if value >= self.value - 1e-7:
            return False
        self.model, self.value, self.settled = model, value, None
        return True


@dataclass(frozen=True)
class Learned:
    rule: Rule
    objective: Objective
    minimum: Minimum


class Learner:
    """Propose rules, and examine only those that could still be the best.

    Any SEM's value is an upper bound on a rule's worst case, so most rules need no full search.
    """

    def __init__(
        self,
        sem: UncertainSEM,
        settings: Settings,
        reference: Policy | None,
        limits: Floats | None,
        scope: Scope,
        *,
        is_guarded: bool = False,
    ) -> None:
        self.scope, self.base = scope, blank_objective(sem, scope.everything, scope.seen(reference))
        self.capacity = None if limits is None else Capacity.of(self.base, limits, settings)
        self.set, self.n_actions = set_of(sem), sem.schema.n_actions
        self.guessed = guess_penalties(self.base.rewards, self.base.population.features).sum(1) > 0
        self.opponents, self.is_guarded = list[Floats](), is_guarded
        self.restart(settings)

    def learn(self) -> Learned:
        layout, n_actions = self.base.layout, self.n_actions
        certain = not self.adversary.has_choice(self.base)
        saddle, *others = saddle_points(self.base, self.adversary)
        self.opponents += [saddle, *others]
        at_saddle = greedy_rule(layout.resolve(saddle), n_actions)
        if self.capacity is not None:
            self.propose(self.capacity.lottery(at_saddle.models[0]))
        if certain:
            self.propose(at_saddle)
            return self.settled_leader()
        for action in range(n_actions):
            make = favouring_rule if self.guessed[action] else constant_rule
            self.propose_constant(make(at_saddle.models[0], n_actions, action))
        if self.base.reference is not None and self.base.reference.can_be_followed:
            self.propose(replace(at_saddle, stay=np.inf), plain=True)
        if self.capacity is not None and self.has_time():
            state = self.base.state(saddle)
            self.propose(
                lottery_rule(at_saddle.models[0], self.base.expected(state) @ state.weights)
            )
        self.propose(greedy_rule(layout.resolve(layout.nominal), n_actions), plain=True)
        if not self.has_time():
            return self.settled_leader()
        if self.set.holds_error and self.base.contexts.moving:
            self.propose_averaged()
        self.propose(at_saddle)
        for other in others:
            self.propose(greedy_rule(layout.resolve(other), n_actions))
        # No policy's worst case exceeds what the best policy earns under any one SEM.
        own = [it.objective for it in self.candidates if it.rule is at_saddle]
        unlimited = own[0] if own else self.objective_of(self.scope.project(at_saddle))
        responses: list[Response] = [self.rule_response]
        # A tree can weigh each SEM's rows as that SEM does, and its leaves can mix the actions.
        # That matters most where SEMs disagree sharply, or a limit forces a mixture.
        if self.capacity is not None or self.set.has_vertices:
            responses.append(partial(self.tree_response, SPARE_DEPTH))
        return self.improve(responses, unlimited.value(saddle), self.reserve)

    def propose_averaged(self) -> None:
        """It follows the nominal model's greedy policy, and is no rival if it earns the same."""
        layout, count = self.base.layout, len(self.candidates)
        model = flatten(population_averaged(self.base.sem, layout.split(layout.nominal)))
        self.propose(greedy_rule(model, self.n_actions))
        if 0 < count < len(self.candidates):
            greedy, averaged = self.candidates[-2:]
            if abs(greedy.nominal - averaged.nominal) < CLOSE_ENOUGH:
                self.candidates.pop()

    def restart(self, settings: Settings) -> None:
        """Forget the candidates, but not the SEMs that they met."""
        self.settings, self.adversary = settings, self.set.adversary(settings)
        self.candidates: list[Candidate] = []
        # The last third of the time is for the worst case of the policy that is chosen.
        self.reserve, self.was_hurried = min(settings.seconds_left, 1e9) / 3, False

    def has_time(self) -> bool:
        """For a step that is skipped otherwise."""
        self.was_hurried |= self.settings.seconds_left < self.reserve
        return not self.was_hurried

    def propose_constant(self, rule: Rule) -> None:
        """However late it is, if there are guardrails: it may be the only rule that keeps them."""
        if self.is_guarded or self.has_time():
            self.propose(rule, plain=True)

    def learn_tree(self, depth: int, ceiling: float) -> Learned:
        """The best tree, starting from the SEMs that `learn` met."""
        for action, chances in enumerate(np.eye(self.n_actions)):
            limited = self.capacity is not None and self.capacity.limits[action] < 1
            if not (limited or self.guessed[action] or self.base.sem.schema.is_restricted(action)):
                self.propose_constant(TreeNode(chances))
        self.propose(self.tree_response(depth, [self.base.layout.nominal]), plain=True)
        if self.has_time():
            self.propose(self.tree_response(depth, self.opponents[:1]))
        # The middle third of the time is for pruning.
        return self.improve([partial(self.tree_response, depth)], ceiling, 2 * self.reserve)

    def improve(self, responses: list[Response], ceiling: float, reserve: float) -> Learned:
        """Propose best responses to the latest SEMs, for as long as that gains anything."""
        for _ in tracked(range(MAX_RESPONSES * len(responses)), "Rounds of learning"):
            value = self.probed_leader().value
            if value < ceiling - CLOSE_ENOUGH and self.settings.seconds_left > reserve:
                latest = [self.opponents[0], *self.opponents[1:][1 - MOST_OPPONENTS :]]
                if any(self.propose(to(latest)) > value + CLOSE_ENOUGH for to in responses):
                    continue
            # A full search may find an SEM that the probes missed, and so give more to respond to.
            if self.settled_leader().minimum.value > value - CLOSE_ENOUGH:
                break
        leader = self.settled_leader()
        return self.prudent(leader) if self.set.holds_error else leader

    def prudent(self, leader: Learned) -> Learned:
        """`leader`, if it has the advantage that it needs over a plainer rule that earns more.

        That rule is itself as safe as any plain one.
        """
        plain = sorted((it for it in self.candidates if it.plain), key=lambda it: -it.value)
        if not plain or self.was_hurried or self.settings.seconds_left < 0:
            return leader
        most = max(it.nominal for it in plain)
        richest = max(
            (it for it in plain if it.nominal > most - TIE), key=lambda it: bool(it.settled)
        )
        rival = boldest = self.settle(richest)
        for candidate in plain:
            if candidate.value > rival.minimum.value + TIE and self.settings.seconds_left > 0:
                rival = max(rival, self.settle(candidate), key=lambda it: it.minimum.value)
        short, ahead = (it.minimum.value - boldest.minimum.value for it in (rival, leader))
        if ahead > short > 0 and isinstance(leader.rule, DecisionRule):
            # The worst case is concave on the way from the nominal model to the saddle point.
            nominal = self.base.layout.nominal
            between = nominal + short / ahead * (self.opponents[0] - nominal)
            if self.propose(greedy_rule(between, self.n_actions)) > -np.inf:
                tempered = self.settle(self.candidates[-1])
                rival = tempered if tempered.minimum.value >= rival.minimum.value else rival
        needed = self.set.needed_advantage(self.base, leader.objective, rival.objective)
        return rival if leader.minimum.value - rival.minimum.value < needed - TIE else leader

    def settle(self, candidate: Candidate) -> Learned:
        if candidate.settled is None:
            candidate.settled = self.adversary.minimise(candidate.objective, [candidate.model])
        return Learned(candidate.rule, candidate.objective, candidate.settled)

    def cautions_about(self, chosen: Learned) -> list[Warning]:
        """A set that rests on its worst environments also rests on chance in those ones' rows."""
        if self.set.holds_error:
            return []
        richest, layout = max(self.candidates, key=lambda it: it.nominal), self.base.layout
        forgone = richest.nominal - chosen.objective.value(layout.nominal)
        if forgone < CLOSE_ENOUGH:
            return []
        probed = richest.objective.value(self.adversary.probe(richest.objective, richest.model))
        advantage = chosen.minimum.value - min(richest.value, probed)
        return on_winners_curse(self.base, chosen.objective, richest.objective, forgone, advantage)

    def rule_response(self, models: list[Floats]) -> DecisionRule:
        size = max(RESPONSE_ENTRIES // self.n_actions, 300)
        capacity = self.capacity and self.capacity.thinned(size)
        return best_rule(Game(self.base.thinned(size, models), models, self.scope), capacity)

    def tree_response(self, depth: int, models: list[Floats]) -> TreeNode | None:
        game = Game(self.base.thinned(TREE_ROWS // len(models), models), models, self.scope)
        return best_tree(game, depth, self.capacity, self.settings)

    def leading_rule(self) -> DecisionRule:
        """The best candidate that is no tree, whose SEMs say what the actions are worth."""
        rules = [(it.value, it.rule) for it in self.candidates if isinstance(it.rule, DecisionRule)]
        return max(rules, key=lambda pair: pair[0])[1]

    def objective_of(self, rule: Rule) -> Objective:
        return self.base.under(policy_of(rule, self.base))

    def propose(self, rule: Rule | None, *, plain: bool = False) -> float:
        """Add a rule, and return its lowest value among the SEMs met so far."""
        if isinstance(rule, DecisionRule):
            rule = self.scope.project(rule)
            rule = rule if self.capacity is None else self.capacity.enforce(rule, self.base)
        if rule is None:
            return -np.inf
        objective, nominal = self.objective_of(rule), self.base.layout.nominal
        candidate = Candidate(rule, objective, nominal, objective.value(nominal), plain)
        for model in self.opponents:
            self.try_on(candidate, model)
        self.candidates.append(candidate)
        return candidate.value

    def probed_leader(self) -> Candidate:
        """The best candidate after a local search; among equals, the best with no shift."""
        if not self.candidates:
            raise ValueError(
                "No policy was found that keeps both `capacity` and `eligible`. Raise the limits, "
                "or any max_depth."
            )
        while True:
            top = max(candidate.value for candidate in self.candidates)
            # A policy that can lose to the reference is no equal of one that cannot.
            least = max(top - TIE, 0) if self.base.reference and top >= 0 else top - TIE
            tied = [candidate for candidate in self.candidates if candidate.value >= least]
            leader = max(tied, key=lambda it: (round(it.nominal, 9), self.heeds_costs(it)))
            if leader.probed or self.settings.seconds_left < 0:
                return leader
            leader.probed = True
            if self.adversary.has_choice(leader.objective):
                model = self.adversary.probe(leader.objective, leader.model)
                self.confront(leader, model, leader.objective.value(model))

    def heeds_costs(self, candidate: Candidate) -> bool:
        """A new row may cost more than any that was logged."""
        columns = self.base.sem.schema.cost_columns
        return not set(columns).isdisjoint(candidate.objective.policy.reads)

    def settled_leader(self) -> Learned:
        """The candidate that is still ahead after a full search."""
        while (leader := self.probed_leader()).settled is None:
            settled = [it for it in self.candidates if it.settled]
            if settled and self.settings.seconds_left < 0:
                leader = max(settled, key=lambda it: it.value)
                break
            equals = (it for it in settled if it.plain and it.nominal >= leader.nominal)
            if not leader.plain and any(it.value > leader.value - NEGLIGIBLE for it in equals):
                self.candidates = [it for it in self.candidates if it is not leader]
                continue
            found = self.adversary.minimise(leader.objective, [leader.model])
            self.confront(leader, found.model, found.value)
            leader.settled = found
        assert leader.settled is not None
        late = leader.settled.timed_out or self.was_hurried or self.settings.seconds_left < 0
        return Learned(leader.rule, leader.objective, replace(leader.settled, timed_out=late))

    def confront(self, leader: Candidate, model: Floats, value: float) -> None:
        """Record an SEM that is bad for the leader, and try it on the rules now ahead."""
        if not leader.lower(model, value):
            return
        opponent = self.adversary.opponent(leader.objective, model, self.opponents[0])
        self.opponents.append(opponent)
        for other in self.candidates:
            if other is not leader and other.value >= leader.value:
                self.try_on(other, opponent)

    def try_on(self, candidate: Candidate, model: Floats) -> None:
        candidate.lower(model, max(candidate.objective.value(model), self.adversary.lowest_reward))


def policy_of(rule: Rule, base: Objective) -> Policy:
    if isinstance(rule, TreeNode):
        return tree_policy(rule, base.sem.schema)
    return rule_policy(rule, base.rewards, base.layout, base.reference)
