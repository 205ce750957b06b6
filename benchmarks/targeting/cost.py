"""The time of learning with boosted curves, beside one boosted fit."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ..harness import Run, markdown, writes
from ..speed import problems, work
from ..speed.comparisons import timed


@writes("boosting_time")
def cost(run: Run) -> str:
    straight = problems.independent_contexts(run.size(150_000, 1000), run.size(20, 2))
    X = straight.X
    curves = np.cos(2 * X["v1"]) / 2 + (X["arm"] == 1) * ((X["v0"].abs() < 0.7) - 0.5)
    tables, rows = (
        {"straight": straight, "curved": Bunch(**straight | {"y": straight.y + curves})},
        {},
    )
    for name in run.some(tables):
        peer = timed(run, work.boosting, tables[name]).seconds
        rows[name] = {
            model or "linear": timed(
                run, work.learn, tables[name], kind="ellipsoid", mechanisms=model
            ).seconds
            / peer
            for model in (None, "boosting")
        }
    return markdown(pd.DataFrame(rows).T.rename_axis("rewards"), "{:.1f}")
