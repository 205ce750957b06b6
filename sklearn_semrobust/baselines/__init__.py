"""Other ways to evaluate and learn policies, with the roles and policy forms of the main ones."""

from ._base import Estimate
from ._environments import WorstEnvironmentEvaluator, WorstEnvironmentPolicy
from ._factored import FactoredDROEvaluator, FactoredDROPolicy
from ._kl import DROEvaluator, DROPolicy
from ._meta_analysis import MetaAnalysisEvaluator
from ._nominal import NominalEvaluator, NominalPolicy
from ._taylor import TaylorEvaluator

__all__ = [
    "DROEvaluator",
    "DROPolicy",
    "Estimate",
    "FactoredDROEvaluator",
    "FactoredDROPolicy",
    "MetaAnalysisEvaluator",
    "NominalEvaluator",
    "NominalPolicy",
    "TaylorEvaluator",
    "WorstEnvironmentEvaluator",
    "WorstEnvironmentPolicy",
]
