"""Learned policies of every kind that can be exported, with awkward names and labels."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy

AGE, WARD = 'âge "x"; --', "step_1"
ARMS = ["none", "o'pill'); DROP TABLE t; --", "手术"]
CONTEXTS = [(AGE, "y"), (WARD, "y"), ("smoker", "y"), ("arm", "y")]
MEDIATED = [
    *CONTEXTS,
    ("arm", "dose"),
    (AGE, "dose"),
    ("dose", "bleed"),
    ("bleed", "y"),
    ("dose", "y"),
]
COUNTED = [*CONTEXTS, ("arm", "visits"), (AGE, "visits"), ("visits", "y")]


def logs(n=2400, seed=0):
    rng, site = np.random.default_rng(seed), np.arange(n) % 5
    age, ward = rng.normal(50 + site, 15), rng.choice(["it's", "north", "東"], n)
    smoker, arm = rng.random(n) < 0.4, rng.integers(3, size=n)
    dose, visits = rng.normal(arm * (age - 50) / 50), rng.poisson(np.exp(0.2 * arm - age / 100))
    bleed = 1 * (rng.logistic(size=n) < dose)
    gains = [0 * age, (age - 50) / 15 + smoker, 2 * (ward == "東") - 0.5]
    y = np.choose(arm, gains) + 0.2 * (site + dose - bleed + visits) + rng.normal(size=n)
    X = pd.DataFrame({AGE: age, WARD: ward, "smoker": smoker, "dose": dose, "bleed": bleed})
    X = X.assign(visits=visits, site=site, arm=np.array(ARMS)[arm], adult=age > 40)
    X = X.assign(fare=rng.uniform(0, 1, n), patient=[f"patient-{i}" for i in range(n)])
    X[AGE], X[WARD] = X[AGE].mask(rng.random(n) < 0.1), X[WARD].mask(rng.random(n) < 0.1)
    return X, y


def learned(edges=CONTEXTS, reward=np.asarray, bounds=(), rows=None, **parameters):
    X, y = logs()
    kept = slice(None) if rows is None else rows(X).to_numpy()
    bounds = SEMBoundEstimator(edges, action="arm", environment="site", **dict(bounds))
    return SEMRobustPolicy(bounds, **parameters).fit(X[kept], reward(y)[kept])


ELIGIBLE, STABLE = {"eligible": {ARMS[1]: "adult"}}, {"uncertain": ["y"]}
DOSE = {"dose": (None, 0.05)}
CASES = {
    "rule": learned,
    "constant": lambda: learned(bounds={"costs": {ARMS[0]: 99, ARMS[1]: 99}}),
    "tree": lambda: learned(max_depth=3),
    "costs": lambda: learned(bounds={"costs": {ARMS[1]: "fare", ARMS[2]: 0.2}}),
    "capacity": lambda: learned(CONTEXTS[1:], bounds=STABLE, capacity={ARMS[2]: 0.1}),
    "eligible": lambda: learned(bounds=ELIGIBLE | {"uncertain": []}, capacity={ARMS[2]: 0.1}),
    "tree with all": lambda: learned(bounds=ELIGIBLE, capacity={ARMS[2]: 0.1}, max_depth=2),
    "mixed reference": lambda: learned(reference={ARMS[0]: 0.7, ARMS[1]: 0.3}),
    "own reference": lambda: learned(reference=learned(max_depth=1)),
    "mediators": lambda: learned(MEDIATED, lambda y: y > 1, STABLE),
    "counts": lambda: learned(
        COUNTED,
        lambda y: (y > 0) * 1 + (y > 2),
        STABLE | {"families": {"visits": "poisson", "y": "multinomial"}},
    ),
    "count reward": lambda: learned(
        reward=lambda y: y.clip(0).round(), bounds={"families": {"y": "poisson"}}
    ),
    "features": lambda: learned(
        reward=lambda y: y > 1, bounds=STABLE, features=[AGE, WARD], capacity={ARMS[2]: 0.1}
    ),
    "guardrail": lambda: learned(MEDIATED, bounds=STABLE, guardrails=DOSE),
    "guardrail with all": lambda: learned(
        MEDIATED,
        bounds=ELIGIBLE | STABLE | {"costs": {ARMS[1]: "fare"}},
        features=[AGE, "smoker", "adult"],
        guardrails=DOSE,
        capacity={ARMS[2]: 0.1},
    ),
    "untried": lambda: learned(
        bounds={"uncertainty_set": "ellipsoid"},
        rows=lambda X: (X["arm"] != ARMS[1]) | (X[AGE] < 55),
    ),
}
NEW = logs(600, seed=1)[0]
NEW.loc[:5, WARD] = "unseen"
LOTS = np.random.default_rng(0).random(len(NEW))


@functools.cache
def fitted(name):
    policy = CASES[name]()
    if "reference" in name:  # so that it follows the reference on some rows only
        policy._rule, policy._tree = dataclasses.replace(fitted("rule")._rule, stay=0.3), None
        policy._followed = policy.reference
    return policy
