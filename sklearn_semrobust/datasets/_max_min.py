"""The best worst-case value that a policy can have on the benchmark."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .._inputs.messages import warn
from ._equations import ACTION, ACTIONS, CONTEXTS, Values, context_average
from ._values import Environment, Integrator

Cells = Callable[[Values], np.ndarray]
MAX_ROUNDS = 40
TOLERANCE = 1e-4
# Without it, cells that the worst environments miss would get arbitrary actions, each costing a
# round to correct.
TIE_BREAK = 1e-4


def max_min(integrator: Integrator, environments: Sequence[Environment]) -> float:
    """Alternate between the best policy for the known environments and its worst environment.

    A policy is a table of action probabilities by cell of a grid over the contexts.
    """
    cell_of, n_cells = _grid(integrator, environments)
    payoffs = [_payoff(integrator, known, cell_of, n_cells) for known in environments]
    attained = -np.inf
    for _ in range(MAX_ROUNDS):
        ceiling, table = _best_table(np.array(payoffs))
        value, worst = integrator.minimum(_lookup(table, cell_of))
        attained = max(attained, min(value, ceiling))
        if ceiling - attained <= TOLERANCE:
            break
        payoffs.append(_payoff(integrator, worst, cell_of, n_cells))
    if ceiling - attained > 10 * TOLERANCE:
        warn(
            f"The max-min value did not settle in {MAX_ROUNDS} rounds. It lies between "
            f"{attained:.4f}, which is returned, and {ceiling:.4f}."
        )
    return float(attained)


def _lookup(table: np.ndarray, cell_of: Cells) -> Cells:
    return lambda contexts: table[cell_of(contexts)]


def _binary_cell(contexts: Values) -> np.ndarray:
    return (4 * contexts["X0"] + 2 * contexts["X1"] + contexts["X2"]).astype(int)


def _grid(integrator: Integrator, environments: Sequence[Environment]) -> tuple[Cells, int]:
    variant = integrator.equations.variant
    if variant == "binary":
        return _binary_cell, 2 ** len(CONTEXTS)

    # An action's advantage depends on the contexts' average and, in a product with X4, on X0.
    n_average, n_x0 = (128, 1) if variant in ("linear", "noisy") else (128, 4)
    samples = [integrator.contexts(environment)[0] for environment in environments]

    def edges(values: list[np.ndarray], n_bins: int) -> np.ndarray:
        return np.quantile(np.concatenate(values), np.arange(1, n_bins) / n_bins)

    average_edges = edges([context_average(sample) for sample in samples], n_average)
    x0_edges = edges([sample["X0"] for sample in samples], n_x0)

    def cell_of(contexts: Values) -> np.ndarray:
        band = np.searchsorted(average_edges, context_average(contexts))
        return band * n_x0 + np.searchsorted(x0_edges, contexts["X0"])

    return cell_of, n_average * n_x0


def _payoff(
    integrator: Integrator, environment: Environment, cell_of: Cells, n_cells: int
) -> np.ndarray:
    """What each action in each cell adds to the environment's value."""
    contexts, weights = integrator.contexts(environment)
    every_action = {**contexts, ACTION: np.arange(len(ACTIONS))[:, None]}
    rewards = integrator.equations.expected_reward(every_action, environment)
    cells = cell_of(contexts)
    return np.column_stack([np.bincount(cells, weights * row, n_cells) for row in rewards])


def _best_table(payoffs: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest minimum over the payoffs (environments, cells, actions), and its policy."""
    n_environments, n_cells, n_actions = payoffs.shape
    # Advantages per cell are of a size that the solver's tolerances suit.
    baselines = payoffs.mean(axis=2, keepdims=True)
    gains = n_cells * (payoffs - baselines).reshape(n_environments, -1)
    one_action_per_cell = sparse.kron(sparse.eye(n_cells), np.ones((1, n_actions)))
    result = linprog(
        -np.append(TIE_BREAK * gains.mean(axis=0), 1.0),
        A_ub=np.column_stack([-gains, np.ones(n_environments)]),
        b_ub=n_cells * baselines.sum(axis=(1, 2)),
        A_eq=sparse.hstack([one_action_per_cell, sparse.csr_matrix((n_cells, 1))]),
        b_eq=np.ones(n_cells),
        bounds=[(0, 1)] * gains.shape[1] + [(None, None)],
    )
    if not result.success:
        raise RuntimeError(f"The program for the max-min policy failed: {result.message}")
    return result.x[-1] / n_cells, result.x[:-1].reshape(n_cells, n_actions)
