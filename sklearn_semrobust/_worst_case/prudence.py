"""Weighing a lead in the worst case against the mean reward that is given up for it."""

import numpy as np

from .._state import Floats
from .ball import Coordinates
from .objective import Objective
from .rules import constant_policy

CLEAR = 2.0


def needed_lead(base: Objective, hedged: Objective, plain: Objective) -> float:
    """By how much the worst case of `hedged` must beat that of `plain`, in the ellipsoid.

    Spreading rows over the actions always looks a little safer, even if the contexts by which they
    are spread say nothing. So a policy that earns less on average must lead beyond doubt, or by
    well more than a lottery with its shares would.
    """
    sem, nominal = base.contexts.sem, base.layout.nominal
    if hedged.value(nominal) >= plain.value(nominal):
        return 0.0
    coordinates = Coordinates(sem)
    radius = coordinates.ellipsoid.radius(sem.percentile)

    def slope(objective: Objective) -> Floats:
        return coordinates.value_and_slope(objective, nominal)[1]

    def risk_of_lottery(objective: Objective) -> float:
        state = objective.state(nominal)
        shares = objective.choices_of(objective.policy, state.realised.features) @ state.weights
        return radius * float(np.linalg.norm(slope(base.under(constant_policy(shares)))))

    # Both the policies' means and their spreads rest on as many environments as there are.
    count = min(coordinates.ellipsoid.freedom + 1, max(len(sem.schema.environments), 1))
    error = np.linalg.norm(slope(hedged) - slope(plain)) * np.sqrt((1 + radius**2) / count)
    by_lot = max(risk_of_lottery(plain) - risk_of_lottery(hedged), 0.0)
    return CLEAR * min(by_lot, float(error))
