"""An exported policy as one SQL expression."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from .._inputs.columns import MISSING, is_numeric
from .._learning.rules import rules_in
from .._state import DecisionRule, Export, Floats, Form, Mixture, Schema, TreeNode, Variable
from .acting import Actor
from .arithmetic import LARGEST_EXPONENT
from .cells import FALSE, TRUE, Cell, Stored, either, labels_before, prepared
from .dialects import Dialect, check_distinct
from .expressions import Results, case, chain

# SQL has no infinities. Staying for ever must not outweigh being barred.
BARRED, FOR_EVER = -1e100, 1e50
# From a column's name and the labels that the fit saw in it.
Table = Callable[[Hashable, tuple[Any, ...]], Cell]


class Indicator(NamedTuple):
    """1 if the `level` is this `code`, 0 if it is another, and the `mean` if it is -1."""

    level: str
    code: int
    mean: float


Term = str | Indicator


def write_sql(actor: Actor, lots: Hashable | None, dialect: Dialect) -> str:
    columns = [*actor.reads, *[lots] * (lots is not None)]
    check_distinct(dialect, columns)
    writer = Writer(dialect)
    result = writer.results.whole(writer.action(actor.export, lots), columns)
    return case([(it, "NULL") for it in dict.fromkeys(writer.faults)], result)


class Writer:
    """`faults` are the conditions on which `predict` would refuse a row."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self.results, self.faults = dialect, Results(dialect), list[str]()
        self.let, self.number = self.results.let, dialect.number

    def action(self, export: Export, lots: Hashable | None) -> str:
        labels = list(map(self.dialect.label, export.schema.actions))
        if (lot := None if lots is None else self._stored(lots, ()).number) is not None:
            self.faults.append(f"{lot} < 0 OR {lot} >= 1")
        drawn = partial(self._drawn, labels=labels, lot=lot)
        if export.tree is None or export.tree.fallback:
            return drawn(self._chances(export, self._stored))
        cells = self._cells(export.schema, self._behind(export, self._stored))
        return self._branches(
            export.tree, export.schema, cells, lambda it: drawn(list(map(self.number, it)))
        )

    def _stored(self, name: Hashable, labels: tuple[Any, ...]) -> Cell:
        cell = Stored(self.dialect, name, labels)
        self.faults += cell.faults()
        return cell

    def _behind(self, export: Export, table: Table) -> Table:
        def read(name: Hashable, labels: tuple[Any, ...]) -> Cell:
            (source,) = (it for it in export.sources if it.name == name)
            cell = table(source.column, labels_before(source.steps, labels))
            for step in source.steps:
                cell = prepared(self.dialect, cell, step, self.faults)
            return cell

        return read if export.sources else table

    def _cells(self, schema: Schema, table: Table) -> list[Cell]:
        cells = [table(it.column, _labels(it)) for it in schema.variables]
        self.faults += [cells[index].has([None]) for index in schema.cost_columns]
        flags = [cells[index] for index in schema.eligibility_columns]
        self.faults += [case([(it.has([0, 1]), FALSE)], TRUE) for it in flags]
        if schema.eligible and None not in schema.eligible:
            self.faults.append(chain("AND", [it.has([0]) for it in flags]))
        return cells

    def _chances(self, export: Export, table: Table) -> list[str]:
        schema, table = export.schema, self._behind(export, table)
        cells, flags = self._cells(schema, table), schema.eligible or [None] * schema.n_actions
        may = [TRUE if it is None else cells[it].has([1]) for it in flags]
        if export.tree is not None:
            return self._of_tree(export.tree, schema, cells, may)
        assert export.rule is not None
        quantities = [it for own in map(self._terms, schema.variables, cells) for it in own]
        for operation, forms in export.steps:
            first, *second = (self.let(self._sum(form, quantities)) for form in forms)
            quantities.append(self.let(self._operation(operation, first, *second)))
        values = [self._sum(form, quantities) for form in export.values]
        if schema.eligible:
            values = [case([(m, it)], self.number(BARRED)) for m, it in zip(cycle(may), values)]
        followed = self._chances(export.followed, table) if export.followed else None
        named = map(self.let, values)
        each = [
            self._of_rule(rule, list(islice(named, len(may))), followed, bool(schema.eligible))
            for rule in rules_in(export.rule)
        ]
        if not isinstance(export.rule, Mixture):
            return each[0]
        mixing = 0.0, tuple(enumerate(export.rule.chances))
        return [self.let(self._sum(mixing, own)) for own in zip(*each, strict=True)]

    def _of_tree(
        self, tree: TreeNode, schema: Schema, cells: list[Cell], may: list[str]
    ) -> list[str]:
        def chance(code: int) -> str:
            return self.let(self._branches(tree, schema, cells, lambda it: self.number(it[code])))

        own = list(map(chance, range(schema.n_actions)))
        if not tree.fallback:
            return own
        first = self.let(case([(may[code], str(code)) for code in tree.fallback], "NULL"))
        freed = self.let(chain("+", [case([(m, "0")], it) for m, it in zip(may, own, strict=True)]))
        return [
            self.let(
                f"{case([(may[code], it)], '0')} + {case([(f'{first} = {code}', freed)], '0')}"
            )
            for code, it in enumerate(own)
        ]

    def _of_rule(
        self, rule: DecisionRule, values: list[str], followed: list[str] | None, barring: bool
    ) -> list[str]:
        """As `rule_choices`."""
        offsets = map(self.number, np.maximum(rule.offsets, BARRED))
        scores = [self.let(f"{it} + {own}") for it, own in zip(values, offsets, strict=True)]
        if barring:
            stranded = chain("AND", [f"{it} < {self.number(BARRED / 2)}" for it in scores])
            pairs = zip(values, scores, strict=True)
            scores = [self.let(case([(stranded, value)], score)) for value, score in pairs]
        if followed is None or rule.stay is None:
            return self._shares(scores, rule.width)
        staying = chain(
            "+",
            [self.dialect.times(one, other) for one, other in zip(followed, scores, strict=True)],
        )
        scores.append(self.let(f"{staying} + {self.number(min(rule.stay, FOR_EVER))}"))
        *shares, stays = self._shares(scores, rule.width)
        return [
            self.let(f"{own} + {stays} * {it}") for own, it in zip(shares, followed, strict=True)
        ]

    def _shares(self, scores: list[str], width: float) -> list[str]:
        """As `option_shares`, which would sort."""
        if not width:
            best = self.let(_at_highest(scores, list(map(str, range(len(scores))))))
            return [self.let(case([(f"{best} = {at}", "1")], "0")) for at in range(len(scores))]
        top = self.let(_at_highest(scores, scores))
        behind = [self.let(f"({it} - {top}) / {self.number(width)}") for it in scores]

        def over_higher(own: str, terms: Sequence[str]) -> str:
            pairs = zip(behind, terms, strict=True)
            return chain("+", [case([(f"{it} >= {own}", term)], "0") for it, term in pairs])

        ones = ["1"] * len(behind)
        levels = [
            self.let(f"({over_higher(it, behind)} - 1e0) / ({over_higher(it, ones)})")
            for it in behind
        ]
        level = self.let(_at_highest(levels, levels))
        return [self.let(case([(f"{it} > {level}", f"{it} - {level}")], "0")) for it in behind]

    def _drawn(self, chances: list[str], labels: list[str], lot: str | None) -> str:
        given = [pair for pair in zip(chances, labels, strict=True) if pair[0] != self.number(0)]
        if lot is None or len(given) == 1:
            return case([(f"{it} > 0.5", label) for it, label in given[:-1]], given[-1][1])
        ends = [chain("+", [it for it, _ in given[: at + 1]]) for at in range(len(given))]
        pairs = zip(ends, given, strict=True)
        return case([(f"{lot} * ({ends[-1]}) < {end}", label) for end, (_, label) in pairs], "NULL")

    def _branches(
        self, tree: TreeNode, schema: Schema, cells: list[Cell], leaf: Callable[[Floats], str]
    ) -> str:
        """The first leaf counts at which no answer on the way is no."""

        def leaves(node: TreeNode, asked: list[str]) -> list[tuple[str, str]]:
            if node.chances is not None or node.yes is None or node.no is None:
                return [(chain("AND", asked), leaf(node.chances))]  # type: ignore[arg-type]
            variable, cell = schema.variables[node.variable], cells[node.variable]
            if variable.discrete:
                question = _has_level(variable, cell, node.levels)
            else:
                gap = [cell.has([None])] * bool(variable.location <= node.threshold)
                question = either([f"{cell.number} <= {self.number(node.threshold)}", *gap])
            return leaves(node.yes, [*asked, question]) + leaves(node.no, asked)

        *pairs, (_, otherwise) = leaves(tree, [])
        return case(pairs, otherwise)

    def _terms(self, variable: Variable, cell: Cell) -> list[Term]:
        """As `new_features`. All of a category's features are one look-up of its level."""
        number = self.number
        if variable.gaps_of is None and variable.width == 1 and is_numeric(variable.levels):
            coded = f"({cell.number} - {number(variable.location)}) / {number(variable.scale)}"
            usual = variable.feature_means[0] if variable.discrete else 0
            return [self.let(f"COALESCE({coded}, {number(usual)})")]
        tests = [(_has_level(variable, cell, [at]), str(at)) for at in range(variable.width + 1)]
        level = self.let(case(tests, "-1"))
        return [Indicator(level, at + 1, mean) for at, mean in enumerate(variable.feature_means)]

    def _sum(self, form: Form, quantities: Sequence[Term]) -> str:
        number, terms = self.number, [self.number(form[0])]
        by_level = defaultdict[str, dict[Indicator, float]](dict)
        for at, factor in form[1]:
            if isinstance(own := quantities[at], Indicator):
                by_level[own.level][own] = factor
            else:
                terms.append(f"{number(factor)} * {own}")
        for level, factors in by_level.items():
            whens = " ".join(f"WHEN {it.code} THEN {number(own)}" for it, own in factors.items())
            unseen = number(sum(it.mean * own for it, own in factors.items()))
            terms.append(f"CASE {level} {whens} WHEN -1 THEN {unseen} ELSE 0 END")
        return chain("+", terms)

    def _operation(self, operation: str, first: str, second: str = "") -> str:
        most, zero, one = map(self.number, (LARGEST_EXPONENT, 0, 1))
        # An underflow is an error in some engines.
        ends = [(f"{first} < -{most}", zero), (f"{first} < {most}", f"EXP({first})")]
        small = f"{first} < 1e-5", f"{first} * (1 - {first} / 2)"
        return {
            "exp": case(ends, f"EXP({most})"),
            "log1p": case([small], f"LN(1 + {first})"),
            "times": self.dialect.times(first, second),
            "positive": case([(f"{first} > 0", one)], zero),
        }[operation]


def _has_level(variable: Variable, cell: Cell, codes: Sequence[int]) -> str:
    labels = [variable.levels[code] for code in codes]
    if variable.gaps_of is not None:
        return either([f"{cell.number} IS {'NULL' if it else 'NOT NULL'}" for it in labels])
    # Where the column is text, the fit may have met the gaps' level as a label.
    is_text = any(isinstance(it, str) for it in _labels(variable))
    known = [it for it in labels if is_text or it != MISSING]
    return cell.has([*known, *[None] * (MISSING in labels)])


def _labels(variable: Variable) -> tuple[Any, ...]:
    """Those that its column held."""
    levels = variable.levels if variable.gaps_of is None else ()
    return tuple(it for it in levels if it != MISSING) or levels


def _at_highest(scores: list[str], results: list[str]) -> str:
    """The first of any that tie."""
    ahead = (
        chain("AND", [f"{own} >= {it}" for it in scores[at + 1 :]])
        for at, own in enumerate(scores[:-1])
    )
    return case(list(zip(ahead, results, strict=False)), results[-1])
