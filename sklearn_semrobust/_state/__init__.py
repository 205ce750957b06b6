"""The fitted state. Pickles name these classes by this path, so do not rename them, and give any
new field a default."""

from .decisions import (
    Charge,
    DecisionRule,
    Export,
    Form,
    Mixture,
    Preparation,
    Product,
    Projection,
    Source,
    Step,
    TreeNode,
)
from .environments import NO_ATTRIBUTES, Attribute, Attributes, Description, Timeline
from .fits import (
    Box,
    Curve,
    Ellipsoid,
    FirstStage,
    MechanismFit,
    UncertainSEM,
    Untried,
    Vertices,
)
from .history import Batch, History, Outline
from .model import Law, Likelihood, Posterior, Prior, Related, Term, Variation
from .problem import Bools, Cost, Floats, Ints, Sample, Schema, Variable
from .results import DecisionTable, Forecast, WorstCase, forecast_of, mixed_draws, mixed_forecast

__all__ = [
    "NO_ATTRIBUTES",
    "Attribute",
    "Attributes",
    "Batch",
    "Bools",
    "Box",
    "Charge",
    "Cost",
    "Curve",
    "DecisionRule",
    "DecisionTable",
    "Description",
    "Ellipsoid",
    "Export",
    "FirstStage",
    "Floats",
    "Forecast",
    "Form",
    "History",
    "Ints",
    "Law",
    "Likelihood",
    "MechanismFit",
    "Mixture",
    "Outline",
    "Posterior",
    "Preparation",
    "Prior",
    "Product",
    "Projection",
    "Related",
    "Sample",
    "Schema",
    "Source",
    "Step",
    "Term",
    "Timeline",
    "TreeNode",
    "UncertainSEM",
    "Untried",
    "Variable",
    "Variation",
    "Vertices",
    "WorstCase",
    "forecast_of",
    "mixed_draws",
    "mixed_forecast",
]

# So that a stored fit does not depend on the file in which a class stands.
for _kind in (*map(globals().get, __all__), Curve.Bend, Law.Environments):
    if isinstance(_kind, type):
        _kind.__module__ = __name__
