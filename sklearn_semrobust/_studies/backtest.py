"""Forecasts of held-out environments, beside what their logs show."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from .._bounds import SEMBoundEstimator
from .._evaluator import SEMRobustEvaluator
from .._inputs.logs import FitArguments
from .._inputs.messages import ModelMismatchWarning, held_warnings, listing, warn, warn_once
from .._inputs.roles import ROLES, roles
from .._inputs.tables import as_frame, warn_of_other_order
from .._options.seeds import draw_seed
from .._sets.ellipsoid.draws import N_DRAWS
from .folds import Environments, Fold, read_folds
from .held_out import Answers, Trial
from .observed import observed_values
from .parallel import progress_bar, run_all
from .refitting import is_learner, layers_of
from .verdict import LEVEL, scores, verdict

COLUMNS = ["mean", "lower", "upper", "observed", "observed_error", "quantile", "crps"]


def backtest(
    evaluator: Any,
    X: Any,
    y: Any,
    policy: Any,
    *,
    reference: Any = None,
    cv: Any = None,
    sample_weight: Any = None,
    action: Any = None,
    environment: Any = None,
    propensity: Any = None,
    cluster: Any = None,
    trials: Any = None,
    y_std: Any = None,
    time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Forecast a policy in environments that the fit has not seen, and set their logs beside it.

    A held-out environment is described by its name, its attributes and its time. Its other
    contexts are not used, and neither is the bounds' `target`.

    Parameters
    ----------
    evaluator : SEMRobustEvaluator or SEMBoundEstimator
        It may end a Pipeline, or be in a search, and is fitted anew in each fold. A
        `FrozenEstimator` is not: it forecasts every environment of `X`, whose rows must be new.
    X, y : array-like
        The logs and their rewards, as for `SEMBoundEstimator.fit`.
    policy : object
        In any form that `SEMRobustEvaluator.evaluate` takes. One of this package's learners that
        is not fitted is learned in each fold, and ``SEMRobustPolicy()`` uses that fold's bounds.
        In a Pipeline, it reads the columns that reach the evaluator.
    reference : object, default=None
        Another policy or learner, or "logging". Every figure is then of the difference from it.
    cv : int, splitter or list of (train, test) rows, default=None
        A number deals the environments into so many folds. Under `time`, it cuts the later half of
        the periods into so many blocks, each forecast from all that came before. The default is up
        to 10. A splitter gets the environments as its ``groups``, and must keep each one whole.
    sample_weight : array-like, default=None
        As for `SEMBoundEstimator.fit`.
    action, environment, propensity, cluster, trials, y_std, time : array-like, default=None
        As for `SEMBoundEstimator.fit`.
    n_jobs : int, default=None
        How many folds joblib fits at a time. The result does not depend on it.
    progress : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each held-out environment, in the order of its time or label. Its ``attrs`` have
        the ``p_value`` of the forecasts, the ``verdict`` in words, and the ``quantity`` that was
        forecast. A figure that cannot be had is NaN, and a warning says why. The columns are:

        - ``mean``, ``lower``, ``upper``: the forecast of its true mean, and the 90% interval.
        - ``observed``, ``observed_error``: the self-normalised inverse-propensity value of its
          rows, net of costs, and the standard error.
        - ``quantile``: ``E[Phi((observed - forecast) / observed_error)]``, which is uniform if the
          forecasts are right. It is from 0.05 to 0.95 in nine environments of ten.
        - ``crps``: the continuous ranked probability score, with that error included. The model
          with the lower mean forecasts better.

    Warns
    -----
    ModelMismatchWarning
        If ``p_value`` is below 0.05.

    Notes
    -----
    With z the gaps from the forecasts over their widths, the p-value is that of three tests: of
    ``|sum(z)|`` for a shift, of ``sum(z²)`` for too narrow a forecast, and of the correlation of z
    with the time, or with labels that are numbers or dates. They get 80%, 10% and 10% of the level.
    Each is ranked among the forecast's own worlds, so an error that a fold's environments share
    counts once. Folds count as independent, which they are if they roll forward. Dealt folds fit on
    each other's environments, so they cannot show a shift that all of them have.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_semrobust import SEMBoundEstimator, backtest
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"site": np.arange(8).repeat(100), "arm": ["new", "old"] * 400})
    >>> y = rng.normal(rng.normal(size=8)[X["site"]] + (X["arm"] == "new"))
    >>> bounds = SEMBoundEstimator(action="arm", environment="site")
    >>> table = backtest(bounds, X, y, "new", reference="old", cv=2)
    >>> len(table), table.attrs["p_value"] > 0.05
    (8, True)
    """
    metadata = roles(action, environment, propensity, cluster, trials, y_std, time)
    given, layers = FitArguments(X, as_frame(X), y, sample_weight, metadata), layers_of(evaluator)
    if not isinstance(bounds := layers[-1], SEMBoundEstimator):
        raise TypeError(
            "evaluator must be a SEMRobustEvaluator or a SEMBoundEstimator, alone or in a Pipeline "
            f"or search; got {type(bounds).__name__}."
        )
    warn_of_other_order(given.frame, given.keywords)
    seeded = next(it for it in layers if isinstance(it, SEMRobustEvaluator | SEMBoundEstimator))
    environments = Environments.of(given, {role: getattr(bounds, role) for role in ROLES})
    # An evaluator's own worst case would only take time.
    layers = layers[isinstance(evaluator, SEMRobustEvaluator) :]
    if any(isinstance(it, FrozenEstimator) for it in layers):
        _check_frozen(layers[0], cv, policy, reference)
        everywhere = np.ones(len(environments.index), dtype=bool)
        estimator, folds = layers[0], [Fold(~everywhere, everywhere)]
    else:
        estimator, folds = _without_target(layers[0]), read_folds(cv, environments, given)
        given = replace(given, X=pd.DataFrame(given.frame))
    trial = Trial(estimator, given, environments, policy, reference, draw_seed(seeded.random_state))
    with progress_bar(len(folds), progress, "Folds") as bar:
        answers = run_all(trial.run, [(it,) for it in folds], n_jobs, bar)
    with held_warnings() as held:
        table = _table(trial, folds, answers)
    warn_once([*(it for fold in answers for it in fold.cautions), *held])
    return table


