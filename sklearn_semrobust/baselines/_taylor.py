"""The worst case of the logging policy under a second-order approximation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.logs import FitArguments
from .._inputs.messages import check_option, listing, warn
from .._mechanisms.problem import FitProblem
from .._mechanisms.uncertain import Uncertain, varying_variables
from .._numerics.solvers.quadratic import minimum_in_ball, minimum_in_box
from .._state import Floats, Sample
from ._base import BaselineEvaluator, Estimate
from ._expansion import Expansion, expand


@dataclass(eq=False, repr=False, kw_only=True)
class TaylorEvaluator(BaselineEvaluator):
    """Approximate the logging policy's worst case to second order in the shifts (Thams et al.).

    Each uncertain variable shifts its mean given its parents or, if it is discrete, its chances.
    The graph supplies those parents. Any policy but None, the logging one, is an error.

    Parameters
    ----------
    {roles}
    {evaluator}
    uncertain : "auto", "all", list of str or ShiftSelector, default="auto"
        The mechanisms that shift, as for `SEMBoundEstimator`.
    uncertainty_set : "box" or "ellipsoid", default="box"
        The shifts allowed: each between the environments' lowest and highest, or the smallest
        ellipsoid that holds every environment and has axes in proportion to the shifts' spreads.
    n_jobs : int, default=None
        How many variables are tested for a shift at a time.

    Attributes
    ----------
    uncertain_ : list
        The variables that shift.
    {attributes}

    Notes
    -----
    Each uncertain variable has a shift that is the same for all values of its parents. A continuous
    one is normal, and shifts its mean. A discrete one shifts its levels' probabilities linearly,
    which equals a shift of the log-odds to first order. The mean reward's gradient is its
    covariance with the shifts' scores, and its Hessian is its covariance with their products. We
    estimate the gradient by one regression on all the scores, since plain covariances count
    mechanisms that shift together twice.

    The gradient and a continuous variable's curvature agree with the covariances in the authors'
    ``clinicalml/parametric-robustness-evaluation``. We derived the terms between variables, which
    the version that we read sets to zero, and the discrete shift. Tests hold both to exactly
    quadratic cases. Parents enter by regression, where Avery et al. bin them, and no row is left
    out.

    The environments' own shifts, shrunk by empirical Bayes, set the range:

    - ``"box"`` (default). Range: Each shift between its lowest and highest. Solved: By local
      searches from several corners.
    - ``"ellipsoid"``. Range: The smallest that holds every environment, with axes in proportion to
      the shifts' spreads. Solved: Exactly, as the authors' trust-region problem.

    The ellipsoid grows with the number of shifts. Where many mechanisms shift far, the
    approximation breaks down in either set, and the value stops at the lowest logged reward, which
    no reweighting can pass. A mechanism without noise cannot be moved by reweighting either. It is
    left out, with a warning unless ``uncertain="all"``.
    """

    uncertain: Any = "auto"
    uncertainty_set: str = "box"
    n_jobs: int | None = None

    def _prepare(self, sample: Sample, given: FitArguments) -> None:
        check_option("uncertainty_set", self.uncertainty_set, ("box", "ellipsoid"))
        data, schema = self._training, self._training.schema
        if len(schema.environments) < 2:
            warn(
                "Without two environments no shift is seen, and the worst case is the nominal "
                "value. Give environment=..."
            )
        problem = FitProblem(schema, sample, (), (), self.n_jobs)
        uncertain = varying_variables(self._parameters(Uncertain), problem, given)
        rewards, nominal = data.rounds.reward, float(data.mass(None) @ data.rounds.reward)
        scale = float(np.ptp(rewards)) or 1.0
        centred = ((rewards - nominal) / scale)[data.round_of]
        expansion = expand(schema, sample, data.labels.observed, centred, uncertain)
        if expansion.noiseless and self.uncertain != "all":
            warn(
                f"The shifts of {listing(schema.names[i] for i in expansion.noiseless)} are left "
                "out: they have no noise in the rows with a reward, so reweighting cannot move "
                "them. Use SEMRobustEvaluator for such mechanisms."
            )
        self.uncertain_ = [schema.names[i] for i in uncertain if i not in expansion.noiseless]
        # The expansion is of a reweighting of the logs, and none of those goes below every reward.
        value = max(nominal + scale * self._largest_fall(expansion), float(rewards.min()))
        self._logged = Estimate(value, nominal)

    def _largest_fall(self, expansion: Expansion) -> float:
        spreads = np.sqrt((expansion.shifts**2).mean(axis=0))
        if not (moving := spreads > 0).any():
            return 0.0
        units = spreads[moving]
        units = units * np.linalg.norm(expansion.shifts[:, moving] / units, axis=1).max()
        gradient = expansion.gradient[moving] * units
        hessian = expansion.hessian[np.ix_(moving, moving)] * np.outer(units, units)
        if self.uncertainty_set == "ellipsoid":
            return min(minimum_in_ball(gradient, hessian, 1)[1], 0.0)
        shifts = expansion.shifts[:, moving] / units
        lower, upper = shifts.min(axis=0, initial=0), shifts.max(axis=0, initial=0)
        return minimum_in_box(gradient, hessian, lower, upper)

    def _estimate(self, probabilities: Floats | None) -> Estimate:
        if probabilities is not None:
            raise ValueError(
                "The Taylor approximation evaluates only the logging policy. Pass policy=None, "
                "or use another evaluator."
            )
        return self._logged
