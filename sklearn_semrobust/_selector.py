"""The transformer that finds which causal mechanisms differ between environments."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._inputs.columns import check_observed
from ._inputs.encoding import encode, graph_contexts
from ._inputs.graph import for_each_graph, named_graphs
from ._inputs.logs import FitArguments, read_logs, warn_of_scattered_gaps
from ._inputs.markers import is_marker, marker_name
from ._inputs.messages import check_option, listing, warn
from ._inputs.roles import roles
from ._inputs.structure import Structure
from ._inputs.tables import has_names, is_partitioned
from ._mechanisms.faint_shifts import with_faint_shifts
from ._mechanisms.partitions.passes import refuse
from ._mechanisms.partitions.sampling import draw_sample
from ._mechanisms.partitions.sums import with_all_rows
from ._mechanisms.whole import Whole
from ._numerics.rows.progress import showing_progress
from ._numerics.threads import own_threads
from ._options.seeds import draw_seed
from ._shift.pairwise import pairwise_shifts
from ._shift.selection import Test, check_level, check_test, rejected, shift_pvalues
from ._sklearn_api.graphs import agreed_structures
from ._sklearn_api.tables import TableEstimator
from ._state import Bools, Floats, Sample, Schema

TESTED_ROLES = ("action", "environment", "cluster", "trials", "y_std")


@dataclass(eq=False, repr=False)
class ShiftSelector(TransformerMixin, TableEstimator):
    """Find the variables whose causal mechanisms differ between environments.

    Each variable of the graph, the outcome included, is tested for independence of the
    environment given its parents, and given the action where that intervenes. A variable whose
    distribution moves only because its parents move has not shifted.

    Parameters
    ----------
    graph : networkx.DiGraph, list of edges, str, path or DoWhy model, default=None
        The causal graph; text and files hold DOT or GML. With None, every other column and the
        action point at the outcome. With a dict of graphs, a variable has shifted if it has in any.
    action : hashable, default=None
        Name of the action's column and node. If the graph lacks it, it acts on the outcome.
    environment : hashable, default=None
        Name of the environment's column. With no environment, nothing shifts, and `fit` warns.
    outcome : hashable, default=None
        The node that `y` fills. By default, the one that is neither a column nor the action.
    categorical : list of hashable, default=None
        Numeric columns to treat as categories. Text, category and two-valued columns are found
        on their own.
    cluster, trials, y_std : hashable, default=None
        As for `SEMBoundEstimator`. Only the default `test` takes clusters.
    alpha : float, default=0.05
        Significance level. A larger one misses fewer shifts, and so gives safer bounds.
    correction : {"holm", "bonferroni", None}, default="holm"
        Correction for the number of tests: one for each variable, or with `reference` one for
        each variable in each other environment.
    test : {"kernel", "kci"} or callable, default="kernel"
        ``"kernel"`` is a deterministic score test whose time is linear in the rows.
        ``"kci"`` is DoWhy's ``kernel_based``, on a fixed sample of at most 2,000 rows. A callable
        gets ``(variable, environment, parents)`` as matrices with categories as text, like
        DoWhy's tests, and returns a p-value. It gets no third argument for a root.
    reference : environment label or list of labels, default=None
        The training environments. They are pooled and tested against each other environment in
        turn, as in the paper. With None, one test compares all the environments.
    keep : {"all", "shifted", "invariant"}, default="all"
        With ``"all"``, `transform` keeps every column and appends a boolean marker
        ``"<variable>__shifted"`` for each variable, from which a later `SEMBoundEstimator` reads
        its uncertain set. The other two select features: they keep only the graph's variables
        of that kind, and drop the action, the environment and columns outside the graph.
    n_jobs : int, default=None
        Number of variables tested at once. Results do not depend on it.
    progress : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    shifted_ : list
        Names of the variables that shift, causes before effects.
    pvalues_ : pandas.Series
        Each variable's uncorrected p-value, by name; with `reference`, its smallest.
    n_features_in_ : int
        Number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Notes
    -----
    - With ``"all"``, a frame may hold just the contexts, in any order. Under ``set_output`` the
      columns are always those of ``get_feature_names_out()``, and absent ones hold NaN.
    - Markers are read by name, so an array comes back as a frame with columns ``x0``, ``x1``, ...
      Its markers are 0 and 1 instead of booleans.

    Whole-number ``sample_weight`` counts repeated rows. Other weights are relative: they are scaled
    to each environment's effective sample size, and p-values are then approximate. Each variable is
    tested on the rows where it and its parents are observed, so an environment without outcomes
    still informs the contexts. A context whose rate of gaps differs has shifted.

    A callable ``test`` needs whole weights, since rows are repeated for it. ``"kci"`` puts back the
    global random generators, which DoWhy seeds. A shift among the environments of ``reference`` is
    not looked for.

    Limits:

    - Parents that determine the environment. With a site-level covariate, or parents whose ranges
      do not overlap, a shift cannot be told from the parents' effect. ``fit`` warns and names the
      variable and the environments. If these hold most rows, the mechanism is tested as if it were
      linear, so a curve counts as a shift. List the variable in ``SEMBoundEstimator``'s
      ``uncertain`` to be safe.
    - Too few environments. A variable observed in only one gets a p-value of 1 and a warning, as
      does every variable if each environment has a single row.
    - No rejection is no proof. A shift in a few rows or a handful of events is usually missed, and
      the test is conservative for rare events.
    - Mechanisms beyond the basis are flagged too often when their parents shift: rough ones with
      little noise, and interactions among more parents than the basis has room for.
    - Rows must be independent, or have a ``cluster``. Households, repeated visits and resampled
      copies otherwise raise false alarms. Only the default test takes clusters.
    - Very wide problems lose probes. Changes of one action's slopes get probes of their own only
      while actions times parent columns is at most 100, and other products while there are at most
      30. With thousands of environments and many parent columns, the slope probes go too, to keep
      environments times probes times (probes + basis) under 10 million.
    - Large samples flag small shifts. That does little harm, since a small shift gets narrow
      bounds.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_semrobust import ShiftSelector
    >>> rng = np.random.default_rng(0)
    >>> site = rng.integers(3, size=600)
    >>> X = pd.DataFrame({"site": site, "age": site + rng.normal(size=600)})
    >>> y = X["age"] + rng.normal(size=600)
    >>> ShiftSelector([("age", "recovery")], environment="site").fit(X, y).shifted_
    ['age']
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(TESTED_ROLES, True)

    graph: Any = None
    _: KW_ONLY
    action: Hashable | None = None
    environment: Hashable | None = None
    outcome: Hashable | None = None
    categorical: Any = None
    cluster: Hashable | None = None
    trials: Hashable | None = None
    y_std: Hashable | None = None
    alpha: float = 0.05
    correction: str | None = "holm"
    test: Test = "kernel"
    reference: Any = None
    keep: str = "all"
    n_jobs: int | None = None
    progress: bool = False

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        action: Any = None,
        environment: Any = None,
        *,
        cluster: Any = None,
        trials: Any = None,
        y_std: Any = None,
    ) -> Self:
        """Test each variable's mechanism.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_features)
            The logged rows. An array's columns are named ``x0``, ``x1``, ...
        y : array-like of shape (n_samples,)
            The reward, or NaN where it was not observed.
        sample_weight : array-like of shape (n_samples,), default=None
            Whole numbers count repeated rows. Other weights are relative, and are scaled to each
            environment's effective sample size.
        action, environment, cluster, trials, y_std : array-like of shape (n_samples,), default=None
            These roles' values, if they are not columns of `X`.

        Returns
        -------
        self : ShiftSelector
            The fitted selector.
        """
        check_level(self.alpha, self.correction)
        check_test(self.test)
        check_option("keep", self.keep, ("all", "shifted", "invariant"))
        given = FitArguments.of(
            X, y, sample_weight, roles(action, environment, None, cluster, trials, y_std)
        )
        columns, sampled = {role: getattr(self, role) for role in TESTED_ROLES}, None
        if is_partitioned(X):
            refuse(test=self.test != "kernel")
            sampled = draw_sample(given, columns, draw_seed(0))
        frame, logs = given.frame, read_logs(sampled.given if sampled else given, columns)
        structures = agreed_structures(named_graphs(self.graph), self.outcome, logs)
        lowest, shifts, contexts = dict[Hashable, float](), dict[Hashable, bool](), list[Hashable]()

        def test(structure: Structure) -> None:
            coded = encode(logs, structure, self.categorical)
            schema, sample, whole = with_all_rows(sampled, logs, *coded)
            warn_of_scattered_gaps(logs)
            if len(schema.environments) < 2:
                warn(
                    "ShiftSelector needs at least two environments to find a shift, and got "
                    f"{len(schema.environments)}. Name their column with environment=..., or pass "
                    "their values to fit."
                )
            pvalues, flags = self._test(schema, sample, whole, shared)
            contexts.extend(graph_contexts(schema)[0])
            for index, it in enumerate(schema.variables):
                if it.gaps_of is None:  # a column has also shifted if its rate of gaps has
                    own = [index] if it.gap is None else [index, it.gap]
                    lowest[it.name] = min(pvalues[own].min() * len(own), lowest.get(it.name, 1.0))
                    shifts[it.name] = shifts.get(it.name, False) or bool(flags[own].any())

        shared: dict[Hashable, Any] = {}
        with own_threads(), showing_progress(self.progress):
            for_each_graph(structures, test)

        self._record_features(given)
        names = pd.Index(list(lowest), name="variable", tupleize_cols=False)
        self.pvalues_ = pd.Series(list(lowest.values()), index=names, name="pvalue")
        self.shifted_ = [name for name, flag in shifts.items() if flag]
        self._contexts = list(dict.fromkeys(contexts))
        if self.keep == "all":
            self._markers = {marker_name(name): flag for name, flag in shifts.items()}
            # An earlier selector's markers give way to ours.
            self._kept = [name for name in frame.columns if not is_marker(name)]
        else:
            self._markers = {}
            wanted = self.keep == "shifted"
            self._kept = [name for name in frame.columns if shifts.get(name) == wanted]
        return self

    def _test(
        self, schema: Schema, sample: Sample, whole: Whole | None, shared: dict[Hashable, Any]
    ) -> tuple[Floats, Bools]:
        level = self.alpha, self.correction
        if self.reference is not None:
            return pairwise_shifts(schema, sample, self.reference, self.test, *level, self.n_jobs)
        pvalues = shift_pvalues(schema, sample, test=self.test, n_jobs=self.n_jobs, shared=shared)
        pvalues = with_faint_shifts(pvalues, schema, sample, whole)
        return pvalues, rejected(pvalues, *level)

    def transform(self, X: Any) -> Any:
        """Append the markers, or select columns, as `keep` says.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_features)
            A frame is matched by name. With ``keep="all"`` it may hold any columns, such as the
            contexts alone; otherwise it must hold the selected ones.

        Returns
        -------
        X_new : pandas.DataFrame or ndarray
            A frame with the index of `X`. An array gets markers of 0 and 1, and only a selection
            from it is an array. Under `set_output`, the columns are always those of
            `get_feature_names_out`, and any that `X` lacks hold NaN.
        """
        if is_partitioned(X):
            check_is_fitted(self)
            kept = [name for name in X.columns if not is_marker(name)]
            return X[kept].assign(**self._markers) if self._markers else X[self._kept]
        frame = self._like_fit(X)
        for name in self._contexts:
            if name in frame.columns:
                check_observed(frame[name], False)
        if isinstance(X, pd.DataFrame):
            frame = frame.set_axis(X.index)
        present = [name for name in self._kept if name in frame.columns]
        if self._markers:
            if self._output_is_configured():
                # scikit-learn then relabels the columns by position with get_feature_names_out.
                carried = frame.reindex(columns=self._kept)
            else:
                new = frame.columns.difference(self._columns, sort=False)
                carried = frame[present + [name for name in new if not is_marker(name)]]
            # Booleans beside floats would give NumPy users an array of objects.
            dtype = bool if has_names(X) else np.uint8
            markers = pd.DataFrame(self._markers, index=frame.index, dtype=dtype)
            return pd.concat([carried, markers], axis=1)

        if len(present) < len(self._kept):
            missing = [name for name in self._kept if name not in frame.columns]
            raise ValueError(f"X lacks the selected columns {listing(missing)}. Add them.")
        if not present:
            warn(f"No column is {self.keep}, so none is selected. See pvalues_, and change alpha.")
        return frame[present] if has_names(X) else frame[present].to_numpy(copy=True)

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Tell which input columns `transform` keeps. With ``keep="all"`` that is every one.

        Parameters
        ----------
        indices : bool, default=False
            Whether to return positions instead of a mask.

        Returns
        -------
        support : ndarray
            A boolean mask over the columns seen in `fit`, or the positions of those kept.
        """
        check_is_fitted(self)
        kept = set(self._kept)
        mask = np.array([name in kept for name in self._columns], dtype=bool)
        return np.flatnonzero(mask) if indices else mask

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` returns for the columns seen in `fit`.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the input columns. They must match `feature_names_in_`, if that exists.

        Returns
        -------
        feature_names_out : ndarray of object
            The kept columns, followed by the markers.
        """
        support = self.get_support()
        names = self._columns if input_features is None else list(input_features)
        if hasattr(self, "feature_names_in_") and names != self._columns:
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(names) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(names)}."
            )
        kept = [name for name, flag in zip(names, support, strict=True) if flag]
        return np.fromiter([*kept, *self._markers], dtype=object)

    def _output_is_configured(self) -> bool:
        own = getattr(self, "_sklearn_output_config", {})
        return own.get("transform", get_config()["transform_output"]) != "default"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags


def outcome_of(selector: ShiftSelector) -> Hashable:
    return next(name for name in selector.pvalues_.index if name not in selector._columns)