def _check_frozen(outermost: object, cv: object, *policies: object) -> None:
    if not isinstance(outermost, FrozenEstimator):
        raise ValueError(
            "Only a part of the evaluator is frozen, so the rest would be fitted on the rows that "
            "test it. Fit the whole of it, and wrap that in FrozenEstimator."
        )
    if cv is not None:
        raise ValueError("A frozen evaluator is tested on all of X, in no folds. Leave cv out.")
    if any(map(is_learner, policies)):
        raise ValueError(
            "A frozen evaluator has no folds to learn a policy in. Fit the policy first."
        )


def _without_target(estimator: Any) -> Any:
    copy = clone(estimator)
    layers_of(copy)[-1].set_params(target=None)
    return copy


def _table(trial: Trial, folds: list[Fold], answers: list[Answers]) -> pd.DataFrame:
    environments, made = trial.environments, [it for it in answers if it.lack is None]
    if not made and (lack := answers[0].lack) is not None:
        raise lack
    held = np.any([it.held for it in folds], axis=0)
    chances = [
        None if each[0] is None else pd.concat(each)
        for each in zip(*(it.chances for it in made), strict=True)
    ]
    observed, errors = observed_values(made[0].reader, trial.given, environments, chances)
    figures, draws = np.full((len(held), len(COLUMNS)), np.nan), np.zeros((len(held), N_DRAWS))
    rng, strata = np.random.default_rng(trial.seed), (np.arange(N_DRAWS) + 0.5) / N_DRAWS
    for fold_answers in made:
        # The folds' seeds are the same, but their worlds must not be.
        worlds = rng.permutation(N_DRAWS)
        for code, forecast in fold_answers.forecasts.items():
            seen, draws[code] = (observed[code], errors[code]), forecast.draws[worlds]
            judged = scores(forecast.quantile(strata), *seen)
            figures[code] = forecast.mean, *forecast.interval(), *seen, *judged
    is_forecast, is_judged = ~np.isnan(figures[:, [0, -1]].T)
    if (lacking := held & ~is_forecast).any():
        warn(
            f"The figures of {listing(environments.labels(lacking))} are NaN, since the rows that "
            "their fold is fitted on lack an action that is needed. The verdict is on the others."
        )
    if (lacking := is_forecast & ~is_judged).any():
        warn(
            f"'observed' is NaN in {listing(environments.labels(lacking))}, whose rows have no "
            "reward for an action that is needed. The verdict is on the others."
        )
    table = pd.DataFrame(figures, environments.index, COLUMNS)[held]
    table.attrs = {"p_value": np.nan, "verdict": "Not tested: no value was observed"}
    if is_judged.any():
        judged_only = (it[is_judged] for it in (draws, observed, errors, environments.places))
        table.attrs = _concluded(*verdict(*judged_only, seed=trial.seed))
    table.attrs["quantity"] = "Mean reward" if trial.reference is None else "Lead in mean reward"
    return table


def _concluded(p_value: float, finding: str) -> dict[str, Any]:
    if p_value >= LEVEL:
        return {"p_value": p_value, "verdict": "Not refuted"}
    warn(
        f"The held-out environments refute the forecasts: their values {finding} (p = "
        f"{p_value:.2g}). Set `time` if they drift, add the attributes in which they differ, or "
        "refit with the new rows. BacktestDisplay shows which they are.",
        ModelMismatchWarning,
    )
    return {"p_value": p_value, "verdict": f"Refuted: the values {finding}"}
