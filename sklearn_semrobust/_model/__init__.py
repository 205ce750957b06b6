"""The Bayesian multilevel model of a mechanism, which every set and forecast reads.

With link g, environment e and action a::

    g(E[v | parents]) = x' beta[e, a]
    beta[e, a] = mu + alpha[a] + sum over terms k of (u_k[e] + w_k[e, a])

A term draws u and w anew in each environment, or multiplies predictors z of whole environments:
``u[e] = z[e]' gamma`` and ``w[e, a] = z[e]' delta[a]``. Every effect is normal about zero, with a
variance component as its variance. The components of one kind of effect form a group::

    effect ~ Normal(0, (unit * s)²)
    s² ~ ScaledInverseChi²(3, S²), tapered by exp(-s² / 50)
    S ~ HalfCauchy(scale)

Attributes and time add `related` terms to the intercepts: slopes on numbers, effects of groups, a
random walk, a trend, cycles and steps. Most may be needless, so their S has a spike-and-slab prior.

A cell of environment and action enters by its precision P = X'WX and its information vector
h = X'Wy, so that the log posterior is::

    sum over cells of (h' beta - beta' P beta / 2) + log p(effects | s) + log p(s | S) + log p(S)

The effects of one environment, in all mechanisms, may correlate. Each correlation has the prior
variance 1/10, as under an LKJ prior.

- `terms`, `predictors` and `specification`: the list of terms, with each `scale` and `unit`.
- `likelihood`: each cell's P and h.
- `effects`: their normal posterior, given the variances.
- `variances`: each component's posterior, by quadrature, given the others.
- `fitting`: the two in turn, until they agree. `outliers` then lets environments stand apart.
- `importance`: the components' joint posterior, by importance sampling.
- `related`: those terms, and the regression of an intercept on them.
- `predictive`: the posterior predictive distribution of one mechanism.
- `joint`: that of all mechanisms, from their `blocks` and `contexts` in one `prior`, and from any
  `logged` rewards.
"""
