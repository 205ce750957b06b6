"""Learning the deterministic policy whose worst case is best."""

import time
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import logsumexp, softmax

from .._state import DecisionRule, Floats, UncertainSEM
from .minimum import SEARCH_ROWS, Minimum, minimise
from .objective import Objective, Policy, State
from .rewards import Noise
from .rules import best_response, constant_rule, greedy_rule, rule_policy
from .search import Search

# Relative to the mean gap between a row's best and worst action.
TEMPERATURES = (0.1, 0.02, 0.004)
CLOSE_ENOUGH = 0.003
MAX_RESPONSES = 5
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
        return softmax(self.expected(state) / self.temperature, axis=0)

    def row_values(self, choices: Floats, expected: Floats) -> Floats:
        return self.temperature * logsumexp(expected / self.temperature, axis=0)


@dataclass
class Candidate:
    """A rule, with the worst SEM known for it. Until it is `settled`, `value` may be too high."""

    rule: DecisionRule
    objective: Objective
    model: Floats
    value: float = np.inf
    settled: Minimum | None = None


@dataclass(frozen=True)
class Learned:
    rule: DecisionRule
    objective: Objective
    minimum: Minimum


class Learner:
    """Propose rules, and examine only those that could still be the best.

    Any SEM's value is an upper bound on a rule's worst case, so most rules need no full search.
    """

    def __init__(self, sem: UncertainSEM, seed: int, deadline: float) -> None:
        self.base = Objective.of(sem, Policy(None))
        self.seed, self.deadline = seed, deadline
        self.n_actions = sem.schema.n_actions
        self.candidates: list[Candidate] = []
        self.opponents: list[Floats] = []

    def learn(self) -> Learned:
        nominal = self.base.layout.nominal
        if not self.base.free.any():
            self.propose(greedy_rule(nominal, self.n_actions))
            return self.best()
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

        rows = self.base.thinned(max(RESPONSE_ENTRIES // self.n_actions, 300))
        for _ in range(MAX_RESPONSES):
            best = self.best().minimum
            if best.value >= ceiling - CLOSE_ENOUGH * gap or time.monotonic() > self.deadline:
                break
            opponents = [saddle, *self.opponents[1:][1 - MOST_OPPONENTS :]]
            hope = self.propose(best_response(rows, opponents))
            if hope <= best.value + CLOSE_ENOUGH * gap:
                break
        return self.best()

    def saddle_point(self, gap: float) -> Floats:
        """The SEM under which even the best policy earns least."""
        parts = {field.name: getattr(self.base, field.name) for field in fields(Objective)}
        soft = SoftBest(**parts, temperature=gap * TEMPERATURES[0])
        search = Search(soft.thinned(SEARCH_ROWS), self.deadline)
        corners = np.random.default_rng(self.seed).integers(0, 2, (3, len(search.free)))
        starts = [search.point(soft.layout.nominal), *corners.astype(float)]
        _, point = search.explore(starts, n_kept=1)[0]
        for temperature in TEMPERATURES[1:]:
            cooler = replace(soft, temperature=gap * temperature).thinned(10 * SEARCH_ROWS)
            _, point = Search(cooler, self.deadline).descend(point)
        return search.model(point)

    def propose(self, rule: DecisionRule) -> float:
        """Add a rule, and return its lowest value among the SEMs met so far."""
        objective = self.base.under(rule_policy(rule, self.base.rewards, self.base.layout))
        candidate = Candidate(rule, objective, objective.layout.nominal)
        for model in self.opponents:
            _lower(candidate, model, objective.value(model))
        self.candidates.append(candidate)
        return candidate.value

    def best(self) -> Learned:
        """The candidate with the highest worst case; among equals, the first proposed."""
        while True:
            leader = max(self.candidates, key=lambda candidate: round(candidate.value, 9))
            if leader.settled is not None:
                late = leader.settled.timed_out or time.monotonic() > self.deadline
                minimum = replace(leader.settled, timed_out=late)
                return Learned(leader.rule, leader.objective, minimum)
            found = minimise(leader.objective, self.seed, self.deadline, [leader.model])
            leader.settled, leader.model, leader.value = found, found.model, found.value
            # Coefficients that this rule does not feel stay as harsh as at the saddle point.
            harsh = self.opponents[0] if self.opponents else found.model
            opponent = np.where(leader.objective.free, found.model, harsh)
            self.opponents.append(opponent)
            for other in self.candidates:
                if other is not leader and other.value >= leader.value:
                    _lower(other, opponent, other.objective.value(opponent))


def _lower(candidate: Candidate, model: Floats, value: float) -> None:
    if value < candidate.value - 1e-7:
        candidate.model, candidate.value, candidate.settled = model, value, None
