"""Local search for the lowest choice of environments, one variable at a time."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.rows.progress import tracked
from ..._numerics.solvers import Settings
from ..._state import Floats
from ..._value.objective import Objective
from ..base import SEARCH_ROWS
from .axes import Axes, Choice

IMPROVEMENT = 1e-12
# Models are slow to ask, and have no gradient by which to pick promising options.
CORRECTED_SEARCH_ROWS = 500
SHORTLIST = 3
RANDOM_STARTS = 4
OWN_STARTS = 4


class HullSearch:
    """`start` supplies the coefficients that have known intervals."""

    def __init__(self, objective: Objective, axes: Axes, settings: Settings, start: Floats) -> None:
        self.objective, self.axes, self.settings, self.start = objective, axes, settings, start
        self.values: dict[Choice, float] = {}
        self.sample = self
        size = CORRECTED_SEARCH_ROWS if objective.corrected else SEARCH_ROWS
        if len(objective.population) > size:
            thinned = objective.thinned(size, [objective.layout.nominal, start])
            self.sample = HullSearch(thinned, axes, settings, start)

    def model(self, choice: Choice) -> Floats:
        return self.axes.model(choice, self.start)

    def value(self, choice: Choice) -> float:
        if choice not in self.values:
            if self.values and self.settings.seconds_left < 0:
                return np.inf
            self.values[choice] = self.objective.value(self.model(choice))
        return self.values[choice]

    def explore(self, hints: Sequence[Choice]) -> Choice:
        """Descend from the hints, the worst environments as they were, and random choices."""
        sample, rng = self.sample, np.random.default_rng(self.settings.seed)
        # These are valued whatever the time, so that nothing known is lost.
        self.values |= {hint: self.objective.value(self.model(hint)) for hint in hints}
        as_logged = map(self.axes.nearest, self.axes.layout.of_environments())
        starts = [*hints, *sorted(as_logged, key=sample.value)[:OWN_STARTS]]
        starts += [tuple(map(int, rng.integers(self.axes.sizes))) for _ in range(RANDOM_STARTS)]
        ends = sorted(
            {sample.descend(start) for start in tracked(starts, "Searches")}, key=sample.value
        )
        ends = [sample.descend(end, every_option=True) for end in ends[:2]] + ends[2:4]
        return self.descend(min([*hints, *ends], key=self.value), every_option=sample is self)

    def descend(self, choice: Choice, *, every_option: bool = False) -> Choice:
        while True:
            before, slope = choice, None
            if not (every_option or self.objective.corrected) and self.settings.seconds_left > 0:
                slope = self.objective.value_and_gradient(self.model(choice))[1]
            for number in reversed(range(len(choice))):
                trials = self.neighbours(choice, number)
                if not every_option:
                    trials = self._promising(trials, number, slope)
                best = min(trials, key=self.value)
                if self.value(best) < self.value(choice) - IMPROVEMENT:
                    choice = best
            if choice == before:
                return choice

    def neighbours(self, choice: Choice, number: int) -> list[Choice]:
        options = range(self.axes.sizes[number])
        return [(*choice[:number], option, *choice[number + 1 :]) for option in options]

    def _promising(self, trials: list[Choice], number: int, slope: Floats | None) -> list[Choice]:
        if self.sample is not self:
            return sorted(trials, key=self.sample.value)[: 2 * SHORTLIST]
        if slope is None:
            return trials
        axis = self.axes.axes[number]
        return [trials[k] for k in np.argsort(axis.offsets @ slope[axis.positions])[:SHORTLIST]]
