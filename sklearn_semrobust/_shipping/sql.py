"""An exported policy as one SQL expression, in what SQLite and DuckDB have in common."""

import re
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from itertools import cycle, groupby, islice

import numpy as np

from .._inputs.columns import MISSING, is_numeric
from .._learning.rules import rules_in
from .._state import DecisionRule, Floats, Form, Mixture, Schema, TreeNode, Variable
from .acting import Actor
from .arithmetic import LARGEST_EXPONENT

# SQL has no infinities. Staying for ever must not outweigh being barred.
BARRED, FOR_EVER = -1e100, 1e50
# Up to this length, a result that is used several times is written out each time.
LONGEST_INLINE = 20_000
# SQLite allows 2,000 columns.
MOST_NAMED = 1900
# Stands for a named result. No name or label may hold this character.
MENTION = re.compile("\0([0-9]+)\0")


def write_sql(actor: Actor, lots: Hashable | None) -> str:
    sql, export = Sql(), actor.export
    labels = [_literal(action) for action in export.schema.actions]
    lot = None if lots is None else _name(lots)
    if export.tree is not None and not export.tree.fallback:
        result = _branches(
            export.tree, export.schema, lambda it: _drawn(list(map(_number, it)), labels, lot)
        )
    else:
        result = _drawn(sql.chances(actor), labels, lot)
    needed = [*export.schema.cost_columns, *export.schema.eligibility_columns]
    known = " AND ".join(f"{_name(export.schema.names[index])} IS NOT NULL" for index in needed)
    return sql.whole(
        f"CASE WHEN {known} THEN {result} END" if known else result, [*actor.reads, lots]
    )


