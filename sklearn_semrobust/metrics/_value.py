"""A policy's value, overall and by environment."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import sub
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from .._inputs.logs import FitArguments
from .._inputs.messages import check_number
from .._inputs.roles import roles
from .._inputs.tables import is_partitioned
from .._mechanisms.partitions.passes import refuse
from .._mechanisms.partitions.sampling import draw_sample
from .._off_policy.diagnostics import warn_of_poor_support
from .._off_policy.errors import Tails, errors_of
from .._off_policy.estimators import values_of
from .._options.policies import is_logging
from .._options.seeds import draw_seed
from ._method import Method
from ._partitioned import figures_of_all
from ._problem import read_problem, with_own_roles


@dataclass(frozen=True, eq=False)
class PolicyValue:
    """The result of :func:`policy_value`.

    Attributes
    ----------
    value : float
        The policy's mean reward over all rows, less any `reference`'s, in the units of `y`.
    std_error : float
        Its standard error, with rows or clusters as independent draws from these environments. It
        does not say how a new environment may differ.
    effective_rows : float
        The effective sample size: the squared sum of the importance ratios over their sum of
        squares. It is 0 where the policy matches no logged action and the value is model-based.
    n_rows : float
        The rounds that have a reward. Whole weights, and `trials` of 0/1 rounds or with `y_std`,
        count several to a row.
    by_environment : pandas.DataFrame
        The same four figures as columns, indexed by the sorted environments that have rewards.
        Without environments it has one row, labelled None.
    """

    value: float
    std_error: float
    effective_rows: float
    n_rows: float
    by_environment: pd.DataFrame = field(repr=False)
    _tails: Tails = field(default=Tails(), init=False, repr=False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for `value`.

        Unlike ``value ± 1.96 * std_error``, it keeps its level with rare or skewed rewards and with
        few clusters, since it allows for one more round as extreme as any in the logs.
        """
        check_number("level", level, 0, 1, closed=False)
        if self.std_error == 0 and not any(self._tails.moves):
            return self.value, self.value
        error = self.std_error or float(np.finfo(float).eps)
        low, high = (self._tails.end(0.5 + side * level / 2) for side in (-1, 1))
        return self.value + error * min(low, 0), self.value + error * max(high, 0)


