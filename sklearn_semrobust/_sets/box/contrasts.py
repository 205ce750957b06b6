"""The box in which two policies are compared.

Were each action's coefficients free in their own intervals, one policy could meet the lowest base
rate and the other the highest. So what the actions share in an environment has one interval, and
each action is bounded by how it differed from that.

What they share is the mean of the middle fifth of their deviations, weighted by the reference's
shares. That is continuous in the data, and is the reference's own action if it takes one in 60% of
the rows. The percentile and the safeguards are the box's. Values in `mechanisms` can then lie
outside their own intervals. Noise scales, and terms that `known_bounds` state, stay independent.
"""

from dataclasses import replace

import numpy as np

from ..._state import Box, Floats, Ints, MechanismFit, UncertainSEM
from ..._value.layout import flatten
from .intervals import fitted_box

# What is shared is the mean of this middle band of the reference's actions. A median would give the
# narrowest intervals, but would jump as an action's share crosses one half.
BAND = (0.4, 0.6)


def with_tied_actions(sem: UncertainSEM, shares: Floats) -> UncertainSEM:
    """A copy with `anchors`. `shares` are those of the actions under the reference."""
    boxes, anchors, shared = [], [], []
    end = sum(box.nominal.size for box in sem.boxes)
    for index, (box, fit) in enumerate(zip(sem.boxes, sem.fits, strict=True)):
        anchor: Ints = np.full(box.nominal.shape, -1)
        if len(anchor) > 1 and len(fit.estimates) > 1:
            tied = np.ones(anchor.shape[1:], dtype=bool)
            tied[:, -1] = False
            if index in sem.known:
                tied &= np.isnan(sem.known[index].lower).all(axis=0)
            common, own = (
                fitted_box(it, sem.percentile, after_action=True)
                for it in _split(fit, shares / shares.sum())
            )
            anchor[:, tied] = end + np.arange(tied.sum())
            end += tied.sum()
            shared.append([it[0, tied] for it in vars(common).values()])
            box = Box(*(np.where(tied, vars(own)[name], it) for name, it in vars(box).items()))
        anchors.append(anchor)
        boxes.append(box)
    ends = np.hstack([np.empty((3, 0)), *shared])
    anchors.append(np.full(ends.shape[1], -1))
    return replace(sem, boxes=tuple(boxes), anchors=flatten(anchors), shared=Box(*ends))


def _split(fit: MechanismFit, shares: Floats) -> tuple[MechanismFit, MechanismFit]:
    """How far what the actions share departs from the nominal model, and the rest."""
    # Where an environment lacks an action, its base rate cannot be told from the difference.
    informed = ~np.isnan(fit.estimates).all(axis=(1, 2, 3), keepdims=True)
    estimates = np.where(np.isnan(fit.estimates) & informed, fit.typical, fit.estimates)
    deviations = estimates - fit.typical
    order = deviations.argsort(axis=1)
    reached = np.clip(shares[order].cumsum(axis=1), *BAND)
    weights = np.diff(reached, axis=1, prepend=BAND[0]) / np.ptp(BAND)
    middle = (weights * np.take_along_axis(deviations, order, axis=1)).sum(axis=1, keepdims=True)

    shares = shares[:, None, None]
    errors = fit.errors if fit.own_errors is None else fit.own_errors
    # Var(b[a] - sum(s b)) = (1 - 2 s[a]) Var(b[a]) + sum(s² Var(b)), for the shares s.
    shared_variance = ((shares * errors) ** 2).sum(axis=1, keepdims=True)
    margin = (shares * fit.margin).sum(axis=0, keepdims=True)
    common = replace(
        fit,
        typical=np.zeros(margin.shape),
        estimates=middle,
        errors=(shares * fit.errors).sum(axis=1, keepdims=True),
        margin=margin,
    )
    return common, replace(
        fit,
        estimates=estimates - middle,
        errors=np.sqrt(np.maximum((1 - 2 * shares) * errors**2 + shared_variance, 0)),
        margin=(1 - 2 * shares) * fit.margin + margin,
    )
