"""Learn the voting graph with PC, from the background knowledge of Avery, Pendse and Jensen.

    python benchmarks/voting_graph.py voting.csv.gz [--test chisq] [--pooled]

The file is one that `load_voting` reads. If it has the paper's cities, their observed set is used.
"""

import argparse
import time

from sklearn_semrobust.datasets import load_voting
from sklearn_semrobust.interop import complete_graph

OBSERVED_CITIES = [1, 2, 3, 4, 14]
ELECTIONS = ["p2000", "g2000", "p2002", "g2002", "p2004"]
# No vote changes an earlier one, or who the voter is, and the letters came after all of them.
TIERS = [["sex", "yob"], ["hh_size"], *([election] for election in ELECTIONS), ["treatment"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--test", default="linear", choices=["linear", "chisq"])
    parser.add_argument("--alpha", type=float, default=0.05)
    parser.add_argument("--pooled", action="store_true", help="ignore the environments")
    options = parser.parse_args()

    data = load_voting(options.path)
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
    print(f"{len(X):,} rows, {len(graph.edges)} edges, {time.perf_counter() - start:.0f} s")
    order = [name for tier in TIERS for name in tier]
    for node in [*order, "voted"]:
        print(f"{node:>9} <- {', '.join(name for name in order if graph.has_edge(name, node))}")
    print("Guessed directions:", graph.graph["guessed"])
    print("Edges of load_voting's graph that were not found:", data.graph.edges - graph.edges)


if __name__ == "__main__":
    main()