def policy_value(
    policy: Any,
    X: Any,
    y: Any,
    *,
    reference: Any = None,
    action: Any = None,
    environment: Any = None,
    propensity: Any = None,
    cluster: Any = None,
    trials: Any = None,
    y_std: Any = None,
    contexts: Sequence[Hashable] | None = None,
    costs: Any = None,
    method: str = "snipw",
    outcome_model: Any = None,
    propensity_model: Any = None,
    sample_weight: Any = None,
    random_state: Any = 0,
) -> PolicyValue:
    """Estimate the mean reward that a policy would have earned in logged rounds.

    The logs should be other than those on which the policy was learned, and the contexts and the
    environment must hold everything that drove both the logged action and the reward.

    Parameters
    ----------
    policy : object
        An action; a dict of action probabilities; a callable from a frame of contexts to actions,
        or to probabilities in the order of the sorted logged actions; or a fitted estimator,
        Pipeline or search, whose `predict` is used. None is the logging policy, whose value is the
        plain mean under every method.
    X : DataFrame or array of shape (n_rows, n_columns)
        The logs. The columns of an array are named x0, x1, ... With a Dask DataFrame, `y` and any
        other values are Dask Series.
    y : array of shape (n_rows,)
        The rewards; NaN where none was observed.
    reference : object, default=None
        Another policy, or "logging". The result is then the paired difference from it.
    action, environment, propensity : column name or array of shape (n_rows,), default=None
        The logged action, its environment, and the probability with which it was taken. For a
        `SEMRobustPolicy`, also in a Pipeline or search, each defaults to that of its bounds.
        Without propensities, they are estimated from the contexts and the environment.
    cluster, trials, y_std : column name or array of shape (n_rows,), default=None
        As for `SEMBoundEstimator`, with the same defaults as the other roles.
    contexts : list of column names, default=None
        The columns that are known before the action. The propensity and outcome models read only
        these, and so does any policy but a `SEMRobustPolicy`. The default is the contexts in that
        policy's graph, and otherwise every column without a role. Set it if `X` holds an effect
        of the action, such as a mediator, which would bias the value.
    costs : dict, default=None
        Each action's cost, as in `SEMBoundEstimator`, to be taken off the rewards. The default is
        that of a `SEMRobustPolicy`'s bounds, and otherwise none.
    method : {"snipw", "ipw", "dr"}, default="snipw"
        Self-normalised or plain inverse-propensity weighting, or the doubly robust estimator.
    outcome_model : scikit-learn regressor or classifier, default=None
        For "dr". It is cross-fitted in five folds, once for each action. The default is a ridge
        regression with a line for each action and an intercept for each environment.
    propensity_model : scikit-learn classifier, default=None
        Cross-fitted in place of the default multinomial regression. Both models are given numbers:
        the standardised contexts, and indicators of their levels and of the environment.
    sample_weight : array of shape (n_rows,), default=None
        How many rows each row stands for. Unless all are whole numbers, they are relative.
    random_state : int, RandomState or None, default=0
        Seeds the folds of cross-fitting.

    Returns
    -------
    PolicyValue

    Warns
    -----
    UserWarning
        Where overlap is poor for an action, or the policy matches no logged action in an
        environment. The value there then comes from the outcome model.

    See Also
    --------
    make_policy_scorer : The same estimate as a scorer for model selection.

    Notes
    -----
    ``"snipw"`` stays within the range of the rewards. ``"ipw"`` is unbiased with true propensities,
    but noisy when rewards are far from zero. ``"dr"`` is usually the most precise, and is
    consistent if either model is right. A level with fewer than 5 rows is not modelled, so
    identifiers and free text do no harm.

    Where the logs fall short:

    - The policy matches no logged action in an environment. The outcome model's value,
      ``effective_rows`` of 0, a standard error of at least the rewards' standard deviation, and a
      warning that names the environment.
    - An environment never logged one of the policy's actions. That action's part of the value comes
      from a regression, overall and in ``by_environment``.
    - An action's weight rests on a few rows, or it was not logged in an environment or in part of
      the contexts where the policy takes it. A warning that names the action.
    - The lowest value rests on fewer than 10 effective rows. A warning from ``score`` and from the
      ``"worst"`` scorer.
    - An environment has no rewards. It has no value, and no row in ``by_environment``.
    - ``y`` is NaN in scattered rows. The value of the other rows, and a warning.
    - A logged action is unknown to the policy. The policy gives it probability 0.

    No estimate corrects for a confounder that is neither a context nor the environment. Standard
    errors treat rows, or clusters, as independent draws. They are somewhat wide if the
    environments' sizes were fixed in advance, and do not say how a new environment may differ.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_semrobust.metrics import policy_value
    >>> X = pd.DataFrame({"arm": ["a", "b", "a", "b"]})
    >>> policy_value("b", X, [0, 2, 1, 4], action="arm").value
    3.0
    """
    estimator = Method(method, outcome_model, propensity_model, random_state)
    stated, estimated = (
        roles(action, environment, propensity, cluster, trials, y_std),
        propensity_model is not None,
    )
    names = {role: None if is_list_like(it) else it for role, it in stated.items()}
    metadata = {role: it if is_list_like(it) else None for role, it in stated.items()}
    given = FitArguments.of(X, y, sample_weight, metadata)
    policies = (
        [policy]
        if reference is None
        else [policy, None if is_logging(reference, ()) else reference]
    )
    sampled = None
    if is_partitioned(X):
        refuse(outcome_model=outcome_model, propensity_model=propensity_model)
        sampled = draw_sample(given, with_own_roles(policies, names), draw_seed(random_state))
    read = partial(
        read_problem,
        policies,
        names=names,
        contexts=contexts,
        costs=costs,
        estimate_propensity=estimated,
    )
    problem = read(sampled.given if sampled else given, for_errors=True)
    is_logging(reference, problem.labels.actions)  # refuses an action of that name
    weightings, expected = estimator.weigh(problem)
    for weighting in weightings:
        warn_of_poor_support(weighting, problem.labels)
    errors, tails = errors_of(weightings, method, expected)
    figures = {
        "value": reduce(sub, (values_of(weighting, method, expected) for weighting in weightings)),
        "std_error": errors,
        "effective_rows": np.min([weighting.effective_rows for weighting in weightings], axis=0),
        "n_rows": weightings[0].totals(weightings[0].rounds.sizes / weightings[0].rounds.weights),
    }
    if sampled and not sampled.complete:
        few, read = figures, partial(read, codings=problem.codings)
        figures = figures_of_all(sampled, read, weightings, expected, method, few)
        tails = tails.narrowed(*((it["value"][-1], it["std_error"][-1]) for it in (few, figures)))
    index = pd.Index(list(problem.labels.environments or [None]), tupleize_cols=False)
    table = pd.DataFrame({name: column[:-1] for name, column in figures.items()}, index=index)
    overall = {name: float(column[-1]) for name, column in figures.items()}
    result = PolicyValue(**overall, by_environment=table.rename_axis("environment"))
    object.__setattr__(result, "_tails", tails)
    return result
