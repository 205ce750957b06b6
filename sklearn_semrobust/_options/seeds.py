"""Seeding our own draws, users' models, and DoWhy, which draws from the global generators."""

import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import check_random_state

Seed = int | np.random.RandomState | None
# The global generators belong to the whole process, so threads must take turns.
_TURN = threading.Lock()


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator, and afterwards put both it and Python's back."""
    generator = check_random_state(None)
    with _TURN, ExitStack() as restore:
        restore.callback(generator.set_state, generator.get_state())
        restore.callback(random.setstate, random.getstate())
        generator.seed(seed)
        yield


def draw_seed(random_state: Seed) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


def seeded(estimator: Any, seed: int) -> Any:
    """A clone in which every `random_state` that was left unset is `seed`."""
    estimator = clone(estimator)
    unset = [
        name
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return estimator.set_params(**dict.fromkeys(unset, seed)) if unset else estimator
