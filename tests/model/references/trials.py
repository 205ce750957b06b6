"""Seeded trials, as dicts of columns, for this package and for the tools that it is compared with.

It needs only numpy. Run as a script, it prints the trials for lme4 as one CSV table.
"""

import numpy as np

# Rows in each cell of site and arm (a range is log-uniform over sites), and the noise's standard
# deviation (None for 0/1 rewards).
DESIGNS = {"precise": ((200, 200), 0.3), "noisy": ((10, 160), 2.0), "binary": ((100, 100), None)}
SITE_COUNTS = (3, 10, 50)
# Sites, arms, rows in each site, and the noise.
MANY_SITES = {"normal": (150, 3, 120, 1.0), "logistic": (120, 2, 200, None)}


def two_arms(design, n_sites):
    """No contexts, and equal arms. Where sizes differ, the treatment effect goes with them."""
    rng = np.random.default_rng([list(DESIGNS).index(design), n_sites])
    ends, noise = DESIGNS[design]
    sizes = np.exp(rng.uniform(*np.log(ends), n_sites)).round().astype(int)
    means = rng.normal(-0.5, 0.5, (n_sites, 1)) + rng.normal([0, 0.4], [0.15, 0.3], (n_sites, 2))
    means[:, 1] += 0.2 * (np.log(sizes) - np.log(ends).mean())
    site = np.repeat(np.arange(n_sites), 2 * sizes)
    arm = np.arange(len(site)) % 2
    return {"site": site, "arm": arm, "y": _rewards(rng, means[site, arm], noise)}


def many_sites(name):
    """The intercept and the slope on x differ by site, and by arm within it. x has the mean 0."""
    rng = np.random.default_rng(list(MANY_SITES).index(name))
    n_sites, n_arms, n_rows, noise = MANY_SITES[name]
    site = np.repeat(np.arange(n_sites), n_rows)
    arm, x = rng.integers(n_arms, size=len(site)), rng.normal(size=len(site))
    x -= x.mean()
    lines = np.array([-0.5, 0.6]) + np.outer(np.arange(n_arms), [0.4, -0.3])
    lines = lines + rng.normal(0, [0.6, 0.35], (n_sites, 1, 2))
    lines = (lines + rng.normal(0, [0.3, 0.25], (n_sites, n_arms, 2)))[site, arm]
    y = _rewards(rng, lines[:, 0] + lines[:, 1] * x, noise)
    return {"site": site, "arm": arm, "x": x, "y": y}


def _rewards(rng, predictor, noise):
    if noise is None:
        return 1.0 * (rng.logistic(predictor) > 0)
    return rng.normal(predictor, noise)


if __name__ == "__main__":
    print("trial,site,arm,x,y")
    for name in MANY_SITES:
        for row in zip(*many_sites(name).values(), strict=True):
            print(name, *row, sep=",")
