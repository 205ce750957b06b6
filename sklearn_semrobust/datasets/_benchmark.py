"""The synthetic benchmark of Avery, Pendse and Jensen."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._inputs.messages import (
    check_count,
    check_flags,
    check_named,
    check_number,
    check_option,
)
from ._bunch import make_bunch
from ._equations import ACTION, ACTIONS, PARENTS, VARIANTS
from ._family import draw_family
from ._truth import BenchmarkTruth, as_generator

VARIABLES = tuple(sorted(PARENTS))
DESCRIPTION = """\
Synthetic benchmark, {variant} variant

One of three actions, logged with equal probability, sets the line by which X5 follows the average
of the contexts X0, X1 and X2. X5 reaches the reward Y through X3, X4, X6, X7 and X8.
Mechanisms that differ between environments: {uncertain}.

After Avery, Pendse and Jensen (2026), "Evaluating and Learning Robust Bandit Policies Under
Uncertain Causal Mechanisms"."""


def make_benchmark(
    n_samples: int = 10_000,
    *,
    variant: str = "linear",
    uncertain: int | str | Iterable[str] = 1,
    amount: float = 1.0,
    n_environments: int = 5,
    n_unlabelled: int = 5,
    propensity: bool = False,
    random_state: Any = 0,
) -> Bunch:
    """Generate logs from a known structural equation model whose mechanisms shift.

    There are three contexts (``X0`` to ``X2``), six mediators (``X3`` to ``X8``), three actions
    and the outcome ``Y``. Fixed constants scale every variable to about [0, 1].

    Parameters
    ----------
    n_samples : int, default=10000
        The number of rows, split evenly over all environments, unlabelled ones included. It does
        not change the problem or its environments.
    variant : {"linear", "noisy", "binary", "nonlinear", "sine"}, default="linear"
        The form of the equations. ``"noisy"`` adds noise to the linear ones, ``"binary"`` reads
        them as logits, ``"nonlinear"`` has squares, roots and products, and ``"sine"`` also takes
        the sine of the outcome.
    uncertain : int, "all", str or iterable of str, default=1
        The variables whose mechanisms differ between environments, or how many to pick at random.
        With one seed, a larger number adds to the picks of a smaller one.
    amount : float, default=1.0
        From 0 to 1: how much of each uncertain range is used, around a seeded base value. The
        other mechanisms keep their base values.
    n_environments : int, default=5
        The number of environments with rewards. They are numbered from 0.
    n_unlabelled : int, default=5
        The number of further environments, in which ``y`` is NaN and all else is observed.
    propensity : bool, default=False
        Add a column with the logged action's probability, which is 1/3.
    random_state : int, RandomState, Generator or None, default=0
        The seed of the problem, its environments and its rows.

    Returns
    -------
    data : :class:`~sklearn.utils.Bunch`
        With ``X``, ``y``, ``graph``, ``roles``, ``propensity`` (the column's name or None),
        ``n_dropped`` and ``DESCR``, as in :func:`load_star`, and:

        rewards : DataFrame
            Rows by actions: the reward that each action would have earned with the row's noise.
        truth : BenchmarkTruth
            With ``value(policy, environment)``, ``worst_case(policy)``, ``best_worst_case()``,
            ``sample_environments(n, random_state)`` and ``reward_range``.

    Notes
    -----
    The equations follow the appendix of Avery, Pendse and Jensen. The action picks the line by
    which ``X5`` follows the contexts' average.

    Each ``b`` is a separate coefficient, and parents enter on their 0-to-1 scale.

    - ``X0``, ``X1``. Linear: normal, mean 0.4 to 0.6, standard deviation 0.5 to 0.9. Nonlinear: the
      square of a normal, mean 1.4 to 1.6, standard deviation 0.5 to 0.9.
    - ``X2``. Linear: ``b X1``. Nonlinear: ``sqrt(b X1)``.
    - ``X5``. Linear: ``slope[action] (X0 + X1 + X2) / 3 + intercept[action]``. Nonlinear: the same.
    - ``X4``, ``X8``. Linear: ``b X5``. Nonlinear: ``sqrt(b X5)``.
    - ``X3``. Linear: ``b X0 + b X4``. Nonlinear: ``b X0 * b X4``.
    - ``X6``. Linear: ``b X3``. Nonlinear: ``sqrt(b X3)``.
    - ``X7``. Linear: ``b X6 + b X3 + b X4``. Nonlinear: ``b X6 * b X3 * b X4``.
    - ``Y``. Linear: ``b X8 + b X6 + b X7``. Nonlinear: the same.
    - The range of ``b``. Linear: -3 to 3, and ten times that into and out of ``X8``. Nonlinear: 1
      to 3, and 10 to 30 into ``X8``; as in ``"linear"`` for ``Y``.

    ``"noisy"`` adds normal noise (mean 0 to 0.02, standard deviation 0.01 to 0.05) to the linear
    equations of all variables but the roots and ``X5``. ``"binary"`` reads the linear equations as
    logits, with the roots' means as theirs. ``"sine"`` takes the sine of the nonlinear ``Y``.

    Choices made here:

    - Scaling: The paper normalises each sample, which would make the equations depend on the
      policy. Here each variable's ends are constants: its extremes in 16,384 pilot rows, each from
      a random corner of the ranges at ``amount=1``. They depend on the variant, the uncertain
      variables and the seed only. A sine is scaled from -1 and 1. Rare rows fall a little outside
      [0, 1], and a root of a negative number is 0.
    - Base values: Each parameter has a base value, drawn uniformly from its range. Certain
      variables keep it.
    - ``amount``: Both ends of an uncertain range move toward the base value, to this share of their
      distance. Smaller amounts give subsets of the same environments.
    - Environments: Each draws every uncertain parameter uniformly and independently.
    - ``uncertain``: By default one variable picked at random, as in the paper's main experiments.
      Give a count, names or ``"all"`` for others.
    - Normal distributions: Their second parameter is the standard deviation.
    - The three lines: ``a0`` falls and ``a2`` rises, with slopes of size 0.4 to 0.7, and they cross
      at height 0.5 over the median of the contexts' average. ``a1`` cuts them over its 20th and
      80th percentiles, so each line is highest somewhere. In the binary variant the three places
      are 1/6, 1/2 and 5/6.
    - Shifts in ``X5``: Each action's slope moves by up to 0.2 either way. Intercepts do not move.

    Without noise, ``X2`` is a function of ``X1``, so the parents of ``X5`` are collinear within an
    environment of the linear variant.

    Examples
    --------
    >>> from sklearn_semrobust.datasets import make_benchmark
    >>> truth = make_benchmark(uncertain=["X5", "Y"], amount=0.5).truth
    >>> truth.worst_case("a0") <= truth.value("a0", truth.environments[0])
    True
    """
    check_option("variant", variant, VARIANTS)
    check_number("amount", amount, 0, 1, closed=True)
    check_count("n_environments", n_environments, 1)
    check_count("n_unlabelled", n_unlabelled, 0)
    n_total = n_environments + n_unlabelled
    check_count("n_samples", n_samples, n_total)
    check_flags(propensity=propensity)
    # One stream for each stage, so that changing a later stage leaves the earlier ones alone.
    seeds = as_generator(random_state).integers(2**63, size=4)
    for_choice, for_family, for_environments, for_rows = map(np.random.default_rng, seeds)
    family = draw_family(variant, _read_uncertain(uncertain, for_choice), amount, for_family)
    truth = BenchmarkTruth(family, n_total, for_environments)

    rows = np.arange(n_samples)
    environment = rows * n_total // n_samples
    parameters = {
        name: column.to_numpy()[environment]
        for name, column in pd.DataFrame(truth.environments).items()
    }
    logged = for_rows.integers(len(ACTIONS), size=n_samples)
    noise = {name: for_rows.standard_normal(n_samples) for name in PARENTS}
    every_action = {ACTION: np.arange(len(ACTIONS))[:, None]}
    outcomes = family.equations.simulate(PARENTS, every_action, parameters, noise)
    X = pd.DataFrame(
        {
            name: np.broadcast_to(outcomes[name], (len(ACTIONS), n_samples))[logged, rows]
            for name in VARIABLES
        }
    )
    y = X.pop("Y").where(environment < n_environments)

    data = make_bunch(
        X.assign(**{ACTION: np.take(ACTIONS, logged)}, environment=environment),
        y,
        PARENTS | {"X5": (*PARENTS["X5"], ACTION)},
        action=ACTION,
        environment="environment",
        description=DESCRIPTION.format(
            variant=variant, uncertain=", ".join(truth.uncertain) or "none"
        ),
        propensities=dict.fromkeys(ACTIONS, 1 / len(ACTIONS)) if propensity else None,
    )
    data.update(rewards=pd.DataFrame(outcomes["Y"].T, columns=list(ACTIONS)), truth=truth)
    return data


def _read_uncertain(uncertain: Any, rng: np.random.Generator) -> list[str]:
    if isinstance(uncertain, str):
        uncertain = VARIABLES if uncertain == "all" else [uncertain]
    if not isinstance(uncertain, Iterable):
        is_count = isinstance(uncertain, Integral) and not isinstance(uncertain, bool)
        if not is_count or not 0 <= uncertain <= len(VARIABLES):
            raise ValueError(
                f"uncertain must be 'all', names, or a number from 0 to {len(VARIABLES)}; "
                f"got {uncertain!r}."
            )
        return rng.permutation(VARIABLES)[:uncertain].tolist()
    names = list(uncertain)
    check_named("uncertain", names, VARIABLES, "variable")
    return names
