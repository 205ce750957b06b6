"""The box in which two policies are compared.

Were each action's coefficients free in their own intervals, one policy could meet the lowest base
rate and the other the highest. So one action keeps its intervals, and the others are bounded by
how they differed from it within the environments.
"""

from dataclasses import replace

import numpy as np

from ..._state import Box, MechanismFit, UncertainSEM
from .intervals import fitted_box


def with_tied_actions(sem: UncertainSEM, base: int) -> UncertainSEM:
    """A copy whose boxes hold differences from the action `base`, where `anchors` says so."""
    boxes, anchors, start = [], [], 0
    for index, (box, fit) in enumerate(zip(sem.boxes, sem.fits, strict=True)):
        tied = np.zeros(box.nominal.shape, dtype=bool)
        if len(tied) > 1 and len(fit.estimates) > 1:
            tied[..., :-1], tied[base] = True, False
            if index in sem.known:
                tied &= np.isnan(sem.known[index].lower).all(axis=0)
            gaps = fitted_box(_differences(fit, base), sem.percentile, after_action=True)
            box = Box(
                np.where(tied, gaps.lower, box.lower),
                np.where(tied, gaps.nominal, box.nominal),
                np.where(tied, gaps.upper, box.upper),
            )
        positions = start + np.arange(tied.size).reshape(tied.shape)
        anchors.append(np.where(tied, positions[base if len(tied) > 1 else 0], -1).ravel())
        boxes.append(box)
        start += tied.size
    return replace(sem, boxes=tuple(boxes), anchors=np.concatenate(anchors))


def _differences(fit: MechanismFit, base: int) -> MechanismFit:
    typical = fit.typical - fit.typical[base]
    # Where an environment lacks an action, its base rate cannot be told from the difference.
    informed = ~np.isnan(fit.estimates).all(axis=(1, 2, 3), keepdims=True)
    estimates = np.where(np.isnan(fit.estimates) & informed, fit.typical, fit.estimates)
    errors = fit.errors if fit.own_errors is None else fit.own_errors
    return replace(
        fit,
        typical=typical,
        estimates=estimates - estimates[:, [base]],
        errors=np.hypot(errors, errors[:, [base]]),
        margin=fit.margin + fit.margin[base],
    )
