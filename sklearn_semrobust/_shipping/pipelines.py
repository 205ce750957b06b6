"""Folding a fitted Pipeline's steps into the export of its policy.

Columns are followed by position, since a step may give an array. An error stands for one that
no policy may read. Only these very classes are known: a subclass may do anything.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import MissingIndicator, SimpleImputer

from .._inputs.columns import MISSING
from .._options.wrappers import only_select, steps_of
from .._state import Export, Preparation, Source
from .acting import Actor
from .preparing import ARITHMETIC

Columns = list[Source | ValueError]


def behind(steps: Sequence[Any], export: Export) -> Export:
    """The `export`, for rows that have not been through the `steps`."""
    if only_select(steps):
        return export
    raw = tuple(getattr(steps[0], "feature_names_in_", ()))
    raw = raw or tuple(range(getattr(steps[0], "n_features_in_", len(export.columns))))
    columns = _through(steps, [Source(name, name) for name in raw])
    if len(columns) != len(export.columns):
        raise ValueError(
            f"The Pipeline's steps give {len(columns)} columns, but its policy was fitted on "
            f"{len(export.columns)}. Fit the Pipeline as a whole."
        )
    by_name, sources = dict(zip(export.columns, columns, strict=True)), []
    for own in export.sources or [Source(name, name) for name in Actor(export).reads]:
        if isinstance(first := by_name[own.column], ValueError):
            raise first
        sources.append(_snapped(Source(own.name, first.column, first.steps + own.steps), export))
    return replace(export, columns=raw, sources=tuple(sources))


def _snapped(source: Source, export: Export) -> Source:
    """A scaled column must still hit its levels."""
    own = [it for it in export.schema.variables if it.name == source.name]
    levels = tuple(level for it in own for level in it.levels if level != MISSING)
    is_scaled = any(operation in ARITHMETIC for operation, _ in source.steps)
    source = replace(source, steps=source.steps + (("snap", levels),) * bool(levels and is_scaled))
    return source if own or export.followed is None else _snapped(source, export.followed)


def _through(steps: Sequence[Any], columns: Columns) -> Columns:
    for step in steps:
        is_selector = isinstance(step, SelectorMixin) or hasattr(step, "shifted_")
        columns = FOLDS.get(type(step), _selected if is_selector else _refused)(step, columns)
    return columns


def _refused(step: Any, columns: Columns) -> Columns:
    raise ValueError(
        f"The Pipeline's {type(step).__name__} cannot be folded into the export. Only scalers, "
        "SimpleImputer, OneHotEncoder and column selections can. Leave it out, or apply it to X "
        "yourself, both before the fit and before the export's predict."
    )


def _then(column: Source | ValueError, *steps: Preparation) -> Source | ValueError:
    return column if isinstance(column, ValueError) else replace(column, steps=column.steps + steps)


def _scaled(columns: Columns, *operations: tuple[str, Any], clip: Any = None) -> Columns:
    """Each operation has a number for every column, or None."""
    last = [] if clip is None else [("clip", tuple(map(float, clip)))]
    return [
        _then(it, *((op, (float(by[at]),)) for op, by in operations if by is not None), *last)
        for at, it in enumerate(columns)
    ]


def _imputed(step: SimpleImputer, columns: Columns) -> Columns:
    marker, values = _label(step.missing_values), list(map(_label, step.statistics_))
    pairs = zip(columns, values, strict=True)
    filled = [_then(it, ("fill", (marker, value))) for it, value in pairs if value is not None]
    return filled + (_indicated(step.indicator_, columns, values) if step.add_indicator else [])


def _indicated(step: MissingIndicator, columns: Columns, values: Sequence[Any] = ()) -> Columns:
    """One of a column's `values` tells whether it holds numbers."""
    marker = _label(step.missing_values)
    return [
        _then(columns[at], ("indicate", ((marker,), (marker, *values[at : at + 1]), 0)))
        for at in step.features_
    ]


def _one_hot(step: preprocessing.OneHotEncoder, columns: Columns) -> Columns:
    result: Columns = []
    rare = getattr(step, "infrequent_categories_", [None] * len(columns))
    for at, column in enumerate(columns):
        known = tuple(map(_label, step.categories_[at]))
        if known.count(None) > 1:
            raise ValueError(
                "The Pipeline's OneHotEncoder tells None from NaN, which an export cannot. Make "
                "all gaps NaN before the fit."
            )
        pooled = tuple(map(_label, [] if rare[at] is None else rare[at]))
        dropped = None if step.drop_idx_ is None else step.drop_idx_[at]
        for chosen in [(it,) for it in known if it not in pooled] + [pooled] * bool(pooled):
            otherwise = int(chosen is pooled and step.handle_unknown != "ignore")
            arguments = chosen, known, None if step.handle_unknown == "error" else otherwise
            if dropped is None or known[dropped] not in chosen:
                result.append(_then(column, ("indicate", arguments)))
    return result


def _selected(step: Any, columns: Columns) -> Columns:
    kept = [it for it, is_kept in zip(columns, step.get_support(), strict=True) if is_kept]
    marker = ValueError("The policy reads a ShiftSelector's marker. Let no later step rename it.")
    return kept + [marker] * (len(step.get_feature_names_out()) - len(kept))


def _side_by_side(step: ColumnTransformer, columns: Columns) -> Columns:
    """A part that cannot be folded does no harm, unless the policy reads what it gives."""
    result: Columns = []
    for name, part, chosen in step.transformers_:
        if not (width := (span := step.output_indices_[name]).stop - span.start):
            continue
        try:
            own = _through(steps_of(part), [columns[at] for at in _places(step, chosen)])
        except ValueError as error:
            own = [error] * width
        weight = (step.transformer_weights or {}).get(name)
        result += _scaled(own, ("*", None if weight is None else [weight] * width))
    return result


def _places(step: ColumnTransformer, chosen: Any) -> list[int]:
    places = pd.Series(range(step.n_features_in_), getattr(step, "feature_names_in_", None))
    keys = [chosen.start, chosen.stop] if isinstance(chosen, slice) else np.ravel(chosen).tolist()
    by = places.loc if any(isinstance(it, str) for it in keys) else places.iloc
    return by[chosen if isinstance(chosen, slice) else keys].tolist()


def _label(value: Any) -> Hashable:
    if pd.isna(value):
        return None
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    return value.item() if isinstance(value, np.generic) else value


FOLDS: dict[type, Callable[[Any, Columns], Columns]] = {
    preprocessing.StandardScaler: lambda it, own: _scaled(
        own, ("-", it.mean_ if it.with_mean else None), ("/", it.scale_)
    ),
    preprocessing.RobustScaler: lambda it, own: _scaled(own, ("-", it.center_), ("/", it.scale_)),
    preprocessing.MinMaxScaler: lambda it, own: _scaled(
        own, ("*", it.scale_), ("+", it.min_), clip=it.feature_range if it.clip else None
    ),
    preprocessing.MaxAbsScaler: lambda it, own: _scaled(
        own, ("/", it.scale_), clip=(-1, 1) if it.clip else None
    ),
    # A ColumnTransformer passes columns through in this form.
    preprocessing.FunctionTransformer: lambda it, own: _refused(it, own) if it.func else own,
    preprocessing.OneHotEncoder: _one_hot,
    SimpleImputer: _imputed,
    MissingIndicator: _indicated,
    ColumnTransformer: _side_by_side,
}
