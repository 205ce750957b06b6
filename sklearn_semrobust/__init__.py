"""Worst-case evaluation and learning of policies under uncertain causal mechanisms."""

from ._bounds import SEMBoundEstimator
from ._evaluator import SEMRobustEvaluator
from ._policy import SEMRobustPolicy
from ._selector import ShiftSelector
from ._state import Forecast, WorstCase
from ._studies.bootstrap import WorstCaseInterval, bootstrap_worst_case
from ._studies.sweep import sweep_percentiles

__all__ = [
    "Forecast",
    "SEMBoundEstimator",
    "SEMRobustEvaluator",
    "SEMRobustPolicy",
    "ShiftSelector",
    "WorstCase",
    "WorstCaseInterval",
    "bootstrap_worst_case",
    "sweep_percentiles",
]
__version__ = "0.1.0"