class Sql:
    """Names the results that are used more than once."""

    def __init__(self) -> None:
        self.named: dict[str, int] = {}

    def let(self, expression: str) -> str:
        return f"\0{self.named.setdefault(expression, len(self.named))}\0"

    def whole(self, result: str, columns: Sequence[Hashable]) -> str:
        texts, lengths, depths = [*self.named, result], list[int](), list[int]()
        for text in texts:
            mentioned = [int(number) for number in MENTION.findall(text)]
            lengths.append(len(text) + sum(lengths[number] for number in mentioned))
            depths.append(1 + max((depths[number] for number in mentioned), default=0))

        def inline(text: str) -> str:
            return MENTION.sub(lambda found: f"({inline(texts[int(found[1])])})", text)

        if lengths[-1] <= LONGEST_INLINE or not self.named:
            return inline(result)
        if len(self.named) > MOST_NAMED:
            raise ValueError(
                f"This policy takes {len(self.named):,} steps, and the limit in SQL is "
                f"{MOST_NAMED:,}. Learn a tree with max_depth, or ship its JSON."
            )
        prefix = "step_"
        while any(str(name).casefold().startswith(prefix) for name in columns):
            prefix += "_"
        *texts, result = (MENTION.sub(rf"{prefix}\1", text) for text in texts)
        stages: list[str] = []
        for depth, group in groupby(
            sorted(range(len(texts)), key=depths.__getitem__), depths.__getitem__
        ):
            own = ", ".join(f"{texts[number]} AS {prefix}{number}" for number in group)
            select = f"SELECT *, {own} FROM {prefix}table{depth - 1}" if stages else f"SELECT {own}"
            # Without an offset, SQLite would write every result out again wherever it is used.
            stages.append(f"{prefix}table{depth} AS ({select} LIMIT 1 OFFSET 0)")
        return f"(WITH {', '.join(stages)} SELECT {result} FROM {prefix}table{len(stages)})"

    def chances(self, actor: Actor) -> list[str]:
        export, schema = actor.export, actor.schema
        may = [
            "1 = 1" if it is None else f"CAST({_name(schema.names[it])} AS INTEGER) = 1"
            for it in schema.eligible or [None] * schema.n_actions
        ]
        if export.tree is not None:
            return self._of_tree(export.tree, schema, may)
        assert export.rule is not None
        quantities = [self.let(it) for variable in schema.variables for it in _features(variable)]
        for operation, forms in export.steps:
            first, *second = (self.let(_sum(form, quantities)) for form in forms)
            quantities.append(self.let(_operation(operation, first, *second)))
        values = [_sum(form, quantities) for form in export.values]
        if schema.eligible:
            values = [_case([(m, it)], _number(BARRED)) for m, it in zip(cycle(may), values)]
        followed = self.chances(actor.followed) if actor.followed else None
        named = map(self.let, values)
        each = [
            self._of_rule(rule, list(islice(named, len(may))), followed, bool(schema.eligible))
            for rule in rules_in(export.rule)
        ]
        if not isinstance(export.rule, Mixture):
            return each[0]
        mixing = 0.0, tuple(enumerate(export.rule.chances))
        return [self.let(_sum(mixing, list(own))) for own in zip(*each, strict=True)]

    def _of_tree(self, tree: TreeNode, schema: Schema, may: list[str]) -> list[str]:
        own = [
            self.let(_branches(tree, schema, lambda it, code=code: _number(it[code])))  # type: ignore[misc]
            for code in range(schema.n_actions)
        ]
        if not tree.fallback:
            return own
        first = self.let(_case([(may[code], str(code)) for code in tree.fallback], "NULL"))
        freed = self.let(" + ".join(_case([(m, "0")], it) for m, it in zip(may, own, strict=True)))
        return [
            self.let(
                f"{_case([(may[code], it)], '0')} + {_case([(f'{first} = {code}', freed)], '0')}"
            )
            for code, it in enumerate(own)
        ]

    def _of_rule(
        self, rule: DecisionRule, values: list[str], followed: list[str] | None, barring: bool
    ) -> list[str]:
        """As `rule_choices`."""
        offsets = map(_number, np.maximum(rule.offsets, BARRED))
        scores = [self.let(f"{it} + {own}") for it, own in zip(values, offsets, strict=True)]
        if barring:
            stranded = " AND ".join(f"{it} < {_number(BARRED / 2)}" for it in scores)
            pairs = zip(values, scores, strict=True)
            scores = [self.let(_case([(stranded, value)], score)) for value, score in pairs]
        if followed is None or rule.stay is None:
            return self._shares(scores, rule.width)
        staying = " + ".join(
            f"{one} * {other}" for one, other in zip(followed, scores, strict=True)
        )
        scores.append(self.let(f"{staying} + {_number(min(rule.stay, FOR_EVER))}"))
        *shares, stays = self._shares(scores, rule.width)
        return [
            self.let(f"{own} + {stays} * {it}") for own, it in zip(shares, followed, strict=True)
        ]

    def _shares(self, scores: list[str], width: float) -> list[str]:
        """As `option_shares`, which would sort."""
        if not width:
            best = self.let(_at_highest(scores, list(map(str, range(len(scores))))))
            return [self.let(_case([(f"{best} = {at}", "1")], "0")) for at in range(len(scores))]
        top = self.let(_at_highest(scores, scores))
        behind = [self.let(f"({it} - {top}) / {_number(width)}") for it in scores]

        def over_higher(own: str, terms: Sequence[str]) -> str:
            pairs = zip(behind, terms, strict=True)
            return " + ".join(_case([(f"{it} >= {own}", term)], "0") for it, term in pairs)

        ones = ["1"] * len(behind)
        levels = [
            self.let(f"({over_higher(it, behind)} - 1e0) / ({over_higher(it, ones)})")
            for it in behind
        ]
        level = self.let(_at_highest(levels, levels))
        return [self.let(_case([(f"{it} > {level}", f"{it} - {level}")], "0")) for it in behind]


def _case(pairs: Sequence[tuple[str, str]], otherwise: str) -> str:
    whens = " ".join(f"WHEN {condition} THEN {result}" for condition, result in pairs)
    return f"CASE {whens} ELSE {otherwise} END" if pairs else otherwise


