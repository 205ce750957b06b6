"""How the contexts' equations move and reweight a population of rows."""

import math
from dataclasses import dataclass

import numpy as np

from .._families import fitted_family
from .._families.base import Levelled
from .._state import Floats, UncertainSEM
from .correcting import Corrector
from .layout import feature_rows, for_rows, picked, relevant_contexts, stacked, times

# A bounds table that went through a CSV file differs from the fit by rounding alone.
SAME_COEFFICIENT = 1e-9
NO_ACTION = np.zeros(1, dtype=np.intp)


@dataclass(frozen=True)
class Realised:
    """The contexts under the SEM `parts`.

    For each one with levels, `mean_parameters` has its family's mu, and `factors` the probability
    of each row's own level.
    """

    parts: list[Floats]
    features: Floats
    mean_parameters: dict[int, Floats]
    factors: dict[int, Floats]

    @property
    def likelihood(self) -> Floats:
        return math.prod(self.factors.values(), start=np.ones(self.features.shape[1]))


class ContextModel:
    """The contexts that the reward or the policy reads, with those of the reward first.

    A context moves if its mechanism can differ from the one that was logged, or a parent's can. A
    linear one is then computed again from each row's residual. Any other keeps its level, and
    changes the row's weight.
    """

    def __init__(self, sem: UncertainSEM, also_read: tuple[int, ...] = ()) -> None:
        schema = sem.schema
        relevant = relevant_contexts(schema)
        others = [i for i in schema.with_ancestors(list(also_read)) if i not in relevant]
        self.sem, self.corrector = sem, Corrector(sem)
        self.indices = relevant + others
        self.rows = feature_rows(schema, self.indices)
        moved = schema.with_descendants([i for i in self.indices if _can_change(sem, i)])
        self.moving = [i for i in self.indices if i in moved and schema.variables[i].width]
        families = {index: fitted_family(sem, index) for index in self.moving}
        self.reweighted = {i: it for i, it in families.items() if isinstance(it, Levelled)}
        self.recomputed = [index for index in self.moving if index not in self.reweighted]
        self.inputs = {i: stacked(self.rows, schema.variables[i].parents) for i in self.moving}

    def realise(
        self,
        parts: list[Floats],
        logged: Floats,
        noise: dict[int, Floats],
        last: Realised | None = None,
    ) -> Realised:
        """Run the equations, keeping from `last` whatever has not changed, `features` included."""
        start = last or Realised([], logged, {}, {})
        features, factors = start.features, dict(start.factors)
        mean_parameters = dict(start.mean_parameters)
        moved: set[int] = set()
        for index in self.moving:
            same = last is not None and parts[index].tobytes() == last.parts[index].tobytes()
            stacks = index in self.corrector.indices and not self.sem.fits[index].n_curves
            same = same and not (stacks and last and parts[-1][index] != last.parts[-1][index])
            if same and moved.isdisjoint(self.sem.schema.variables[index].parents):
                continue
            terms, n_rows = parts[index], features.shape[1]
            predictor = for_rows(terms[..., 0], n_rows)[0]
            if len(self.inputs[index]):
                parents = self.regressors(index, features)
                predictor = predictor + times(terms[..., 1:-1], parents)[0]
            if stacks:
                parents = features[self.inputs[index]]
                predictor = self.corrector.stacked(parts, index, NO_ACTION, parents, predictor)
            if index in self.recomputed:
                features = features if moved else features.copy()
                features[self.rows[index]] = (
                    predictor + for_rows(terms[..., -1], n_rows)[0] * noise[index]
                )
                moved.add(index)
            else:
                mean_parameters[index] = self.reweighted[index].mean_parameter(predictor)
                factors[index] = self.reweighted[index].chance_of(
                    mean_parameters[index], picked(features, self.rows[index])
                )
        return Realised(parts, features, mean_parameters, factors)

    def add_gradient(
        self,
        gradient: list[Floats],
        parts: list[Floats],
        realised: Realised,
        noise: dict[int, Floats],
        by_feature: Floats,
        by_log_weight: Floats,
    ) -> None:
        """Carry derivatives by each row's features and log-weight back to the coefficients."""
        for index in reversed(self.moving):
            own = gradient[index][0]
            if index in self.recomputed:
                by_predictor = by_feature[self.rows[index]]
                own[:, -1] += by_predictor @ noise[index]
            else:
                mu, features = realised.mean_parameters[index], realised.features[self.rows[index]]
                by_predictor = by_log_weight * self.reweighted[index].score(mu, features)
            own[:, 0] += by_predictor.sum(axis=1)
            own[:, 1:-1] += by_predictor @ self.regressors(index, realised.features).T
            if not set(self.sem.schema.variables[index].parents).isdisjoint(self.recomputed):
                inputs = self.inputs[index]
                # matmul is slow on a single output.
                both = np.dot(parts[index][0, :, 1:-1].T, by_predictor)
                pulled, by_curve = both[: len(inputs)], both[len(inputs) :]
                if len(by_curve):
                    parents = realised.features[inputs]
                    pulled += self.corrector.pull(
                        index, NO_ACTION, parents, by_curve, self.recomputed
                    )
                by_feature[inputs] += pulled

    def as_seen(self, features: Floats) -> Floats:
        """What a policy sees: nothing of a value that is missing, wherever it has moved."""
        seen = features
        for index in self.indices:
            if (gap := self.sem.schema.variables[index].gap) is not None and gap in self.rows:
                seen = seen.copy() if seen is features else seen
                seen[self.rows[index]] *= 1 - features[self.rows[gap]]
        return seen

    def regressors(self, index: int, features: Floats) -> Floats:
        """The centred parents, and then any curves in them."""
        parents, fit = picked(features, self.inputs[index]), self.sem.fits[index]
        if fit.n_curves:
            parents = np.vstack([parents, self.corrector.curves(index, NO_ACTION, parents)])
        return parents - fit.center[:, None]


def _can_change(sem: UncertainSEM, index: int) -> bool:
    fit, box = sem.fits[index], sem.boxes[index]
    if sem.row_weights is not None:  # a logged environment's contexts are its rows
        return index in sem.known
    ends = np.array([box.lower, box.upper])
    unchanged = np.allclose(ends, fit.typical, rtol=SAME_COEFFICIENT, atol=SAME_COEFFICIENT)
    return len(fit.estimates) > 1 or not unchanged
