"""The voting graph that PC learns from the background knowledge of Avery, Pendse and Jensen.

If the file has the paper's cities, their observed set is used.
"""

import time
from collections.abc import Iterable
from itertools import chain

import pandas as pd

from sklearn_semrobust.interop import complete_graph

from .harness import Option, Run, markdown, writes

OBSERVED_CITIES = [1, 2, 3, 4, 14]
ELECTIONS = ["p2000", "g2000", "p2002", "g2002", "p2004"]
# No vote changes an earlier one, or who the voter is, and the letters came after all of them.
TIERS = [["sex", "yob"], ["hh_size"], *([election] for election in ELECTIONS), ["treatment"]]
OPTIONS = [
    Option("test", "linear", choices=["linear", "chisq"]),
    Option("alpha", 0.05, type=float, help="the level of each test"),
    Option("pooled", False, action="store_true", help="ignore the environments"),
]


@writes("voting-graph")
def parents(run: Run) -> str:
    data, options = run.load("voting", quick_rows=3000), run.options
    X, y, roles = data.X, data.y, dict(data.roles)
    if "city" in X:
        observed = X["city"].isin(OBSERVED_CITIES)
        X, y = X[observed], y[observed]
    if options.pooled:
        X = X.drop(columns=roles.pop("environment"))
    start = time.perf_counter()
    graph = complete_graph(
        X,
        y,
        **roles,
        categorical=["yob", "hh_size"],
        required=[("treatment", "voted")],
        tiers=TIERS,
        randomized=True,
        alpha=options.alpha,
        test=options.test,
    )
    seconds, order = time.perf_counter() - start, [*chain(*TIERS), "voted"]
    found = {n: ", ".join(f"`{it}`" for it in order if graph.has_edge(it, n)) for n in order}
    table = pd.DataFrame({"node": f"`{n}`", "parents": text} for n, text in found.items() if text)
    lacking = listed(data.graph.edges - graph.edges)
    return (
        f"{markdown(table)}\n\n"
        f"{len(X):,} rows give {len(graph.edges)} edges in {seconds:.0f} s. "
        f"Guessed directions: {listed(graph.graph['guessed'])}.\n"
        f"Edges of `load_voting`'s graph that are not found: {lacking}."
    )


def listed(edges: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"`{parent} -> {child}`" for parent, child in sorted(edges)) or "none"
