"""The ground truth that comes with the synthetic benchmark."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._inputs.messages import check_count, listing
from ._equations import ACTIONS, variable_of
from ._family import Family
from ._max_min import max_min
from ._policies import as_rule
from ._values import Environment, Integrator


def as_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))


class BenchmarkTruth:
    """The true values of policies in a problem made by :func:`make_benchmark`.

    A policy is None (the logging policy), an action label, a dict of action probabilities, a
    fitted estimator, or a callable from a frame of ``X0``, ``X1`` and ``X2`` to labels or to
    probabilities in the order of `actions`. An estimator is judged by its ``predict``; to judge
    one that randomises, pass its ``predict_proba`` as the callable.

    Attributes
    ----------
    actions : tuple of str
        The action labels.
    uncertain : tuple of str
        The variables whose mechanisms differ between environments.
    ranges : DataFrame
        The ``lower``, ``base`` and ``upper`` value of each parameter, named ``"variable:term"``.
    environments : list of dict
        The parameters behind the data, in the order of the environment column's numbers.
    reward_range : tuple of float
        The lowest and highest reward in a pilot sample from the corners of the ranges.
    """

    def __init__(self, family: Family, n_environments: int, random_state: Any) -> None:
        self._integrator = Integrator(family)
        self.actions = ACTIONS
        self.uncertain = tuple(sorted(set(map(variable_of, self._integrator.free))))
        self.ranges = family.ranges
        self.reward_range = family.reward_range
        self.environments = self.sample_environments(n_environments, random_state)

    def __repr__(self) -> str:
        variant = self._integrator.equations.variant
        return f"BenchmarkTruth(variant={variant!r}, uncertain={self.uncertain})"

    def sample_environments(self, n: int, random_state: Any = None) -> list[Environment]:
        """Draw new environments, each parameter uniformly from its range.

        Parameters
        ----------
        n : int
            How many to draw.
        random_state : int, RandomState, Generator or None, default=None
            The seed.

        Returns
        -------
        environments : list of dict
            Each maps the parameters' names to their values.
        """
        check_count("n", n, 0)
        draws = as_generator(random_state).uniform(
            self.ranges["lower"], self.ranges["upper"], size=(n, len(self.ranges))
        )
        return [dict(zip(self.ranges.index, row, strict=True)) for row in draws.tolist()]

    def value(self, policy: Any, environment: Mapping[str, float]) -> float:
        """Compute a policy's mean reward in one environment.

        The result is exact in the binary variant, and for policies that ignore the contexts in
        the linear and noisy ones. Otherwise it is a mean over 4,096 quasi-random contexts.

        Parameters
        ----------
        policy : object
            The policy, in any form that the class lists.
        environment : dict
            An item of `environments` or of :meth:`sample_environments`.

        Returns
        -------
        value : float
            The mean reward, in the units of ``y``.
        """
        given = dict(environment) if hasattr(environment, "keys") else {}
        wrong = sorted(set(self.ranges.index).symmetric_difference(given), key=str)
        if wrong:
            raise ValueError(
                "environment must be a dict of this problem's parameters, such as an item of "
                f"`environments`. These are missing or unknown: {listing(wrong)}."
            )
        return self._integrator.value(as_rule(policy), given)

    def worst_case(self, policy: Any) -> float:
        """Compute a policy's lowest mean reward over all environments in `ranges`.

        In the linear and noisy variants, every corner of the parameters after the action is
        tried, which is exact. The contexts' parameters, and all those of the other variants, are
        searched from several starts, so the result is attained but not proved to be the lowest.

        Parameters
        ----------
        policy : object
            The policy, in any form that the class lists.

        Returns
        -------
        value : float
            The minimum of :meth:`value`.
        """
        return float(self._integrator.minimum(as_rule(policy))[0])

    def best_worst_case(self) -> float:
        """Compute the highest :meth:`worst_case` that a policy can have.

        Policies may randomise, and are constant on the cells of a grid over the contexts. A linear
        program finds the best one for a list of environments, and that policy's worst environment
        joins the list, until the two values are within 0.0001. A policy that is finer than the
        grid can do slightly better.

        Returns
        -------
        value : float
            The max-min value. Subtract a policy's worst case from it to get that policy's regret.
        """
        return self._max_min

    @cached_property
    def _max_min(self) -> float:
        return max_min(self._integrator, self.sample_environments(16, random_state=0))
