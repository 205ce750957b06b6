"""Running DoWhy, which draws from the global generators and seeds them, without a trace."""

import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sklearn.utils import check_random_state

# The generators belong to the whole process, so threads must take turns.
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
