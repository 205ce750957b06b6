"""The results that users get."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .problem import Floats
from .summaries import figure, summary_html

MOST_SHOWN_ROWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """A policy's lowest mean reward over the uncertainty set, in the reward's units.

    Against a reference policy, every figure is the policy's mean reward less the reference's.

    Attributes
    ----------
    value : float
        The mean reward under `mechanisms`, less `bias`. It is attained, so never below the true
        minimum.
    lower_bound : float
        Proved to be at most the minimum of the fitted problem; ``-inf`` where nothing is proved.
    exact : bool
        Whether `value` and `lower_bound` meet.
    nominal : float
        The mean reward with no shift.
    mechanisms : pandas.DataFrame
        The worst SEM found: the table of bounds with a ``value`` column.
    environments : pandas.Series or None
        With the hull, the environment that each uncertain variable follows in that SEM, or None
        where it keeps its nominal mechanism.
    attribution : pandas.Series or None
        From `SEMRobustEvaluator.explain`: each mechanism's share of ``nominal - value``.
    graph : label or None
        With a dict of graphs, the name of the one that gives it. All the figures but `lower_bound`
        are that graph's.
    bias : float
        What `confounding` has taken off the mean reward under `mechanisms`.
    """

    value: float
    lower_bound: float
    exact: bool
    nominal: float
    mechanisms: pd.DataFrame
    environments: pd.Series | None = None
    attribution: pd.Series | None = None
    graph: Hashable = None
    bias: float = 0.0

    def _repr_html_(self) -> str:
        shown = partial(figure, scale=self.nominal - self.value)
        proof = f"No SEM of the set is below {shown(self.lower_bound)}"
        proof = "Nothing is proved of other SEMs" if self.lower_bound == -np.inf else proof
        rows = [
            ("With no shift", shown(self.nominal)),
            ("Proof", "It is the minimum over the set" if self.exact else proof),
        ]
        rows += [("In the graph", str(self.graph))] * (self.graph is not None)
        rows += [("Taken off for confounding", shown(self.bias))] * (self.bias > 0)
        if self.environments is not None:
            followed = self.environments.dropna().items()
            rows += [(f"{name} behaves as in", site) for name, site in followed]
        if self.attribution is not None:
            rows += [(f"Drop due to {name}", shown(it)) for name, it in self.attribution.items()]
        return summary_html(f"Worst case: {shown(self.value)}", rows)

    def __repr__(self) -> str:
        extras = {"environments": self.environments, "attribution": self.attribution}
        shown = "".join(
            f", {name}={{{', '.join(_entry(*item) for item in series.items())}}}"
            for name, series in extras.items()
            if series is not None
        )
        shown += f", graph={self.graph!r}" * (self.graph is not None)
        shown += f", bias={self.bias:.6g}" * (self.bias > 0)
        return (
            f"WorstCase(value={self.value:.6g}, lower_bound={self.lower_bound:.6g}, "
            f"exact={self.exact}, nominal={self.nominal:.6g}, "
            f"mechanisms=<{len(self.mechanisms)} coefficients>{shown})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The posterior predictive distribution of a policy's mean reward in one environment.

    It is of the environment's true mean, without the sampling error of a finite trial there.
    Against a reference, it is that of the treatment effect.

    Attributes
    ----------
    mean, std : float
        Its mean and standard deviation.
    draws : ndarray
        Equally likely values, in the reward's units. Draw i is the same world in every forecast of
        one fit, so draws can be added and subtracted over policies and logged environments. The
        other figures have less Monte Carlo error than the draws' own.
    """

    mean: float
    std: float
    draws: Floats
    # Other draws, which are stratified along this value's own gradient.
    _even: ClassVar[Floats | None] = None

    @property
    def _values(self) -> Floats:
        return self.draws if self._even is None else self._even

    def quantile(self, q: Any) -> Any:
        """Return the value below which a share `q` of it lies. `q` may be an array."""
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"q must be a share from 0 to 1, such as 0.1; got {q!r}.")
        # Each draw stands at the middle of its stratum.
        found = np.quantile(self._values, q, method="hazen")
        return found if np.ndim(q) else float(found)

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return the ends of the central share `level` of it."""
        if not 0 < level < 1:
            raise ValueError(f"level must be a share between 0 and 1, such as 0.9; got {level!r}.")
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def probability_below(self, value: Any) -> Any:
        """Return the chance of less than `value`, which may be an array."""
        if np.isnan(value).any():
            raise ValueError(f"value must be a number in the reward's units; got {value!r}.")
        found = np.searchsorted(np.sort(self._values), value) / len(self._values)
        return found if np.ndim(value) else float(found)

    def _repr_html_(self) -> str:
        shown = partial(figure, scale=self.std)
        rows = [
            (f"With a chance of {level:.0%}", " to ".join(map(shown, self.interval(level))))
            for level in (0.5, 0.8, 0.95)
        ]
        if 0 < (below := self.probability_below(0)) < 1:
            rows.append(("Chance of less than 0", f"{below:.1%}"))
        return summary_html(f"Forecast: {shown(self.mean)}", rows)

    def __repr__(self) -> str:
        low, high = self.interval()
        return (
            f"Forecast(mean={self.mean:.6g}, std={self.std:.6g}, 90% from {low:.6g} to {high:.6g})"
        )


class DecisionTable(pd.DataFrame):
    """A DataFrame that prints all its columns, to the digits that its intervals warrant."""

    COLUMNS = ("mean", "lower", "upper", "chance_of_harm", "worst_case", "logged", "logged_error")
    ERASING = "confounding_to_erase"

    @property
    def _constructor(self) -> type["DecisionTable"]:
        return DecisionTable

    def _formatters(self) -> dict[Hashable, Any] | None:
        """Three digits of the usual interval's half width. None once it is reshaped, or long."""
        columns = tuple(it for it in self.columns if it != self.ERASING)
        if len(self) > MOST_SHOWN_ROWS or columns != self.COLUMNS:
            return None
        if any(it.kind != "f" for it in self.dtypes):
            return None
        reach = (self["upper"] - self["lower"]) / 2, self["logged_error"]
        usual = next((it[it > 0].median() for it in reach if (it > 0).any()), 1.0)
        form = f"{{:z.{max(2 - math.floor(math.log10(usual)), 0)}f}}".format
        shares = {"chance_of_harm": "{:.2f}".format, self.ERASING: "{:.3f}".format}
        return {name: shares.get(name, form) for name in self.columns}

    def __repr__(self) -> str:
        if not (forms := self._formatters()):
            return super().__repr__()
        return "\n".join(map(str.rstrip, self.to_string(formatters=forms).splitlines()))

    def _repr_html_(self) -> str:
        return self.to_html(formatters=self._formatters(), notebook=True, max_rows=MOST_SHOWN_ROWS)


def forecast_of(draws: Floats, even: Floats | None = None) -> Forecast:
    draws.setflags(write=False)
    values = draws if even is None else even
    scale = np.abs(values).max() or 1.0  # keeps the squares of extreme units in range
    forecast = Forecast(float(values.mean()), float(scale * (values / scale).std()), draws)
    vars(forecast)["_even"] = even
    return forecast


def mixed_forecast(forecasts: Sequence[Forecast]) -> Forecast:
    """In equal shares. Each world belongs to one of them, and always to the same."""
    if len(forecasts) == 1:
        return forecasts[0]
    even = [vars(it)["_even"] for it in forecasts]
    even = [it.draws if own is None else own for it, own in zip(forecasts, even, strict=True)]
    return forecast_of(mixed_draws([it.draws for it in forecasts]), np.concatenate(even))


def mixed_draws(draws: Sequence[Floats]) -> Floats:
    worlds = np.arange(len(draws[0]))
    return np.array(draws)[worlds % len(draws), worlds]


def _entry(name: Hashable, value: Any) -> str:
    return f"{name!r}: {value:.6g}" if isinstance(value, float) else f"{name!r}: {value!r}"
