"""Reading which scikit-learn model each variable's mechanism is to use.

With ``uncertainty_set="hull"``, the ``mechanisms`` parameter lets any scikit-learn regressor or
classifier add a nonlinear correction to a variable's linear or logistic mechanism.

Its forms, and the variables to which each applies:

- a regressor: Every continuous variable that has a parent other than the action.
- a classifier with ``predict_proba``: Every such discrete variable, a two-valued outcome included.
- ``(regressor, classifier)``: Both.
- ``{"y": estimator, "dose": "auto"}``: The named variables; the others stay linear.
- ``"auto"``: Every such variable. For each action, DoWhy's ``gcm.auto.select_model`` compares its
  ``GOOD`` models on up to 5,000 rows, without their weights. If it picks a linear one, ours is
  used.

How a model is fitted:

- A model gets a DataFrame of the parents, and a target, in your names and units. A parent with more
  than two levels comes as indicators, such as ``kind=b``, for all but its commonest level. Put a
  scaler in a pipeline if the model needs one.
- Where the action intervenes, each action has its own model.
- Unequal sample weights go to the model, or to a pipeline's last step. A model that takes none is
  refused.
- ``random_state`` seeds the folds, DoWhy's choice, and every model whose own seed is None.
- An estimator of the wrong kind, or one that applies to no variable, is an error. So is
  ``known_bounds`` on a variable that has a model.

The fitted ``models_`` lists the models in use, each with its variable, action, environment (None if
all share it) and weight. A variable that is not listed stayed linear, because its model gained
nothing. A listed variable has only its noise scale in ``bounds_``.

Limits:

- Beyond the range of the parents that a model saw, its departure from the plane is held, and only
  the linear trend goes on. Within that range but away from the rows, as when collinear parents move
  apart, you get the model's own guess. The hull goes there when it combines environments.
- The hull widens intercepts for lack of data, but not the nonlinear correction. A nonlinearity
  that a small environment alone has is missed.
- Classifiers' probabilities are moved 1% toward the levels' frequencies, to keep log-odds finite.
- A weighted row stays whole in one fold. A table that is collapsed to a few rows with counts gives
  a model little to be judged on, so pass the rows themselves.
- ``lower_bound`` is ``-inf`` if the hull is too large to enumerate, or if a little-known action
  moves a mediator of a model. ``predict_interval`` then tries that action's margin at nine points.
- Each model is fitted 6 to 21 times for an action, and 5 or 6 times more for each large
  environment. The search then calls it on every row for each SEM, so prefer one that predicts fast.
- ``method="two-stage"`` and the export to DoWhy need linear mechanisms.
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

AUTO = "auto"
FORMS = (
    "mechanisms must be 'auto', a scikit-learn regressor or classifier, a pair of both, or a dict "
    "from variables' names to estimators or 'auto'"
)


def read_mechanisms(
    mechanisms: Any, schema: Schema, sample: Sample, known: Collection[int]
) -> dict[int, Any]:
    """An estimator, or "auto", for each variable that has one. `known` have known bounds."""
    if mechanisms is None:
        return {}
    if isinstance(mechanisms, Mapping):
        models = {variable_index(schema, name, "mechanisms"): m for name, m in mechanisms.items()}
        refuse_other_families(schema, models, "`mechanisms`")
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
        if _is_auto(model):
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
    if not _is_auto(model) and _kind(model) != _kind_needed(variable):
        raise TypeError(
            f"{variable.name!r} is {'discrete' if variable.discrete else 'continuous'}, so "
            f"`mechanisms` must give it a {_kind_needed(variable)}; got {model!r}."
        )


def _takes_correction(schema: Schema, variable: Variable) -> bool:
    return bool(variable.width) and any(schema.variables[p].width for p in variable.parents)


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
