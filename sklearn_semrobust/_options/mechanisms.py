"""Reading which scikit-learn model each variable's mechanism is to use.

The rules for users are in doc/api_methods.rst.
"""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._families import family_of, refuse_other_families
from .._inputs.encoding import variable_index
from .._inputs.messages import listing
from .._state import Sample, Schema, Variable

AUTO, BOOSTING = "auto", "boosting"
FORMS = (
    "mechanisms must be 'auto', 'boosting', a scikit-learn regressor or classifier, a pair of "
    "both, or a dict from variables' names to one of these"
)


def read_mechanisms(
    mechanisms: Any, schema: Schema, sample: Sample, known: Collection[int]
) -> dict[int, Any]:
    """An estimator, or "auto", for each variable that has one. `known` have known bounds."""
    if mechanisms is None:
        return {}
    if isinstance(mechanisms, Mapping):
        models = {variable_index(schema, name, "mechanisms"): m for name, m in mechanisms.items()}
        others = [index for index, model in models.items() if not is_boosting(model)]
        refuse_other_families(schema, others, "A model of your own in `mechanisms`")
        for index, model in models.items():
            _check_named(schema, schema.variables[index], model)
    else:
        models = _for_all(mechanisms, schema)
    if clashes := [schema.names[index] for index in models if index in known]:
        raise ValueError(
            f"known_bounds are intervals on linear coefficients, but `mechanisms` gives a model to "
            f"{listing(clashes)}. Name the other variables in a dict, or drop those bounds."
        )
    for index, model in models.items():
        name = schema.names[index]
        if isinstance(model, str):
            continue
        if is_classifier(model) and not hasattr(model, "predict_proba"):
            raise TypeError(
                f"The classifier for {name!r} in `mechanisms` has no predict_proba. Wrap "
                f"{model!r} in a CalibratedClassifierCV."
            )
        if np.ptp(sample.weights) and not weight_parameter(model):
            raise TypeError(
                f"The model for {name!r} in `mechanisms` takes no sample_weight: {model!r}. "
                "Choose one that does, or fit without weights."
            )
    return models


def weight_parameter(estimator: Any) -> str:
    """The name under which `fit` takes weights; empty if it takes none."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return f"{name}__{inner}" if (inner := weight_parameter(last)) else ""
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    kinds = [parameter.kind for parameter in inspect.signature(estimator.fit).parameters.values()]
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        return ""
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    return "sample_weight" if wrapped is None else weight_parameter(wrapped)


def _for_all(mechanisms: Any, schema: Schema) -> dict[int, Any]:
    if is_boosting(mechanisms):
        return {
            i: BOOSTING for i, it in enumerate(schema.variables) if _takes_correction(schema, it)
        }
    able = {
        i: v
        for i, v in enumerate(schema.variables)
        if _takes_correction(schema, v) and family_of(v).in_paper
    }
    if _is_auto(mechanisms):
        return dict.fromkeys(able, AUTO)
    given = list(mechanisms) if isinstance(mechanisms, list | tuple) else [mechanisms]
    by_kind = {_kind(model): model for model in given}
    if not given or len(by_kind) < len(given):
        raise ValueError(f"{FORMS}; got {mechanisms!r}.")
    models: dict[int, Any] = {}
    for kind, model in by_kind.items():
        indices = [index for index, variable in able.items() if _kind_needed(variable) == kind]
        if not indices:
            which = "discrete" if kind == "classifier" else "continuous"
            raise ValueError(
                f"`mechanisms` has a {kind}, but no {which} variable has a parent other than the "
                "action. Continuous variables take a regressor, and discrete ones, such as a "
                "two-valued outcome, a classifier."
            )
        models |= dict.fromkeys(indices, model)
    return models


def _check_named(schema: Schema, variable: Variable, model: Any) -> None:
    if not _takes_correction(schema, variable):
        raise ValueError(
            f"`mechanisms` names {variable.name!r}, which is constant or has no parent other than "
            "the action, so a model has nothing to learn. Leave it out."
        )
    if not (_is_auto(model) or is_boosting(model)) and _kind(model) != _kind_needed(variable):
        raise TypeError(
            f"{variable.name!r} is {'discrete' if variable.discrete else 'continuous'}, so "
            f"`mechanisms` must give it a {_kind_needed(variable)}; got {model!r}."
        )


def _takes_correction(schema: Schema, variable: Variable) -> bool:
    return bool(variable.width) and any(schema.variables[p].width for p in variable.parents)


def is_boosting(model: Any) -> bool:
    return isinstance(model, str) and model == BOOSTING


def _is_auto(model: Any) -> bool:
    return isinstance(model, str) and model == AUTO


def _kind_needed(variable: Variable) -> str:
    return "classifier" if variable.discrete else "regressor"


def _kind(model: Any) -> str:
    if hasattr(model, "__sklearn_tags__") and not isinstance(model, type):
        if is_classifier(model):
            return "classifier"
        if is_regressor(model):
            return "regressor"
    raise (ValueError if isinstance(model, str) else TypeError)(f"{FORMS}; got {model!r}.")
