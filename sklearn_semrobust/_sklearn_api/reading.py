"""From the arguments of a fit, and the parameters that say what they mean, to coded rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._families import FAMILIES
from .._inputs.encoding import encode
from .._inputs.environments.attributes import read_attributes
from .._inputs.logs import FitArguments, Logs, read_logs
from .._inputs.roles import Names
from .._inputs.structure import Structure, read_structure
from .._inputs.tables import is_partitioned
from .._mechanisms.partitions.constancy import confirmed_attributes
from .._mechanisms.partitions.passes import refuse
from .._mechanisms.partitions.sampling import Sampled, draw_sample
from .._mechanisms.partitions.sums import with_all_rows
from .._mechanisms.whole import Whole
from .._numerics.rows.balance import balance_of
from .._options.costs import net_of_paid, read_costs, with_context_nodes, with_costs
from .._options.eligibility import read_eligible, with_eligible
from .._options.families import read_families, with_exposure, with_families
from .._options.known_bounds import (
    Knowledge,
    KnownBound,
    has_own_term,
    place_known_bounds,
    read_known_bounds,
)
from .._options.seeds import Seed, draw_seed
from .._state import Attributes, Sample, Schema


@dataclass(frozen=True, eq=False)
class Rows:
    """Those that are `held` in memory, net of what was `paid`, and all `n_rows` as `lazy` ones."""

    held: FitArguments
    lazy: FitArguments
    n_rows: int
    paid: dict[Hashable, Hashable]
    logs: Logs
    sampled: Sampled | None


@dataclass(frozen=True, eq=False)
class Coded(Rows):
    """The `structure` is the one that was `drawn`, with any columns of costs and eligibility."""

    drawn: Structure
    structure: Structure
    schema: Schema
    sample: Sample
    whole: Whole | None
    attributes: Attributes
    knowledge: dict[int, Knowledge]


@dataclass(frozen=True)
class Reading:
    """The parameters of the same names that the bounds document."""

    graph: Any
    action: Hashable
    outcome: Hashable
    categorical: Any
    families: Any
    trials: Hashable
    costs: Any
    eligible: Any
    known_bounds: Any
    mechanisms: Any
    random_state: Seed

    def rows(self, given: FitArguments, names: Names) -> Rows:
        """What all graphs have in common."""
        given = with_exposure(given, self.families, self.trials)
        given, paid = net_of_paid(given, self.costs, self.action, self.graph)
        lazy, sampled = given, None
        if is_partitioned(given.X):
            refuse(mechanisms=self.mechanisms)
            sampled = draw_sample(given, names, draw_seed(self.random_state))
            given, lazy = sampled.given, replace(given, frame=sampled.given.frame)
        n_rows = sampled.n_rows if sampled else int((given.weights > 0).sum())
        return Rows(given, lazy, n_rows, paid, read_logs(given, names), sampled)

    def coded(self, rows: Rows, all_known: Sequence[KnownBound] = ()) -> Coded:
        """Several graphs code a variable alike, so `all_known` bounds say what has a term."""
        logs, paid, sampled = rows.logs, rows.paid, rows.sampled
        drawn = read_structure(self.graph, self.outcome, logs)
        costs = read_costs(self.costs, logs, paid)
        eligible, known = read_eligible(self.eligible, logs), read_known_bounds(self.known_bounds)
        structure = with_context_nodes(drawn, costs, eligible.values())
        families = read_families(self.families, logs, structure)
        discrete = {name: FAMILIES[family].discrete for name, family in families.items()}
        discrete |= {name: logs.columns[name].nunique() > 1 for name in eligible.values()}
        own_term = partial(has_own_term, [*all_known] or known)
        schema, sample = encode(logs, structure, self.categorical, own_term, discrete)
        schema = with_eligible(with_costs(with_families(schema, families), costs), eligible, logs)
        if logs.propensity is not None:
            sample = replace(sample, balance=balance_of(schema, sample, logs.propensity))
        schema, sample, whole = with_all_rows(sampled, logs, schema, sample, own_term)
        attributes = read_attributes(logs, structure, schema, sample, self.categorical)
        attributes = confirmed_attributes(sampled, schema, attributes)
        coded = drawn, structure, schema, sample, whole, attributes
        held = rows.held, rows.lazy, rows.n_rows, paid, logs, sampled
        return Coded(*held, *coded, place_known_bounds(known, schema))
