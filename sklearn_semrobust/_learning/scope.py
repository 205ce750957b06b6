"""What a policy may read, and the best that a rule can do with that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._state import DecisionRule, Floats, Projection, UncertainSEM
from .._value.doubt.joined import JoinedSEM
from .._value.doubt.mixture import blank_objective
from .._value.objective import Policy
from .rules import GUESS_PENALTY, Appraisal, appraisal, guess_penalties, needed_contexts
from .splines import design, regress, select

ROWS = 20_000
# An SEM may move its rows far from the logged ones, and the rule must still make sense on those.
NOMINAL_SHARE = 0.1


class Yardstick(Policy):
    """A reference that reads what the learned policy may not."""

    @property
    def can_be_followed(self) -> bool:
        return False


class Scope:
    """The `contexts` that a policy may read. If it `hides` others, they are averaged out.

    Under one SEM, the best function of the features f takes the action with the highest::

        E[reward | f, do(a)] = E[m(x, a) | f]

    where m is the SEM's expected reward given all the contexts x, and so free of confounding. The
    right side is a regression of m on f over the SEM's rows, and any charge is treated alike. Rules
    for several graphs are always such regressions, which need no graph to act.
    """

    def __init__(
        self, sem: UncertainSEM, features: list[int] | None, guarded: Sequence[int]
    ) -> None:
        needed = needed_contexts(sem.schema, guarded)
        self.features = features
        self.hides = features is not None and not set(needed) <= set(features)
        self.contexts = list(features or ()) if self.hides else needed
        if isinstance(sem, JoinedSEM):
            self.contexts = [it for it in self.contexts if it not in sem.hidden]
            self.hides = True
        self.everything = Policy(None, tuple(sorted({*needed, *self.contexts})))
        if not self.hides:
            return
        whole = blank_objective(sem, self.everything, None)
        self.objective = whole.thinned(ROWS, [nominal := whole.layout.nominal])
        self.nominal = rows, read, weights = self._rows(nominal)
        untried = guess_penalties(whole.rewards, rows.features) / GUESS_PENALTY
        models = map(whole.layout.resolve, whole.layout.nominals)
        means = [rows.mean(variable, it) for it in models for variable in (None, *guarded)]
        count = min(sem.sample.weights.sum(), np.inf if self.objective is whole else ROWS)
        # Only the differences between the actions bear on a choice.
        targets = [untried, *(it - it.mean(axis=0) for it in means)]
        self.products = select(read, targets, weights, count)
        self.untried = regress(design(self.products, read), untried, weights)
        self.fitted: dict[tuple[int | None, bytes], Floats] = {}

    def seen(self, reference: Policy | None) -> Policy | None:
        """The reference, which a policy can follow only if it reads nothing but the features."""
        if reference is None or self.features is None:
            return reference
        within = set(reference.reads) <= set(self.features) and not len(reference.also_distinct)
        return reference if within else Yardstick(**vars(reference))

    def project(self, rule: DecisionRule) -> DecisionRule:
        if not self.hides:
            return rule
        # A lottery keeps the SEM by which it ranked the actions.
        pairs = zip(rule.models, rule.shares if rule.shares.any() else [1.0], strict=True)
        none = np.zeros(self.untried.shape)
        rewards = sum((share * self._fit(None, model) for model, share in pairs), none)
        charges = sum((it.price * self._fit(it.variable, it.model) for it in rule.charges), none)
        projection = Projection(tuple(self.contexts), self.products, rewards, charges, self.untried)
        return replace(rule, charges=(), projection=projection)

    def _fit(self, variable: int | None, model: Floats) -> Floats:
        if (key := (variable, model.tobytes())) not in self.fitted:
            rows, read, weights = self._rows(model)
            usual, usually_read, as_logged = self.nominal
            usual.means.clear()
            self.fitted[key] = regress(
                design(self.products, np.hstack([read, usually_read])),
                np.hstack([rows.mean(variable, model), usual.mean(variable, model)]),
                np.r_[(1 - NOMINAL_SHARE) * weights, NOMINAL_SHARE * as_logged],
            )
        return self.fitted[key]

    def _rows(self, model: Floats) -> tuple[Appraisal, Floats, Floats]:
        """The SEM's rows, what a policy reads of them, and their weights."""
        state = self.objective.state(model)
        features, weights = state.realised.features, state.weights
        if not weights.all():  # the rows of other graphs
            features, weights = features[:, weights > 0], weights[weights > 0]
        seen = appraisal(self.objective, self.objective.contexts.as_seen(features))
        return appraisal(self.objective, features), seen.of(self.contexts), weights
