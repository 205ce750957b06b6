"""The likelihood behind a link, as a normal one about the posterior mean."""

import numpy as np

from ..._families import family_of
from ..._numerics.regression.cells import Cells, apply
from ..._state import Floats, Likelihood, Variable
from ..effects import Effects

# The variance of a predictor beyond which an expansion in it is of no use.
MOST_VARIANCE = 4.0


class Expansion:
    """It is taken `offsets` away from the coefficients, which a fit brings up to date."""

    def __init__(self, variable: Variable, cells: Cells, start: Floats) -> None:
        self.variable, self.cells, self.offsets = variable, cells, 0 * start
        self.unseen = _unseen_events(variable, cells)

    def at(self, coefficients: Floats) -> Likelihood:
        precision, information = self.cells.normal_equations_at(coefficients + self.offsets)
        information = information + self.unseen - apply(precision, self.offsets)
        return Likelihood(precision, information, self.cells.shared_error, is_expanded=True)

    def update(self, effects: Effects) -> None:
        """Contexts stay at their mode, under which the logged rows are reweighted."""
        if not self.variable.context:
            found = _offsets_to_mean(self.variable, self.cells, effects, self.offsets)
            self.offsets = (self.offsets + found) / 2


def is_constant(variable: Variable) -> bool:
    return variable.discrete and variable.feature_means in ((0,), (1,))


def _unseen_events(variable: Variable, cells: Cells) -> Floats | float:
    """For a 0/1 reward that is all one or the other, the score of one more round in each action.

    Its chance is then Laplace's, ``1 / (n + 2)``. The likelihood alone has its mode at infinite
    log-odds, about which no interval holds.
    """
    if not is_constant(variable):
        return 0.0
    chance = (1 - 2 * variable.feature_means[0]) / (cells.counts.sum(axis=0)[:, None] + 2)
    gram = cells.normal_equations[0]
    return cells.with_design_effects(gram, chance * gram[..., 0])[1]


def _offsets_to_mean(variable: Variable, cells: Cells, effects: Effects, last: Floats) -> Floats:
    """``Var(x' beta) * m'' / (2 m')``, where m is the inverse link, as a line in x.

    The score is then the posterior mean of the score, to first order, as in a variational fit.
    At the mode instead, a rare event's chance would be forecast too high.
    """
    (n_terms, n_outputs), offsets = (cells.design.shape[1], cells.target.shape[1]), 0 * last
    gram = cells.normal_equations[0] / np.maximum(cells.counts, 1e-300)[..., None, None]
    covariance = effects.covariance.reshape(*cells.shape, n_outputs, n_terms, n_outputs, n_terms)
    variance = np.einsum("eaoioj,eaij->eao", covariance, gram)
    predictor = np.moveaxis((effects.mean + last)[..., ::n_terms], -1, 0)
    variance, skew = MOST_VARIANCE * np.tanh(variance / MOST_VARIANCE), family_of(variable).skew
    if n_outputs == 1:  # the chord, over a unit of the predictor to each side
        chord = (skew(predictor + 1) - skew(predictor - 1))[0] / 2
        offsets = variance * chord[..., None] * (effects.mean + last)
    offsets[..., ::n_terms] = variance * np.moveaxis(skew(predictor), 0, -1)
    return offsets
