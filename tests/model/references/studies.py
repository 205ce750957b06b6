"""Seeded summaries of a continuous outcome, for this package and for metafor.

It needs only numpy. Run as a script, it prints them as one CSV table.
"""

import numpy as np

EFFECTS = {"control": 0.0, "a": 2.0, "b": 4.0, "c": 3.0}
# Only the others link c to the control.
DESIGNS = [("control", "a"), ("control", "b"), ("a", "b"), ("b", "c"), ("a", "b", "c")]


def network(n_studies=40):
    """Studies differ in their level, size and noise, and each has two or three of the four arms."""
    rng, rows = np.random.default_rng(0), []
    for site in range(n_studies):
        level, noise, n = rng.normal(50, 5), rng.uniform(5, 15), int(rng.integers(30, 200))
        for arm in DESIGNS[site % len(DESIGNS)]:
            rounds = rng.normal(rng.normal(level + EFFECTS[arm], 1), noise, n)
            rows.append((site, arm, rounds.mean(), n, rounds.std(ddof=1)))
    return dict(zip(("site", "arm", "y", "n", "sd"), zip(*rows, strict=True), strict=True))


if __name__ == "__main__":
    table = network()
    for row in (table, *zip(*table.values(), strict=True)):
        print(*row, sep=",")
