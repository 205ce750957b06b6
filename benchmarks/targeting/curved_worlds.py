"""Made-up sites whose rewards are curved, with the linear fit and with boosting.

A tenth of new sites should fall below the learned policy's worst case, and 5% on each side of the
interval of the true best rule's gain.
"""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import ModelMismatchWarning, SEMRobustEvaluator

from ..harness import Run, markdown, writes
from ..next_site.forecasts import PERCENTILE
from ..next_site.learners import learner

N_SITES, N_ROWS, N_NEW, N_PEOPLE, N_TRIALS = 12, 400, 200, 2000, 12
NAMES = list("abcde")
# From the contexts and a site's standard normal numbers to the untreated mean and the effect.
World = Callable[[pd.DataFrame, np.ndarray], tuple[pd.Series, pd.Series]]


def _band(a: pd.Series) -> pd.Series:
    return (a.abs() < 0.7) - 0.5


WORLDS: dict[str, World] = {
    "a band of varying height": lambda X, z: (
        0.2 * z[0] + 0.3 * X.b,
        (1 + 0.3 * z[1]) * _band(X.a),
    ),
    "a band that moves": lambda X, z: (0.2 * z[0] + 0.3 * X.b, _band(X.a + 0.3 * z[1])),
    "a product, 0/1": lambda X, z: (0.3 * z[0] + np.cos(2 * X.c), 0.2 * z[1] + X.a * X.b),
    "a curved logger": lambda X, z: (0.2 * z[0] + np.cos(2 * X.a), 0.2 + 0.1 * z[1] + 0 * X.a),
}


def one_trial(name: str, seed: int) -> list[dict]:
    """Sites also move the mean of the first context."""
    rng, link = np.random.default_rng(seed), expit if "0/1" in name else np.asarray

    def site(size: int) -> tuple[pd.DataFrame, np.ndarray]:
        z, X = rng.normal(size=3), pd.DataFrame(rng.normal(size=(size, 5)), columns=NAMES)
        X["a"] += 0.2 * z[2]
        level, effect = WORLDS[name](X, z)
        return X, link(np.array([level, level + effect]))

    def best(X: pd.DataFrame) -> np.ndarray:
        return 1 * (WORLDS[name](X, np.zeros(3))[1] > 0).to_numpy()

    logged = [site(N_ROWS) for _ in range(N_SITES)]
    X = pd.concat([it.assign(site=at) for at, (it, _) in enumerate(logged)], ignore_index=True)
    chance = expit(1.5 * np.cos(2 * X.a)) if "logger" in name else 0.5
    X["arm"] = 1 * (rng.random(len(X)) < chance)
    mean = np.hstack([it for _, it in logged])[X["arm"], X.index]
    y = 1 * (rng.random(len(X)) < mean) if "0/1" in name else rng.normal(mean)
    new = [site(N_PEOPLE) for _ in range(N_NEW)]
    people, means = pd.concat([it for it, _ in new]), np.hstack([it for _, it in new])

    def by_site(values: np.ndarray) -> np.ndarray:
        return values.reshape(N_NEW, -1).mean(axis=1)

    rows, effects = [], means[1] - means[0]
    for model in (None, "boosting"):
        policy = learner(percentile=PERCENTILE, mechanisms=model).fit(X, y)
        evaluator = SEMRobustEvaluator(FrozenEstimator(policy.bounds_), policy=0).fit(X, y)
        gains = by_site(policy.predict(people) * effects)
        with warnings.catch_warnings(record=True, action="always") as caught:
            forecast = evaluator.forecast(best, reference=0)
        truths, (lower, upper) = by_site(best(people) * effects), forecast.interval(0.9)
        figures = {
            "gain": gains.mean(),
            "below its worst case": np.mean(by_site(means[0]) + gains < policy.worst_case_.value),
            "best rule: bias": forecast.mean - truths.mean(),
            "best rule: below": np.mean(truths < lower),
            "best rule: above": np.mean(truths > upper),
            "best rule: warned": any(it.category is ModelMismatchWarning for it in caught),
        }
        rows.append({"world": name, "mechanisms": model or "linear", **figures})
    return rows


@writes("curves")
def curves(run: Run) -> str:
    found = run.table(one_trial, itertools.product(run.some(WORLDS), run.seeds(N_TRIALS)))
    found = found.groupby(["world", "mechanisms"], sort=False).mean()
    numbers = {it: "{:z.3f}" if it.endswith(("gain", "bias")) else "{:.0%}" for it in found}
    return markdown(found.apply(lambda it: it.map(numbers[it.name].format)))
