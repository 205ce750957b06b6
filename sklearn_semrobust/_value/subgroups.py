"""A policy's value among the rows that a function s of the contexts selects.

Under each SEM it is the ratio ``E[s(x) value(x)] / E[s(x)]``. So rows enter and leave the subgroup
as the contexts shift. A subgroup is a `Policy` with one row of chances, which are 0 or 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .._state import Bools, Floats, Ints, Schema, UncertainSEM
from .contexts import Realised
from .objective import Objective, Policy, State

# The logged environments whose contexts show which rows may come to be selected.
MOST_SCOUTS = 20


def among(
    sem: UncertainSEM, policy: Policy, reference: Policy | None, subgroup: Policy | None
) -> Objective:
    """As `Objective.of`, in the `subgroup` if there is one."""
    if subgroup is None:
        return Objective.of(sem, policy, reference)
    whole = Objective.blank(sem, wider := _also_reading(sem.schema, policy, subgroup), reference)
    population, moving = whole.population, whole.contexts.recomputed
    if (rows := population.whole) is not None:  # a sample would hold too few of a small subgroup
        whole = replace(whole, population=rows.population(np.arange(len(rows.rows)), 1.0))
    if shifting := [index for index in subgroup.reads if index in moving]:
        whole = whole.under(wider)
        given = {it.name: getattr(whole, it.name) for it in fields(whole) if it.init}
        given["responsive"] = tuple(dict.fromkeys([*whole.responsive, *shifting]))
        return ShiftingSubgroup(**given, subgroup=subgroup)
    selected = whole.choices_of(subgroup, whole.population.features)[0]
    share = whole.state(whole.layout.nominal).weights @ selected
    if not share:
        raise _nobody()
    part = whole.population.take(np.flatnonzero(selected))
    part = replace(part, mass=part.mass / share, prominence=part.prominence / part.prominence.sum())
    return replace(whole, population=part).under(wider)


def selected_rows(sem: UncertainSEM, subgroup: Policy) -> Bools:
    """Those of the sample, by their logged contexts."""
    rows = np.arange(len(sem.weights))
    assert subgroup.act is not None
    return subgroup.act(rows, sem.schema.features(sem.sample.codes, subgroup.reads).T)[0] > 0


@dataclass(frozen=True)
class ShiftingSubgroup(Objective):
    """A subgroup that reads a continuous context which shifts. Gradients hold its rows fixed.

    An SEM may shift the contexts so far that no row is selected. They then keep the `_usual` ones.
    """

    subgroup: Policy = Policy(None)  # noqa: RUF009

    def likelihood(self, realised: Realised) -> Floats:
        """NaN under an SEM that selects no row."""
        selected = self.choices_of(self.subgroup, realised.features).reshape(
            -1, len(self.population)
        )
        selected = np.where(selected.any(axis=1, keepdims=True), selected, np.nan)
        return super().likelihood(realised) * selected.ravel()

    def state(self, model: Floats) -> State:
        state = super().state(model)
        return super().state(self._unshifted(model)) if np.isnan(state.coverage) else state

    def values(self, models: Floats) -> Floats:
        values = super().values(models)
        if (empty := np.isnan(values)).any():
            values[empty] = super().values(self._unshifted(models[empty]))
        return values

    def thinned(self, size: int, near: Sequence[Floats]) -> Objective:
        scouts = list(self.layout.of_environments())
        return super().thinned(size, [*near, *scouts[:: len(scouts) // MOST_SCOUTS + 1]])

    def _unshifted(self, models: Floats) -> Floats:
        return np.where(self.layout.mask(self.contexts.recomputed), self._usual, models)

    @cached_property
    def _usual(self) -> Floats:
        """The nominal SEM, or else the first logged environment's that selects a row."""
        for model in (self.layout.nominal, *self.layout.of_environments()):
            if not np.isnan(Objective.state(self, model).coverage):
                return model
        raise _nobody()


def _also_reading(schema: Schema, policy: Policy, subgroup: Policy) -> Policy:
    """The same choices, on rows that stay apart if the `subgroup` tells them apart."""
    act, width = policy.act, sum(schema.variables[index].width for index in policy.reads)

    def on_own(rows: Ints, features: Floats) -> Floats:
        assert act is not None
        return act(rows, features[:width])

    return Policy(
        act and on_own,
        (*policy.reads, *subgroup.reads),
        [*policy.also_distinct, *subgroup.also_distinct],
        policy.is_logging,
    )


def _nobody() -> ValueError:
    return ValueError("where selects no row of an environment so described. Widen it.")
