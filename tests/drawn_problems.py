"""Random graphs, logs and policies, for property tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from oracle import Oracle, random_table, site_logs

from sklearn_semrobust import SEMBoundEstimator

LEVELS = {"binary": [0, 1], "labels": ["p", "q", "r"], "graded": [0, 1, 2]}
SETS = st.sampled_from(["box", "hull", "ellipsoid"])
POLICIES = ["a", "b", "mixed", "rule"]
REFERENCES = st.sampled_from([None, "logging", *POLICIES])


@dataclass(frozen=True)
class Problem:
    """`kinds` has the kind of each variable. A "graded" reward need not be monotone."""

    kinds: dict
    edges: list
    uncertain: list
    actions: str
    rare: bool
    seed: int

    @property
    def levels(self):
        return {name: LEVELS[kind] for name, kind in self.kinds.items() if kind in LEVELS}

    @property
    def counts(self):
        return [name for name, kind in self.kinds.items() if kind == "count"]

    def logs(self, n_rows=300):
        rng = np.random.default_rng(self.seed)
        table = random_table(self.edges, self.levels, rng, tuple(self.actions))
        slopes = ~table["term"].isin(["intercept", "noise_scale"])
        table.loc[slopes, "value"] *= 0.25 if self.counts else 1 + (self.kinds["y"] == "graded")
        sizes = {"n_sites": 4, "n_rows": n_rows, "spread": 0.1 if self.counts else 0.3}
        X, y = site_logs(
            self.edges, table, self.levels, rng, shifted=self.uncertain, counts=self.counts, **sizes
        )
        kept = (X["act"] != "b") | (rng.random(len(X)) < (0.1 if self.rare else 1))
        return X[kept].reset_index(drop=True), y[kept].reset_index(drop=True)

    def bounds(self, kind, name=str, **parameters):
        """`name` renames the nodes."""
        families = {"count": "poisson", "graded": "multinomial"}
        return SEMBoundEstimator(
            [(name(cause), name(effect)) for cause, effect in self.edges],
            action=name("act"),
            environment=name("site"),
            uncertain=list(map(name, self.uncertain)),
            families={name(n): families[it] for n, it in self.kinds.items() if it in families},
            uncertainty_set=kind,
            **parameters,
        )

    def policy(self, name):
        if name == "mixed":
            return dict(
                zip(
                    self.actions,
                    [0.5, 0.5] if len(self.actions) < 3 else [0.4, 0.4, 0.2],
                    strict=True,
                )
            )
        return self.rule if name == "rule" else name

    def rule(self, contexts):
        c = contexts["c"]
        return np.where(c == "q" if self.kinds["c"] == "labels" else c > 0.5, "a", "b")

    def oracle(self, table, column="value"):
        return Oracle(self.edges, table, self.levels, column, self.counts)


@st.composite
def problems(draw):
    def kind(*more):
        return draw(st.sampled_from(["linear", "binary", "count", *more]))

    kinds, edges = {"c": kind("labels"), "y": kind("graded")}, [("c", "y")]
    optional = []
    if draw(st.booleans()):
        kinds["d"], edges, optional = kind(), [*edges, ("d", "y")], [("c", "d")]
    if draw(st.booleans()):
        kinds["m"], edges = kind("labels"), [*edges, ("act", "m"), ("m", "y")]
        optional += [("c", "m"), ("act", "y")]
    else:
        edges.append(("act", "y"))
    return Problem(
        kinds,
        edges + [edge for edge in optional if draw(st.booleans())],
        [name for name in kinds if draw(st.booleans())] or ["y"],
        draw(st.sampled_from(["ab", "abc"])),
        draw(st.booleans()),
        draw(st.integers(0, 1000)),
    )


def shuffled(X, y, seed):
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(X))
    return X.iloc[rows, rng.permutation(X.shape[1])], pd.Series(y).iloc[rows]
