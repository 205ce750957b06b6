"""How often a tree of depth 2 asks a question, with and without a reason."""

import itertools

import numpy as np
import pandas as pd

from ..harness import Run, markdown, writes
from ..next_site.learners import learner

SLOPES = (0.0, 0.3)


def asks(kind: str, binary: bool, slope: float, seed: int) -> dict:
    """Treating gains `slope` standard deviations of the reward for each unit of one context."""
    rng, size = np.random.default_rng(seed), 2000
    X = pd.DataFrame(rng.normal(size=(size, 5)), columns=list("abcde"))
    X["site"], X["arm"] = rng.integers(4, size=size), rng.integers(2, size=size)
    mean = slope * X["a"] * X["arm"]
    y = 1 * (rng.random(size) < 0.3 + 0.21**0.5 * mean) if binary else rng.normal(mean)
    rules = learner(uncertainty_set=kind).set_params(max_depth=2).fit(X, y).rules_
    case = {"set": kind, "reward": "0/1" if binary else "normal", "slope": f"slope {slope:g}"}
    return case | {"asks": rules.startswith("if")}


@writes("questions")
def questions(run: Run) -> str:
    cases = itertools.product(run.some(["ellipsoid", "box"]), [False, True], run.some(SLOPES))
    found = run.table(asks, ((*it, seed) for it in cases for seed in run.seeds(30)))
    return markdown(found.groupby(["set", "reward", "slope"])["asks"].mean().unstack(), "{:.0%}")
