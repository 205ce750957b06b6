"""Worst-case evaluation and learning of policies under uncertain causal mechanisms."""

import sys as _sys

from ._bounds import SEMBoundEstimator
from ._evaluator import SEMRobustEvaluator
from ._inputs.messages import ModelMismatchWarning
from ._policy import SEMRobustPolicy
from ._selector import ShiftSelector
from ._shipping.compact import CompactPolicy
from ._state import Forecast, WorstCase
from ._studies.backtest import backtest
from ._studies.bootstrap import WorstCaseInterval, bootstrap_worst_case
from ._studies.sweep import sweep_percentiles

__all__ = [
    "CompactPolicy",
    "Forecast",
    "ModelMismatchWarning",
    "SEMBoundEstimator",
    "SEMRobustEvaluator",
    "SEMRobustPolicy",
    "ShiftSelector",
    "WorstCase",
    "WorstCaseInterval",
    "backtest",
    "bootstrap_worst_case",
    "sweep_percentiles",
]
# Stored intervals name their class by the path that it had.
_sys.modules[f"{__name__}._bootstrap"] = _sys.modules[WorstCaseInterval.__module__]

__version__ = "0.3.0"
