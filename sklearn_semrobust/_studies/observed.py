"""What a policy earned in each environment of a backtest, by the logged rewards alone."""

from collections.abc import Sequence
from functools import reduce
from operator import sub

import numpy as np
import pandas as pd

from .._inputs.logs import FitArguments, warn_of_lone_means
from .._off_policy.diagnostics import LEAST_SHARE, warn_of_poor_overlap
from .._off_policy.errors import errors_of
from .._off_policy.estimators import Weighting, values_of
from .._off_policy.held_out import read_held_out
from .._off_policy.propensities import Propensities, propensities_of
from .._off_policy.rounds import Rounds
from .._state import Bools, Floats
from .folds import Environments
from .held_out import Reader


def observed_values(
    reader: Reader,
    given: FitArguments,
    environments: Environments,
    chances: Sequence[pd.DataFrame | None],
) -> Floats:
    """The self-normalised value, less any reference's, and its error, as two rows.

    They are NaN where an environment's rewards cannot say. Unknown propensities are estimated from
    all the rows, since one environment's may be too few to show what the logger read.
    """
    weighted = any(it is not None for it in chances)
    logs, labels = read_held_out(
        reader.seen, reader.exposed(reader.reaching(given)), weighted=weighted
    )
    warn_of_lone_means(logs)
    rounds, rows = labels.rounds, logs.rows[labels.observed]
    actions = pd.Index(labels.actions, dtype=object, tupleize_cols=False)
    matrices = [
        it if it is None else it.reindex(rows, columns=actions).fillna(0).to_numpy(float)
        for it in chances
    ]
    told = np.all([_is_told(rounds, it) for it in matrices], axis=0)
    propensities = propensities_of(rounds) if weighted else Propensities(np.ones(len(rows)))
    weightings = [
        Weighting.of(
            rounds, propensities, it if it is None else it * told[rounds.environment, None]
        )
        for it in matrices
    ]
    for weighting in weightings:
        warn_of_poor_overlap(weighting, labels)
    values = reduce(sub, (values_of(it, "snipw") for it in weightings))[:-1]
    errors = errors_of(weightings, "snipw", None)[0][:-1]
    codes = environments.codes[rows[np.unique(rounds.environment, return_index=True)[1]]]
    result, told = np.full((2, len(environments.index)), np.nan), told & np.isfinite(errors)
    result[:, codes[told]] = values[told], errors[told]
    return result


def _is_told(rounds: Rounds, chances: Floats | None) -> Bools:
    """Whether each environment logged what the policy does there, but for a trifling share."""
    if chances is None:
        return np.ones(rounds.n_environments, dtype=bool)
    logged = np.zeros((rounds.n_environments, rounds.n_actions), dtype=bool)
    logged[rounds.environment, rounds.action] = True
    lacking = rounds.total((chances * ~logged[rounds.environment]).sum(axis=1))
    return (lacking < LEAST_SHARE * rounds.total()) & (rounds.total(rounds.taken(chances)) > 0)
