"""Our equations behind DoWhy's interfaces. Importing this module imports DoWhy.

Pickles of exported models name these classes by this module's path. Do not move or rename them.
"""

import copy
from collections.abc import Hashable
from typing import Any, Self

import networkx as nx
import numpy as np
import pandas as pd
from dowhy.gcm import StructuralCausalModel
from dowhy.gcm.causal_mechanisms import FunctionalCausalModel, StochasticModel
from dowhy.gcm.causal_models import PARENTS_DURING_FIT
from dowhy.graph import get_ordered_predecessors
from sklearn.utils import check_random_state


class FixedMechanism:
    """`parents` names the columns of the matrices that DoWhy passes."""

    def __init__(self, node: Hashable, equation: Any, parents: list[Hashable]) -> None:
        self.node, self.equation, self.parents = node, equation, parents

    def fit(self, X: np.ndarray, Y: np.ndarray | None = None) -> None:
        raise TypeError(
            f"The mechanism of {self.node!r} was exported with fixed coefficients, and cannot be "
            "fitted. Sample the model as it is, or assign the node one of DoWhy's mechanisms."
        )

    def clone(self) -> Self:
        return copy.copy(self)

    def draw_noise_samples(self, num_samples: int) -> np.ndarray:
        # NumPy's global generator is the one that DoWhy's `set_random_seed` seeds.
        return self.equation.noise(num_samples, check_random_state(None))[:, None]

    def evaluate(self, parent_samples: np.ndarray, noise_samples: np.ndarray) -> np.ndarray:
        noise = np.asarray(noise_samples, dtype=float).ravel()
        matrix = np.reshape(parent_samples, (len(noise), len(self.parents)))
        return self.equation(pd.DataFrame(matrix, columns=self.parents), noise)[:, None]

    def __repr__(self) -> str:
        return f"{type(self.equation).__name__}({self.node!r}, parents={self.parents})"


class RootMechanism(FixedMechanism, StochasticModel):
    def draw_samples(self, num_samples: int) -> np.ndarray:
        return self.evaluate(np.empty((num_samples, 0)), self.draw_noise_samples(num_samples))


class ChildMechanism(FixedMechanism, FunctionalCausalModel):
    """DoWhy draws its samples by evaluating it on drawn noise."""


def build_model(graph: nx.DiGraph, equations: dict[Hashable, Any]) -> StructuralCausalModel:
    model = StructuralCausalModel(graph)
    for node, equation in equations.items():
        parents = get_ordered_predecessors(graph, node)
        kind = ChildMechanism if parents else RootMechanism
        model.set_causal_mechanism(node, kind(node, equation, parents))
        # DoWhy samples only from nodes that are marked as fitted to their present parents.
        graph.nodes[node][PARENTS_DURING_FIT] = list(parents)
    return model
