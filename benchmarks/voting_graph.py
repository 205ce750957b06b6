"""The voting graph that PC learns from the background knowledge of Avery, Pendse and Jensen.

If the file has the paper's cities, their observed set is used.
"""

from collections.abc import Iterable

from sklearn_semrobust.interop import complete_graph

from .harness import Option, Run, writes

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
    return (
        f"On {len(X):,} rows it finds {len(graph.edges)} edges, and guesses the direction of "
        f"{listed(graph.graph['guessed'])}. Of `load_voting`'s edges, it lacks "
        f"{listed(data.graph.edges - graph.edges)}."
    )


def listed(edges: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"`{parent} -> {child}`" for parent, child in sorted(edges)) or "none"
