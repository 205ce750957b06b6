"""Learning the policy whose worst case is best among those that keep the guardrails.

If the learner's own policy keeps them, it stands. Otherwise three steps take turns:

1. A linear program mixes the rules so far, or sets a tree's chances, against the SEMs so far.
2. Its duals put a price on each harm and each place. The rules that act on the reward less those
   prices join the program (column generation), or the trees that act most like them.
3. The set is searched for SEMs under which that policy breaks a guardrail or earns less than the
   program says, and they join it as well (cutting planes).

A guardrail counts as kept only after a full search, as the evaluator makes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._numerics.solvers import Settings
from ..._options.restrictions import Guardrail
from ..._state import Floats, UncertainSEM
from ..._value.objective import Policy
from ..max_min import TIE, Learned, Learner, policy_of
from ..rules import appraisal, guess_penalties
from .aims import ROOM, Aim, Finding, OnAllRows
from .cuts import Cut, Rows, Solution, best_chances
from .menus import Menu, Plan, Rules, Trees
from .prices import add_responses

# In units of the actions' spread. Cuts close in from outside, so they aim this far inside a limit.
MARGIN = GAP = 1e-3
MOST_ROUNDS, MOST_TREE_ROUNDS, CUTTING_ROUNDS, MOST_CHECKS = 20, 5, 12, 16


@dataclass(frozen=True)
class Kept:
    """The best policy that keeps the guardrails, or else the nearest to that."""

    learned: Learned
    findings: list[Finding]

    @property
    def is_kept(self) -> bool:
        return all(it.is_kept for it in self.findings)


class Keeper:
    """`sem` is the set itself, in which the learner may be comparing with a reference."""

    def __init__(
        self,
        learner: Learner,
        sem: UncertainSEM,
        guardrails: list[Guardrail],
        on_all_rows: OnAllRows,
    ) -> None:
        self.learner, self.on_all_rows = learner, on_all_rows
        base, reader = learner.base, Policy(None, tuple(learner.scope.contexts))
        self.followed = (
            base.reference if base.reference and base.reference.can_be_followed else None
        )
        if self.followed is not None:
            reader = Policy(None, reader.reads + self.followed.reads, self.followed.also_distinct)
        self.aims = [Aim(base), *(Aim.of(sem, it, reader) for it in guardrails)]
        self.cuts: list[Cut] = []
        # By how much a full search has each aim above its lowest cut.
        self.biases = np.zeros(len(self.aims))

    def restart(self, settings: Settings) -> None:
        self.settings, self.adversaries = settings, [it.set.adversary(settings) for it in self.aims]

    def keep(self, learned: Learned, settings: Settings, depth: int | None = None) -> Kept:
        """Start from the learner's result. With a `depth`, that is a tree, and so is this."""
        self.restart(settings)
        if (kept := Kept(learned, self.findings(learned.objective.policy))).is_kept:
            return kept
        if not self.cuts:
            self.cuts += [self.cut(0, self.learner.base.layout.nominal), *self.capacity_cuts()]
        self.cuts += [self.cut(0, self.learner.opponents[0])]
        for group, finding in enumerate(kept.findings, 1):
            self.record(group, finding, np.inf)
        plain = self.best_plain()
        if depth is None:
            found = self.search(Rules(self.learner, self.cuts), MOST_ROUNDS)
        else:
            menu = Trees(self.learner, self.cuts, depth, self.aims[0].unit)
            found = self.search(menu, MOST_TREE_ROUNDS)
        if plain is None or found is None or not found.is_kept:
            return plain or found or kept
        # As in `Learner.prudent`. Nor may the search's tolerance lose to a plain rule.
        hedged, usual = found.learned, plain.learned
        needed = self.aims[0].set.needed_advantage(
            self.learner.base, hedged.objective, usual.objective
        )
        return found if hedged.minimum.value - usual.minimum.value > needed + TIE else plain

    def findings(self, policy: Policy, hints: Sequence[Floats] = ()) -> list[Finding]:
        """Each guardrail's worst case, by a full search. There may be a hint for each."""
        findings = []
        for at, aim in enumerate(self.aims[1:]):
            objective = aim.under(policy)
            minimum = self.adversaries[at + 1].minimise(objective, hints[at : at + 1])
            on_all_rows = self.on_all_rows(objective, minimum, self.settings)
            findings.append(Finding(aim, objective, *on_all_rows))
        return findings

    def keeps(self, policy: Policy) -> bool:
        nominal = (it.slack(it.under(policy).value(it.base.layout.nominal)) for it in self.aims[1:])
        return all(it > -1e-9 for it in nominal) and all(it.is_kept for it in self.findings(policy))

    def best_plain(self) -> Kept | None:
        """Of the learner's plain rules, the best that keeps the guardrails."""
        best, least = None, -np.inf
        for candidate in sorted(self.learner.candidates, key=lambda it: -it.value):
            policy = candidate.objective.policy
            slacks = (
                aim.slack(aim.under(policy).value(aim.base.layout.nominal)) for aim in self.aims[1:]
            )
            if candidate.plain and candidate.value > least and all(it > -1e-9 for it in slacks):
                findings = self.findings(policy)
                if all(it.is_kept for it in findings):
                    minimum = self.adversaries[0].minimise(candidate.objective, [candidate.model])
                    if minimum.value > least:
                        learned = Learned(candidate.rule, candidate.objective, minimum)
                        best, least = Kept(learned, findings), minimum.value
        return best

    def search(self, menu: Menu, most_rounds: int) -> Kept | None:
        """Check the program's plans by full searches. There is none if no tree keeps a capacity."""
        self.reserve, self.rounds_left = min(self.settings.seconds_left, 1e9) / 2, most_rounds
        self.margins, found = np.full(len(self.aims), MARGIN), list[Kept]()
        for attempt in range(MOST_CHECKS):
            if (plan := self.probed_plan(menu)) is None:
                break
            policy, lowest = policy_of(plan.rule, self.learner.base), self.lowest(plan)
            findings = self.findings(policy, [model for _, model in lowest[1:]])
            planned = (np.array([value for value, _ in lowest]) + self.biases)[1:]
            slacks = np.array([it.slack for it in findings])
            for group, finding in enumerate(findings, 1):
                self.record(group, finding, lowest[group][0])
            # Unless it knew that a limit is out of reach, the program aims further inside.
            broken = (slacks < -1e-9) & ((planned > 0) | (slacks < planned - MARGIN))
            if broken.any() and attempt < MOST_CHECKS - 1:
                wider = np.maximum(2 * self.margins[1:], -slacks * min(attempt, 1))
                self.margins[1:] = np.where(broken, wider, self.margins[1:])
                continue
            objective = self.aims[0].under(policy)
            minimum = self.adversaries[0].minimise(objective, [lowest[0][1]])
            found.append(Kept(Learned(plan.rule, objective, minimum), findings))
            own = Finding(self.aims[0], objective, minimum, np.nan)
            fooled = not own.aim.set.holds_error and own.slack < lowest[0][0] - GAP
            wasted = (slacks > planned + ROOM) & (planned < 2 * self.margins[1:])
            if not (self.is_exploring and (fooled or (wasted.any() and len(found) == 1))):
                break
            self.record(0, own, lowest[0][0])
        kept = [it for it in found if it.is_kept] or found[-1:]
        return max(kept, key=lambda it: it.learned.minimum.value, default=None)

    @property
    def is_exploring(self) -> bool:
        return self.rounds_left > 0 and self.settings.seconds_left > self.reserve

    def probed_plan(self, menu: Menu) -> Plan | None:
        """A plan that no response improves, and that no quick search finds fault with."""
        while plan := menu.best(self.solve):
            before = plan.solution
            if self.is_exploring:
                needed = self.margins - self.biases
                add_responses(menu, self.aims, before.duals, needed, self.settings)
                plan = menu.best(self.solve) or plan
            self.rounds_left -= 1
            # Once the menu is settled, a few more rounds of cuts alone are cheap.
            if self.rounds_left < -CUTTING_ROUNDS or self.settings.seconds_left < self.reserve / 2:
                break
            policy = policy_of(plan.rule, self.learner.base)
            faults = [self.probe(at, policy, *it) for at, it in enumerate(self.lowest(plan))]
            gain = plan.solution.merit - before.merit
            if not (any(faults) or gain > GAP * max(before.duals.max(), 1)):
                break
        return plan

    def solve(self, payoffs: Floats) -> Solution | None:
        return best_chances(payoffs, self.groups, (self.margins - self.biases)[1:], self.settings)

    @property
    def groups(self) -> Floats:
        return np.array([cut.group for cut in self.cuts])

    def lowest(self, plan: Plan) -> list[tuple[float, Floats]]:
        """Each aim's lowest payoff, and the SEM that gives it."""
        payoffs = np.where(self.groups == np.c_[: len(self.aims)], plan.payoffs, np.inf)
        return [(own.min(), self.cuts[own.argmin()].model) for own in payoffs]

    def probe(self, group: int, policy: Policy, planned: float, start: Floats) -> bool:
        """Add a cut if a quick search finds one that matters."""
        aim, adversary = self.aims[group], self.adversaries[group]
        if not adversary.has_choice(objective := aim.under(policy)):
            return False
        slack = aim.slack(objective.value(model := adversary.probe(objective, start)))
        matters = not group or slack + self.biases[group] < MARGIN / 2
        if found := bool(matters and slack < planned - (MARGIN / 2 if group else GAP)):
            self.cuts.append(self.cut(group, model))
        return found

    def record(self, group: int, finding: Finding, planned: float) -> None:
        """Add the cut of a full search, and what that search has beyond the cuts.

        A set of quantiles moves its minimum to match the policy's own, so that SEM would be wrong
        for another policy. The cut is then the minimum before that move.
        """
        aim, adversary, model = self.aims[group], self.adversaries[group], finding.minimum.model
        if aim.set.holds_error and adversary.has_choice(finding.objective):
            model = adversary.probe(finding.objective, model)
        if (slack := float(aim.slack(finding.objective.value(model)))) < planned - 1e-9:
            self.cuts.append(self.cut(group, model))
        self.biases[group] = finding.slack - min(slack, planned)

    def cut(self, group: int, model: Floats) -> Cut:
        aim, base = self.aims[group], self.aims[group].base
        state = base.state(model)
        features = state.realised.features
        seen = base.contexts.as_seen(features)
        earnings = base.less_reference(state, aim.sign * base.expected(state))
        if not group:
            earnings = earnings - guess_penalties(base.rewards, seen)
        # Where the contexts do not move, an aim's cuts share their rows and so the rules' choices.
        rows = next((it.rows for it in reversed(self.cuts) if it.group == group), None)
        if rows is None or not np.array_equal(rows.seen.features, seen):
            followed = base.choices_of(self.followed, features) if self.followed else None
            rows = Rows(appraisal(self.learner.base, seen, base.contexts.indices), followed)
        return Cut(group, model, rows, aim.slack(earnings) * state.weights)

    def capacity_cuts(self) -> list[Cut]:
        if (capacity := self.learner.capacity) is None:
            return []
        rows = Rows(appraisal(self.learner.base, capacity.features), capacity.reference)
        room = capacity.limits[:, None] - np.eye(len(capacity.limits))
        return [
            Cut(len(self.aims) + at, np.empty(0), rows, np.outer(room[at], capacity.weights))
            for at in np.flatnonzero(capacity.limits < 1).tolist()
        ]
