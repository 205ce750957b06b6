"""Drawing actions for the rows that a policy splits between several."""

import numpy as np
import pandas as pd

from .._inputs.messages import warn
from .._state import Floats, Ints

FEW_ROWS = 100
# The golden ratio and the root of two, in 64 bits. Their multiples spread evenly, so that a run of
# numbered rows keeps the shares far better than random draws would.
LABEL_STEP, REPEAT_STEP = np.uint64(0x9E3779B97F4A7C15), np.uint64(0x6A09E667F3BCC909)


def draw_actions(chances: Floats, X: object, seed: int) -> Ints:
    """Each row's lot follows from its index label, so it is the same in any batch.

    One stream of random numbers for each call would give every lone row the same lot.
    """
    split = chances.max(axis=1) < 1
    if not split.any():
        return chances.argmax(axis=1)
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(chances))
    if len(index) < FEW_ROWS and index.equals(pd.RangeIndex(len(index))):
        warn(
            "Some of these rows get their action by lot, which follows from the row's index label. "
            "Small batches that are all numbered from 0 repeat the same lots, and can exceed the "
            "capacity. Index the rows by an identifier, or draw from predict_proba."
        )
    numbered = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"
    labels = (index if numbered else pd.util.hash_pandas_object(index)).to_numpy().astype(np.uint64)
    repeats = pd.Series(labels).groupby(labels).cumcount().to_numpy(np.uint64)
    mixed = labels * LABEL_STEP + repeats * REPEAT_STEP + pd.util.hash_array(np.array([seed]))
    lots = (mixed >> np.uint64(11)) / 2.0**53
    ends = chances.cumsum(axis=1)
    return (lots[:, None] * ends[:, -1:] >= ends).sum(axis=1)
