"""DoWhy's kernel test of conditional independence, made reproducible."""

import numpy as np
import pandas as pd

from .._options.seeds import global_seed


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
    with global_seed(0):
        return kernel_based(*(matrix[order] for matrix in matrices), bootstrap_n_jobs=1)
