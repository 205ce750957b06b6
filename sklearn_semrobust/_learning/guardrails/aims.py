"""The worst case of a mean that a policy must keep within a limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.solvers import Settings
from ..._options.restrictions import Guardrail
from ..._sets import set_of
from ..._sets.base import Minimum
from ..._state import Cost, Floats, UncertainSEM
from ..._value.doubt.mixture import blank_objective
from ..._value.objective import Objective, Policy, constant_policy
from ..._value.variables import with_outcome
from ..capacity import spread

# From a search's minimum to that on all the rows, and the nominal value there.
OnAllRows = Callable[[Objective, Minimum, Settings], tuple[Minimum, float]]
# In units of the actions' spread. A refit with the nearest limits needs some room to search in.
ROOM = 0.01


class Aim:
    """A mean, times `sign`, that should be high under every SEM: the reward's, or a guardrail's.

    `base` has its rows and equations. Its `slack` is in the `unit` of the mean gap between a row's
    highest and lowest action, so that one tolerance serves a rare harm and a large amount.
    """

    def __init__(self, base: Objective, guardrail: Guardrail | None = None) -> None:
        self.base, self.guardrail, self.set = base, guardrail, set_of(base.sem)
        self.variable = base.sem.schema.variables[base.sem.schema.outcome]
        self.sign, self.least = 1, 0.0
        if guardrail is not None:
            coded = (guardrail.limit - self.variable.location) / self.variable.scale
            self.sign, self.least = guardrail.sign, guardrail.sign * coded
        self.unit = spread(base.expected(base.state(base.layout.nominal)), 0 * base.actions)

    @classmethod
    def of(cls, sem: UncertainSEM, guardrail: Guardrail, reader: Policy) -> "Aim":
        """For any policy that reads no more than `reader`."""
        sem = with_outcome(sem, sem.schema.names[guardrail.variable], "guardrails")
        if guardrail.sign < 0:
            # The sets hold a value that has no costs to the variable's range, which minus it lacks.
            sem = replace(sem, schema=replace(sem.schema, costs=(Cost(),) * sem.schema.n_actions))
        return cls(blank_objective(sem, reader, None), guardrail)

    def under(self, policy: Policy) -> Objective:
        """The sets minimise, so a mean that must stay low is taken off that of no policy at all."""
        if self.sign > 0:
            return self.base.under(policy)
        nothing = constant_policy(np.zeros(self.base.sem.schema.n_actions))
        return replace(self.base, reference=policy).under(nothing)

    def slack(self, value: Floats | float) -> Floats:
        return (np.asarray(value) - self.least) / self.unit

    def in_units(self, value: float) -> float:
        return float(self.variable.location + self.variable.scale * self.sign * value)


@dataclass(frozen=True)
class Finding:
    """An aim's worst case under one policy, and its `nominal` value, on all the rows."""

    aim: Aim
    objective: Objective
    minimum: Minimum
    nominal: float

    @property
    def slack(self) -> float:
        return float(self.aim.slack(self.minimum.value))

    @property
    def is_kept(self) -> bool:
        return self.slack >= -1e-9


def refusal(findings: Sequence[Finding], limited_by: Sequence[str]) -> ValueError:
    """For the policy that came nearest. `limited_by` are the other parameters that bind it."""
    nearest: dict[object, list[float | None]] = {}
    misses = []
    for finding in findings:
        aim, guardrail = finding.aim, finding.aim.guardrail
        assert guardrail is not None
        limit, name = guardrail.limit, aim.variable.name
        if not finding.is_kept:
            digits = -math.floor(math.log10(ROOM * aim.unit * aim.variable.scale))
            reached = aim.in_units(finding.minimum.value - ROOM * aim.unit)
            limit = round(aim.sign * math.floor(aim.sign * reached * 10**digits) / 10**digits, 15)
            way = "at least" if aim.sign > 0 else "at most"
            misses.append(f"the mean of {name!r} {way} {guardrail.limit:g}")
        nearest.setdefault(name, [None, None])[aim.sign < 0] = limit
    others = " beside the other guardrails" * (len(misses) < len(findings))
    late = any(it.minimum.timed_out for it in findings)
    remedies = ["lower the percentile", *(f"ease {it}" for it in limited_by)]
    return ValueError(
        f"No policy was found that keeps {' and '.join(misses)}{others} under every SEM of the "
        f"set. The nearest that can be met is guardrails="
        f"{ {name: tuple(ends) for name, ends in nearest.items()} }. Take that, or "
        f"{', or '.join(remedies + ['raise time_limit, which was reached'] * late)}."
    )