def _at_highest(scores: list[str], results: list[str]) -> str:
    """The first of any that tie."""
    ahead = (
        " AND ".join(f"{own} >= {it}" for it in scores[at + 1 :])
        for at, own in enumerate(scores[:-1])
    )
    return _case(list(zip(ahead, results, strict=False)), results[-1])


def _drawn(chances: list[str], labels: list[str], lot: str | None) -> str:
    given = [(it, label) for it, label in zip(chances, labels, strict=True) if it != _number(0)]
    if lot is None or len(given) == 1:
        return _case([(f"{it} > 0.5", label) for it, label in given[:-1]], given[-1][1])
    ends = [" + ".join(it for it, _ in given[: at + 1]) for at in range(len(given))]
    pairs = zip(ends, given, strict=True)
    return _case([(f"{lot} * ({ends[-1]}) < {end}", label) for end, (_, label) in pairs], "NULL")


def _branches(node: TreeNode, schema: Schema, leaf: Callable[[Floats], str]) -> str:
    if node.chances is not None or node.yes is None or node.no is None:
        return leaf(node.chances)  # type: ignore[arg-type]
    variable = schema.variables[node.variable]
    if variable.discrete:
        question = " OR ".join(_has_level(variable, variable.levels[it]) for it in node.levels)
    else:
        question = f"{_name(variable.name)} <= {_number(node.threshold)}"
        question += f" OR {_name(variable.name)} IS NULL" * bool(
            variable.location <= node.threshold
        )
    return _case([(question, _branches(node.yes, schema, leaf))], _branches(node.no, schema, leaf))


def _has_level(variable: Variable, level: Hashable) -> str:
    name = _name(variable.column)
    if variable.gaps_of is not None or level == MISSING:
        return f"{name} IS NULL" if level else f"{name} IS NOT NULL"
    return f"{name} = {_literal(level)}"


def _features(variable: Variable) -> list[str]:
    """As `new_features`."""
    if variable.gaps_of is None and variable.width == 1 and is_numeric(variable.levels):
        number = f"CAST({_name(variable.name)} AS DOUBLE) - {_number(variable.location)}"
        usual = variable.feature_means[0] if variable.discrete else 0
        return [f"COALESCE(({number}) / {_number(variable.scale)}, {_number(usual)})"]
    tests = [_has_level(variable, level) for level in variable.levels]
    return [
        _case([(test, "1e0"), (" OR ".join(tests), "0e0")], _number(mean))
        for test, mean in zip(tests[1:], variable.feature_means, strict=True)
    ]


def _sum(form: Form, quantities: list[str]) -> str:
    return " + ".join(
        [_number(form[0]), *(f"{_number(it)} * {quantities[at]}" for at, it in form[1])]
    )


def _operation(operation: str, first: str, second: str = "") -> str:
    most = _number(LARGEST_EXPONENT)
    return {
        "exp": f"EXP({_case([(f'{first} < {most}', first)], most)})",
        "log1p": _case([(f"{first} < 1e-5", f"{first} * (1 - {first} / 2)")], f"LN(1 + {first})"),
        "times": f"{first} * {second}",
        "positive": _case([(f"{first} > 0", "1e0")], "0e0"),
    }[operation]


def _number(value: float) -> str:
    """With an exponent, since DuckDB would else take it for a decimal of few digits."""
    text = repr(float(value) + 0.0)
    return text if "e" in text else f"{text}e0"


def _name(name: Hashable) -> str:
    return _quoted(str(name), '"')


def _literal(label: Hashable) -> str:
    if isinstance(label, bool):
        return str(label).upper()
    if isinstance(label, int | Decimal):
        return str(label)
    if isinstance(label, float):
        return _number(label)
    return _quoted(str(label), "'")


def _quoted(text: str, quote: str) -> str:
    if "\0" in text:
        raise ValueError(
            f"SQL cannot hold the null character in {text!r}. Rename it before the fit."
        )
    return quote + text.replace(quote, 2 * quote) + quote
