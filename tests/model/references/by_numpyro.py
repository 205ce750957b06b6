"""Forecasts of a new site by NumPyro's NUTS, under the model that the package documents.

It shares no code with the package. With numpyro installed, this rewrites numpyro.json::

    python tests/model/references/by_numpyro.py

`--independent` only prints, and leaves out the correlations of a site's effects.
"""

import json
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import trials
from jax.scipy.linalg import solve_triangular
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_uniform
from scipy.special import expit

# The package's, under the same names. A pair is for what the arms share, and for each arm's own.
PRIORS = {
    "WIDE": 5.0,
    "ENVIRONMENT_INTERCEPT": [0.5, 0.2],
    "SIZE": [0.05, 0.05],
    "DEPARTURE_FREEDOM": 3.0,
    "CORRELATION_WEIGHT": 10.0,
    "LOG_ODDS_UNIT": 2.0,
}
# Draws by the number of sites: with few, more of the forecast's spread is the posterior's.
WARM_UP, DRAWS, NEW_SITES, BATCHES = 600, {3: 24_000, 10: 10_000, 50: 3000}, 100, 20
# The group of each component: a site's effect, its two arms', the size's effect, and its arms'.
GROUPS = np.array([0, 1, 1, 2, 3])
TO_ARMS = np.array([[1.0, 1, 0], [1, 0, 1]])


def components():
    """s² = freedom S² / chi², where S is half-Cauchy, and then the taper."""
    scales = jnp.array(PRIORS["ENVIRONMENT_INTERCEPT"] + PRIORS["SIZE"])
    group, half = numpyro.sample("group", dist.HalfCauchy(scales)), PRIORS["DEPARTURE_FREEDOM"] / 2
    s = group[GROUPS] / jnp.sqrt(numpyro.sample("departure", dist.Gamma(half, half).expand([5])))
    numpyro.factor("taper", -((s / PRIORS["WIDE"]) ** 2).sum() / 2)
    return s


def model(cells):
    """`theta` has each arm's mean and then its slope on size, and `beta` each cell's predictor.

    Both are sampled as standard scores under a normal approximation to their conditional posterior.
    That is only a change of variables, which removes the funnels: the density is the exact one.
    """
    unit, rows, mean, size = (cells[it] for it in ("unit", "rows", "mean", "size"))
    s = unit * components()
    # Under LKJ(c) in three dimensions, each correlation has the variance 1 / (2c + 2).
    root = numpyro.sample("root", dist.LKJCholesky(3, PRIORS["CORRELATION_WEIGHT"] / 2 - 1))
    loadings = TO_ARMS * s[:3] @ jnp.where(cells["correlated"], root, jnp.eye(3))
    between = numpyro.deterministic("between", loadings @ loadings.T)
    prior = jax.scipy.linalg.block_diag(
        _inverse((unit * PRIORS["WIDE"]) ** 2 * (1 + jnp.eye(2))),
        _inverse(s[3] ** 2 + s[4] ** 2 * jnp.eye(2)),
    )

    seen, error = cells["seen"], cells["error"][..., None] * jnp.eye(2)
    weight, z = _inverse(between + error), jnp.stack([1 + 0 * size, size], axis=1)
    precision = prior + jnp.einsum("ei,ej,eab->iajb", z, z, weight).reshape(4, 4)
    lower, pull = jnp.linalg.cholesky(precision), (z.T @ _times(weight, seen)).ravel()
    score = solve_triangular(lower, pull, lower=True) + _scores("theta scores", (4,))
    theta = numpyro.deterministic("theta", solve_triangular(lower.T, score))
    centre, left = z @ theta.reshape(2, 2), _cholesky(_inverse(_inverse(between) + _inverse(error)))
    own = _times(weight, seen - centre) @ between + _times(left, _scores("scores", seen.shape))
    beta = centre + own
    numpyro.factor("Jacobian", _log_det(left).sum() - jnp.log(jnp.diag(lower)).sum())

    determinant = _log_det(prior[:2, :2]) + _log_det(prior[2:, 2:])
    numpyro.factor("global effects", (determinant - theta @ prior @ theta) / 2)
    squares = (own @ _inverse(between) * own).sum()
    numpyro.factor("sites' effects", -(squares + len(size) * _log_det(between)) / 2)
    # Each arm's noise has a flat prior on its logarithm, which is integrated out.
    residuals = cells["squares"] + (rows * (mean - beta) ** 2).sum(axis=0)
    normal = -rows.sum(axis=0) @ jnp.log(residuals) / 2
    binomial = (rows * (mean * beta - jax.nn.softplus(beta))).sum()
    numpyro.factor("rewards", jnp.where(cells["binary"], binomial, normal))


