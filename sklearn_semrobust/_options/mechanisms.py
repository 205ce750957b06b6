"""Reading which scikit-learn model each variable's mechanism is to use.

With the ellipsoid or the hull, ``mechanisms`` adds curves to the variables' linear or logistic
mechanisms. Its forms, and the variables to which each applies:

- ``"boosting"``: Every variable that has a parent other than the action, in any of the
  ``families``. Held-out environments choose the trees' number and their features.
- a regressor: Every such continuous variable.
- a classifier with ``predict_proba``: Every such discrete variable, a two-valued outcome included.
- ``(regressor, classifier)``: Both.
- ``"auto"``: Both kinds. For each action, DoWhy's ``gcm.auto.select_model`` compares its ``GOOD``
  models on up to 5,000 rows, without their weights. If it picks a linear one, ours is used.
- ``{"y": estimator, "dose": "boosting"}``: The named variables; the others stay linear.

What a model predicts without a row's environment becomes a further regressor of the multilevel
model: a ``curve`` that the actions share, the ``action's curve``, and the ``logger's curve`` if the
action's chance is curved and no ``propensity`` is given. Their slopes vary between environments,
as ``effects_`` shows. The hull instead stacks your own model beside the linear terms, and gives a
large environment one of its own.

How your own model is fitted:

- It gets a DataFrame of the parents, and a target, in your names and units. A parent with more
  than two levels comes as indicators, such as ``kind=b``, for all but its commonest level. Put a
  scaler in a pipeline if the model needs one.
- Where the action intervenes, each action has its own model.
- Unequal sample weights go to the model, or to a pipeline's last step. A model that takes none is
  refused.
- ``random_state`` seeds the folds, DoWhy's choice, and every model whose own seed is None.
- An estimator of the wrong kind, or one that applies to no variable, is an error. So is
  ``known_bounds`` on a variable that has a model.

A variable that ``models_`` does not list stayed linear, because its model gained nothing. A listed
one has only its noise scale in ``bounds_``.

Limits:

- A forecast holds the error of a curve's height, but not of its shape. It understates the gain, or
  the harm, of a rule that is sharper than the curve that the logs reveal.
- Beyond the range of the parents that a model saw, its departure from the plane is held, and only
  the linear trend goes on. Within that range but away from the rows, as when collinear parents move
  apart, you get the model's own guess.
- A nonlinearity that one environment alone has is missed, unless it is large and in the hull.
- Classifiers' probabilities are moved 1% toward the levels' frequencies, to keep log-odds finite.
- A weighted row stays whole in one fold. A table that is collapsed to a few rows with counts gives
  a model little to be judged on, so pass the rows themselves.
- ``lower_bound`` is ``-inf`` if the hull is too large to enumerate, or if a little-known action
  moves a mediator of a model; ``predict_interval`` then tries that action's margin at nine points.
  In the ellipsoid it is ``-inf`` unless the value is linear in the coefficients.
- Your model is fitted 4 to 6 times for an action. The hull fits it 6 to 21 times, and 5 or 6 times
  more for each large environment. A search calls it wherever contexts shift, so prefer one that
  predicts fast.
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
