"""Newton's method, for every regression that is not least squares."""

from collections.abc import Callable

import numpy as np

from ..._state import Floats

MAX_NEWTON_STEPS = 200
LONGEST_NEWTON_STEP = 2.0
MAX_HALVINGS = 20


def newton(
    start: Floats,
    target_of: Callable[[Floats], Floats],
    tolerance: float,
    on_failure: Callable[[], None] = lambda: None,
) -> Floats:
    """Iterate to a fixed point. Steps are capped, and damped in cells where they oscillate."""
    current, previous = start, np.zeros_like(start)
    damping = np.ones((*start.shape[:-1], 1))
    for _ in range(MAX_NEWTON_STEPS):
        step = target_of(current) - current
        length = np.abs(step).max(axis=-1, keepdims=True, initial=0.0)
        if length.max() < tolerance:
            return current + step
        overshot = (step * previous).sum(-1) < -0.5 * (previous**2).sum(-1)
        damping = np.where(overshot[..., None], damping / 2, np.minimum(damping * 1.5, 1))
        # A steep mechanism may grow in proportion to its size.
        cap = LONGEST_NEWTON_STEP + np.abs(current).max(axis=-1, keepdims=True) / 4
        current, previous = current + damping * step / np.maximum(length / cap, 1), step
    on_failure()
    return current


def descend(
    start: Floats,
    move_to: Callable[[Floats], float],
    step_from: Callable[[Floats], tuple[Floats, float]],
    tolerance: float,
) -> None:
    """As `newton` for one regression with a fixed loss, against which steps can be halved.

    `move_to` returns the loss, and is last called at the result. `step_from` returns the step
    from there, and twice the fall that it promises. `tolerance` is in those units.
    """
    point, loss = start, move_to(start)
    for _ in range(MAX_NEWTON_STEPS):
        (step, promised), allowed = step_from(point), loss * (1 + 1e-10) + 1e-6
        for length in 0.5 ** np.arange(MAX_HALVINGS):
            if (loss := move_to(point + length * step)) <= allowed:
                break
        point = point + length * step
        if promised < tolerance:
            return
