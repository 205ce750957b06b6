"""DoWhy's kernel test of conditional independence, made reproducible."""

import random
import threading

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

# DoWhy draws from the global generators and seeds them, so threads must take turns.
_GLOBAL_GENERATORS = threading.Lock()


def kci(*matrices: np.ndarray) -> float:
    """Run ``kernel_based`` from a fixed seed, and leave the global generators as they were."""
    try:
        from dowhy.gcm.independence_test import kernel_based
    except ImportError as error:
        raise ImportError(
            "test='kci' needs dowhy, and DoWhy 0.14 needs a Python below 3.14. Install it, or use "
            "test='kernel'."
        ) from error
    # DoWhy subsamples by position, which must not make the result depend on the rows' order.
    keys = [pd.factorize(column, sort=True)[0] for matrix in matrices for column in matrix.T]
    order = np.lexsort(keys)
    generator = check_random_state(None)
    with _GLOBAL_GENERATORS:
        numpy_state, python_state = generator.get_state(), random.getstate()
        try:
            generator.seed(0)
            return kernel_based(*(matrix[order] for matrix in matrices), bootstrap_n_jobs=1)
        finally:
            generator.set_state(numpy_state)
            random.setstate(python_state)
