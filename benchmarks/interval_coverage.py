"""How often does the 95% interval of `bootstrap_worst_case` cover the true worst case?

In each site, x is normal with variance 1 around the site's mean, and a fair coin picks the action.
The reward's predictor is `level + x / 2 + effect * action`, with standard normal noise or a
logistic link. For a binary reward, x is a fair coin too.

A cell counts the runs, of 40, with the lower end too high / the upper end too low. Where sites tie
for worst, the upper end is too low.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm, t

from sklearn_semrobust import SEMBoundEstimator, bootstrap_worst_case

from .harness import Option, Run, markdown, writes


@dataclass(frozen=True)
class Design:
    levels: np.ndarray
    rows: int
    effects: np.ndarray | float = 0.3
    means: np.ndarray | float = 0.0
    binary: bool = False
    uncertainty_set: str = "box"
    reference: int | None = None

    @property
    def truth(self) -> float:
        """The worst case of always taking action 1."""
        if self.reference is not None:
            return np.min(self.effects)
        lowest = np.min(self.levels + self.effects)
        if self.binary:
            return (expit(lowest) + expit(lowest + 0.5)) / 2
        return lowest + np.min(self.means) / 2

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        site = np.repeat(np.arange(len(self.levels)), self.rows)
        level, effect, mean = (
            values[site] for values in np.broadcast_arrays(self.levels, self.effects, self.means)
        )
        action = rng.integers(2, size=len(site))
        x = rng.integers(2, size=len(site)) if self.binary else rng.normal(mean)
        predictor = level + x / 2 + effect * action
        y = rng.binomial(1, expit(predictor)) if self.binary else rng.normal(predictor)
        return pd.DataFrame({"x": x, "action": action, "site": site}), y


def bell(n_sites: int) -> np.ndarray:
    return norm.ppf((np.arange(n_sites) + 0.5) / n_sites)


EVEN = np.linspace(-0.5, 0.5, 4)
DESIGNS = {
    "distinct sites": Design(EVEN, 300),
    "four tie for worst": Design(np.array([0, 0, 0, 0, 0.5]), 300),
    "many small sites": Design(0.3 * bell(30), 30),
    "one bad site, hard to see": Design(np.r_[-0.5, np.zeros(19)], 50),
    "binary, distinct sites": Design(EVEN, 300, binary=True),
    "binary, many small sites": Design(0.4 * bell(20), 60, binary=True),
    "hull, context shifts too": Design(EVEN, 300, means=-EVEN, uncertainty_set="hull"),
    "improvement": Design(EVEN, 300, effects=0.3 - EVEN / 2, reference=0),
}
OPTIONS = [
    Option("runs", 40, type=int, help="data sets for each design"),
    Option("resamples", 20, type=int, help="resamples of each data set"),
    Option("designs", list(DESIGNS), nargs="+", choices=DESIGNS),
]


def intervals(name: str, seed: int, n_resamples: int) -> list[dict]:
    """Each method's ends, measured from the truth."""
    design = DESIGNS[name]
    X, y = design.simulate(np.random.default_rng(seed))
    bounds = SEMBoundEstimator(
        action="action", environment="site", uncertainty_set=design.uncertainty_set
    )
    found = bootstrap_worst_case(
        bounds,
        X,
        y,
        policy=1,
        reference=design.reference,
        n_resamples=n_resamples,
        random_state=seed,
    )
    # Few resamples have no 2.5% quantile, so the textbook interval is taken in its t form.
    reach = t.ppf(0.975, n_resamples - 1) * found.std_error * np.array([-1, 1])
    ends = {
        "ours": np.array([found.low, found.high]),
        "`value ± t * std_error`": found.value + reach,
    }
    truth, row = design.truth, {"design": name, "value": found.value - design.truth}
    return [
        row | {"method": method, "low": low - truth, "high": high - truth}
        for method, (low, high) in ends.items()
    ]


@writes("bootstrap")
def coverage(run: Run) -> str:
    designs, n_resamples = run.some(run.options.designs), run.size(run.options.resamples, 10)
    found = run.table(intervals, product(designs, run.seeds(run.options.runs), [n_resamples]))
    found = found.assign(above=found["low"] > 0, below=found["high"] < 0)
    grouped = found.groupby(["design", "method"], sort=False)
    counts = grouped[["above", "below"]].sum().astype(str)
    table = (counts["above"] + " / " + counts["below"]).unstack(sort=False)
    sizes = [f"{len(design.levels)} of {design.rows}" for design in map(DESIGNS.get, table.index)]
    table.insert(0, "sites and rows", sizes)
    errors = grouped["value"].mean().xs("ours", level="method")
    return markdown(table.assign(**{"`value` less the truth": errors}))
