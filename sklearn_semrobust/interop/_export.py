"""Exporting one SEM of a fitted uncertainty set to DoWhy."""

from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from .._bounds import SEMBoundEstimator, fit_of
from .._evaluator import SEMRobustEvaluator
from .._families import refuse_other_families
from .._families.terms import terms_of
from .._inputs.messages import listing
from .._options.wrappers import steps_of
from .._policy import SEMRobustPolicy
from .._results.bounds_table import LABELS, bounds_table
from .._selector import ShiftSelector
from .._state import Floats, UncertainSEM, WorstCase
from ._equations import ContinuousEquation, DiscreteEquation, GivenPolicy, LoggingPolicy, Predictor
from ._optional import require


def to_gcm(estimator: Any, *, worst_case: bool | WorstCase = False, policy: Any = None) -> Any:
    """Export the nominal or a worst-case SEM as a model that DoWhy can sample and intervene on.

    Parameters
    ----------
    estimator : SEMBoundEstimator, SEMRobustEvaluator or SEMRobustPolicy
        Fitted. It may be inside a search, or follow a `ShiftSelector` in a Pipeline.
    worst_case : bool or WorstCase, default=False
        False for the nominal SEM, True for the worst SEM of the policy, or a `WorstCase` that was
        computed from the same fit.
    policy : object, default=None
        What the action node follows, in any form that `SEMRobustEvaluator.evaluate` takes. None
        is the estimator's own: an evaluator's `policy`, the learned policy, or, for a
        `SEMBoundEstimator`, the logging policy.

    Returns
    -------
    model : dowhy.gcm.StructuralCausalModel
        In the units and labels of the logs, with noise drawn from the fitted residuals. The
        action's parents are the contexts that the policy reads. It pickles if the policy does.

    Notes
    -----
    A ``WorstCase`` does not record its policy, so give both: ``to_gcm(evaluator,
    worst_case=evaluator.evaluate(other), policy=other)``.

    - Each variable's noise is drawn from its fitted residuals, independently of the others'.
      ``WorstCase.value`` keeps each logged row's residuals together. The two agree within sampling
      error unless the logs hold a dependence that the graph lacks, such as a missing edge into the
      action.
    - A policy that reads a column outside the graph is refused, since no equation could draw it.
    - The model pickles if the policy does, which a lambda does not.
    - Its coefficients are fixed, so ``gcm.fit`` raises. Counterfactuals from observed rows are not
      supported.
    """
    require("dowhy", "to_gcm")
    from ._gcm_mechanisms import build_model

    estimator = _innermost(estimator)
    fitted = fit_of(estimator if isinstance(estimator, SEMBoundEstimator) else estimator.bounds_)
    sem, schema, seen = fitted.sem, fitted.sem.schema, fitted.seen
    refuse_other_families(schema, range(len(sem.fits)), "to_gcm")
    if corrected := [schema.names[i] for i, fit in enumerate(sem.fits) if fit.curve is not None]:
        raise ValueError(
            f"to_gcm exports linear and logistic equations, but {listing(corrected)} follow "
            "scikit-learn models. Fit without `mechanisms` to export."
        )
    values = _coefficients(sem, _chosen_case(estimator, worst_case, policy))
    equations: dict[Hashable, Any] = {
        name: _equation(sem, index, values[index], seen.table)
        for index, name in enumerate(schema.names)
    }
    if policy is None:
        own = getattr(estimator, "policy", None)
        policy = estimator if isinstance(estimator, SEMRobustPolicy) else own
    if policy is not None:
        equations[schema.action_name] = GivenPolicy(policy, sem, seen.table, seen.contexts)
    elif schema.actions:
        equations[schema.action_name] = LoggingPolicy(sem)

    graph = nx.DiGraph()
    graph.add_nodes_from(equations)
    for name, equation in equations.items():
        graph.add_edges_from((parent, name) for parent in equation.parents)
        try:
            sorted(equation.parents)
        except TypeError:
            raise TypeError(
                f"DoWhy sorts each node's parents, and cannot sort those of {name!r}: "
                f"{listing(equation.parents)}. Name every column with text."
            ) from None
    return build_model(graph, equations)


def _innermost(estimator: Any) -> Any:
    if isinstance(estimator, FrozenEstimator) or hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    *earlier, last = steps_of(estimator)
    if not isinstance(last, SEMBoundEstimator | SEMRobustEvaluator | SEMRobustPolicy):
        raise TypeError(
            "to_gcm takes a fitted SEMBoundEstimator, SEMRobustEvaluator or SEMRobustPolicy; got "
            f"{type(last).__name__}."
        )
    if others := [type(step).__name__ for step in earlier if not isinstance(step, ShiftSelector)]:
        raise ValueError(
            f"The SEM was fitted on the output of {listing(others)}, not on the Pipeline's input. "
            "Pass the last step alone to export it in those columns and units."
        )
    return last


def _chosen_case(estimator: Any, worst_case: Any, policy: Any) -> WorstCase | None:
    if isinstance(worst_case, WorstCase):
        return worst_case
    if not isinstance(worst_case, bool | np.bool_):
        raise TypeError(f"worst_case must be True, False or a WorstCase; got {worst_case!r}.")
    if not worst_case:
        return None
    if (policy is None or policy is estimator) and hasattr(estimator, "worst_case_"):
        return estimator.worst_case_
    if not isinstance(estimator, SEMRobustEvaluator):
        raise ValueError(
            f"A {type(estimator).__name__} cannot find this policy's worst case. Pass a fitted "
            "SEMRobustEvaluator, or a WorstCase as worst_case."
        )
    return estimator.evaluate(policy)


def _coefficients(sem: UncertainSEM, case: WorstCase | None) -> list[Floats]:
    """Each variable's coefficients in the user's units, with the axes (action, output, term)."""
    table = bounds_table(sem)
    values = table["nominal"].to_numpy(float, copy=True)
    if case is not None:
        given = case.mechanisms.reset_index(drop=True)
        if not given[LABELS].equals(table[LABELS]) or not np.allclose(
            given["center"], table["center"], rtol=1e-9, atol=0, equal_nan=True
        ):
            raise ValueError(
                "worst_case has other terms or centres than this estimator's bounds_. Pass the "
                "estimator that computed it."
            )
        values = given["value"].to_numpy(float, copy=True)
    shapes = [
        (*box.nominal.shape[:2], len(terms_of(sem.schema, index)))
        for index, box in enumerate(sem.boxes)
    ]
    parts = np.split(values, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _equation(
    sem: UncertainSEM, index: int, values: Floats, table: pd.DataFrame
) -> ContinuousEquation | DiscreteEquation:
    variable, fit = sem.schema.variables[index], sem.fits[index]
    slopes = slice(1, 1 + len(fit.center))
    scales = np.array([term.scale for term in terms_of(sem.schema, index)[slopes]])
    predictor = Predictor(
        sem.schema, index, values[..., 0], values[..., slopes] * scales, fit.center
    )
    if variable.discrete:
        return DiscreteEquation(predictor)
    logged = table[variable.name].dropna() if variable.name in table.columns else []
    return ContinuousEquation(
        predictor,
        noise_scales=values[:, 0, -1],
        residuals=fit.residuals,
        shares=sem.sample.weights / sem.sample.weights.sum(),
        logged=np.unique(np.asarray(logged, dtype=float)),
    )