def _scores(name, shape):
    return numpyro.sample(name, dist.Normal().expand(shape).mask(False))


# For stacks of 2 by 2 matrices, closed forms are far faster than LAPACK.
def _times(m, v):
    return (m * v[..., None, :]).sum(axis=-1)


def _det(m):
    return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def _log_det(m):
    return jnp.log(_det(m))


def _inverse(m):
    return m[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]]) / _det(m)[..., None, None]


def _cholesky(m):
    rest = jnp.sqrt(_det(m))[..., None, None] * np.diag([0, 1])
    return (m * np.array([1, 0]) + rest) / jnp.sqrt(m[..., :1, :1])


@partial(jax.jit, static_argnums=1)
def sample(cells, draws):
    kernel = NUTS(model, target_accept_prob=0.95, init_strategy=init_to_uniform(radius=1))
    chain = MCMC(kernel, num_warmup=WARM_UP, num_samples=draws, progress_bar=False)
    chain.run(jax.random.PRNGKey(0), cells)
    return chain.get_samples(), chain.get_extra_fields()["diverging"].sum()


def cells_of(trial, binary):
    """Sufficient statistics, of rewards that are standardised unless they are 0/1."""
    y, cell = trial["y"], 2 * trial["site"] + trial["arm"]
    y = y if binary else (y - y.mean()) / y.std()
    rows, totals, squares = (np.bincount(cell, y**it).reshape(-1, 2) for it in range(3))
    mean, size = totals / rows, np.log(rows.sum(axis=1))
    squares = (squares - totals * mean).sum(axis=0)
    seen, error = mean, squares / (rows - 1).sum(axis=0) / rows
    if binary:
        events, misses = totals + 0.5, rows - totals + 0.5
        seen, error = np.log(events / misses), 1 / events + 1 / misses
    cells = {"rows": rows, "mean": mean, "squares": squares, "seen": seen, "error": error}
    unit = PRIORS["LOG_ODDS_UNIT"] if binary else 1.0
    return cells | {"size": size - size.mean(), "unit": unit, "binary": binary}


def forecasts(design, n_sites, correlated=True):
    trial, binary = trials.two_arms(design, n_sites), design == "binary"
    cells = cells_of(trial, binary) | {"correlated": correlated}
    draws, divergences = jax.device_get(sample(cells, DRAWS[n_sites]))
    rng, theta, between = np.random.default_rng(0), draws["theta"][:, None], draws["between"]
    # A new site's size is not known, and varies as in the logs.
    size = rng.normal(0, cells["size"].std(ddof=1), (len(theta), NEW_SITES, 1))
    own = rng.normal(size=(len(theta), NEW_SITES, 2)) @ np.linalg.cholesky(between).mT
    new = theta[..., :2] + size * theta[..., 2:] + own
    new = expit(new) if binary else trial["y"].mean() + trial["y"].std() * new
    watched = np.hstack([theta[:, 0], np.log(between[:, [0, 1], [0, 1]])])
    watched = np.column_stack([watched, np.log(between @ [1, -1] @ [1, -1])])[None]
    return {
        "sum of squares": trial["y"] @ trial["y"],
        "divergent share": divergences / len(theta),
        "least effective draws": effective_sample_size(watched).min().round(),
        "greatest R-hat": split_gelman_rubin(watched).max(),
        "control": _summary(new[..., 0]),
        "treated": _summary(new[..., 1]),
        "effect": _summary(new[..., 1] - new[..., 0]),
    }


def _summary(values):
    """`error` is the larger Monte Carlo standard error of the two percentiles, from batches."""
    low, high = np.quantile(values, [0.1, 0.9])
    batches = np.quantile(values.reshape(BATCHES, -1), [0.1, 0.9], axis=1)
    error = batches.std(axis=1, ddof=1).max() / np.sqrt(BATCHES)
    return {"10%": low, "90%": high, "std": values.std(), "error": error}


if __name__ == "__main__":
    numpyro.enable_x64()
    correlated = "--independent" not in sys.argv
    found = {"versions": {it: version(it) for it in ("numpyro", "jax", "numpy")}, "priors": PRIORS}
    for n_sites in trials.SITE_COUNTS:
        for design in trials.DESIGNS:
            found[f"{design}, {n_sites}"] = forecasts(design, n_sites, correlated)
    found = json.loads(json.dumps(found), parse_float=lambda it: float(f"{float(it):.6g}"))
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(it)}" for name, it in found.items())
    print(text := f"{{\n{lines}\n}}")
    if correlated:
        Path(__file__).with_name("numpyro.json").write_text(text + "\n")
