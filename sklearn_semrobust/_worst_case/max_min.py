"""Learning the deterministic policy whose worst case is best."""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._mechanisms.regression import level_probabilities
from .._solvers import Settings
from .._state import DecisionRule, Floats, UncertainSEM
from .minimum import SEARCH_ROWS, Minimum, explore
from .objective import Objective, Policy, State
from .ranges import Ranges
from .rewards import Noise
from .rules import best_response, constant_rule, greedy_rule, rule_policy
from .search import Search

# Temperatures, relative to the mean gap between a row's best and worst action.
WARM, COOL = 0.1, 0.01
# A gain below this, in the outcome's coded units, is not worth a more intricate policy.
CLOSE_ENOUGH = 1e-3
TIE = 1e-6
MAX_RESPONSES = 6
MOST_OPPONENTS = 10
RESPONSE_ENTRIES = 6000


@dataclass(frozen=True)
class SoftBest(Objective):
    """The value of the best policy for an SEM that is known, smoothed by a temperature."""

    temperature: float = 1.0

    @property
    def noise(self) -> Noise:
        return None  # the policy must not see a mediator's noise before it acts

    def choices(self, state: State) -> Floats:
        expected = self.expected(state)
        return level_probabilities((expected[1:] - expected[0]) / self.temperature)

    def row_values(self, choices: Floats, expected: Floats) -> Floats:
        return expected.max(axis=0) - self.temperature * np.log(choices.max(axis=0))


@dataclass
class Candidate:
    """A rule, with the worst SEM known for it. Until it is `settled`, `value` may be too high."""

    rule: DecisionRule
    objective: Objective
    model: Floats
    nominal: float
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
    rule: DecisionRule
    objective: Objective
    minimum: Minimum


class Learner:
    """Propose rules, and examine only those that could still be the best.

    Any SEM's value is an upper bound on a rule's worst case, so most rules need no full search.
    """

    def __init__(self, sem: UncertainSEM, settings: Settings) -> None:
        self.base = Objective.of(sem, Policy(None))
        self.settings, self.ranges = settings, Ranges(sem, settings)
        self.n_actions = sem.schema.n_actions
        self.candidates: list[Candidate] = []
        self.opponents: list[Floats] = []

    def learn(self) -> Learned:
        nominal = self.base.layout.nominal
        if not self.base.free.any():
            rule = greedy_rule(nominal, self.n_actions)
            objective = self.objective_of(rule)
            return Learned(rule, objective, self.ranges.minimise(objective))
        state = self.base.state(nominal)
        gap = max(float(state.weights @ np.ptp(self.base.expected(state), axis=0)), 1e-3)
        saddle = self.saddle_point(gap)
        self.opponents.append(saddle)
        for action in range(self.n_actions):
            self.propose(constant_rule(saddle, self.n_actions, action))
        self.propose(greedy_rule(nominal, self.n_actions))
        self.propose(greedy_rule(saddle, self.n_actions))
        # No policy's worst case exceeds what the best policy earns under any one SEM.
        ceiling = self.candidates[-1].objective.value(saddle)

        for _ in range(MAX_RESPONSES):
            value = self.probed_leader().value
            if value < ceiling - CLOSE_ENOUGH and self.respond() > value + CLOSE_ENOUGH:
                continue
            # A full search may find an SEM that the probes missed, and so give more to respond to.
            if self.settled_leader().minimum.value > value - CLOSE_ENOUGH:
                break
        return self.settled_leader()

    def respond(self) -> float:
        """Propose the best response to the latest SEMs, and return its value among them all."""
        if self.settings.seconds_left < 0:
            return -np.inf
        opponents = [self.opponents[0], *self.opponents[1:][1 - MOST_OPPONENTS :]]
        rows = self.base.thinned(max(RESPONSE_ENTRIES // self.n_actions, 300), opponents)
        return self.propose(best_response(rows, opponents))

    def saddle_point(self, gap: float) -> Floats:
        """The SEM under which even the best policy earns least."""
        parts = {
            field.name: getattr(self.base, field.name) for field in fields(Objective) if field.init
        }
        soft = SoftBest(**parts, temperature=gap * WARM)
        search = Search(soft, self.settings.deadline)
        starts = [search.point(soft.layout.nominal), *search.random_corners(self.settings.seed, 2)]
        point = explore(search, starts)
        cooler = Search(replace(soft, temperature=gap * COOL), self.settings.deadline)
        _, point = cooler.sampled(5 * SEARCH_ROWS, [point]).descend(point)
        return self.ranges.admit(cooler.objective, search.model(point))

    def objective_of(self, rule: DecisionRule) -> Objective:
        return self.base.under(rule_policy(rule, self.base.rewards, self.base.layout))

    def propose(self, rule: DecisionRule) -> float:
        """Add a rule, and return its lowest value among the SEMs met so far."""
        objective, nominal = self.objective_of(rule), self.base.layout.nominal
        candidate = Candidate(rule, objective, nominal, objective.value(nominal))
        for model in self.opponents:
            self.try_on(candidate, model)
        self.candidates.append(candidate)
        return candidate.value

    def probed_leader(self) -> Candidate:
        """The best candidate after a local search; among equals, the best with no shift."""
        while True:
            top = max(candidate.value for candidate in self.candidates)
            tied = [candidate for candidate in self.candidates if candidate.value >= top - TIE]
            leader = max(tied, key=lambda candidate: round(candidate.nominal, 9))
            if leader.probed:
                return leader
            search = Search(leader.objective, self.settings.deadline)
            start = search.point(leader.model)
            local = search.sampled(SEARCH_ROWS, [start])
            model = search.model(local.settle(*local.descend(start))[1])
            model = self.ranges.admit(leader.objective, model)
            leader.probed = True
            self.confront(leader, model, leader.objective.value(model))

    def settled_leader(self) -> Learned:
        """The candidate that is still ahead after a full search."""
        while (leader := self.probed_leader()).settled is None:
            found = self.ranges.minimise(leader.objective, [leader.model])
            self.confront(leader, found.model, found.value)
            leader.settled = found
        late = leader.settled.timed_out or self.settings.seconds_left < 0
        return Learned(leader.rule, leader.objective, replace(leader.settled, timed_out=late))

    def confront(self, leader: Candidate, model: Floats, value: float) -> None:
        """Record an SEM that is bad for the leader, and try it on the rules now ahead."""
        if not leader.lower(model, value):
            return
        # Coefficients that this rule does not feel stay as harsh as at the saddle point.
        opponent = np.where(leader.objective.free, model, self.opponents[0])
        opponent = model if self.ranges.limits else opponent  # a blend may break a range
        self.opponents.append(opponent)
        for other in self.candidates:
            if other is not leader and other.value >= leader.value:
                self.try_on(other, opponent)

    def try_on(self, candidate: Candidate, model: Floats) -> None:
        candidate.lower(model, max(candidate.objective.value(model), self.ranges.lowest_reward))
