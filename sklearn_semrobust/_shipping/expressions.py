"""Building one SQL expression that no engine finds too long or too deep."""

import re
from collections.abc import Hashable, Sequence
from itertools import accumulate, groupby

from .dialects import Dialect

# Within these, a result that is used several times is written out each time. SQLite's parser has
# 100 places, and a bracket or a CASE takes up to six.
LONGEST_INLINE, DEEPEST_INLINE = 20_000, 14
# Engines parse a chain of terms as a tree of that depth.
LONGEST_CHAIN = 30
# Stands for a named result. No name or label may hold this character.
MENTION = re.compile("\0([0-9]+)\0")
TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[()]|\bCASE\b|\bEND\b""")
NESTING = {"(": 1, "CASE": 1, ")": -1, "END": -1}


class Results:
    """Names the numbers that are used more than once."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self.named = dialect, dict[str, int]()

    def let(self, expression: str) -> str:
        return f"\0{self.named.setdefault(expression, len(self.named))}\0"

    def whole(self, result: str, columns: Sequence[Hashable]) -> str:
        texts, lengths, depths = [*self.named, result], list[int](), list[int]()
        mentions = [[int(number) for number in MENTION.findall(text)] for text in texts]
        for text, mentioned in zip(texts, mentions, strict=True):
            lengths.append(len(text) + sum(lengths[number] for number in mentioned))
            depths.append(1 + max((depths[number] for number in mentioned), default=0))

        def inline(text: str) -> str:
            return MENTION.sub(lambda found: f"({inline(texts[int(found[1])])})", text)

        is_short = lengths[-1] <= LONGEST_INLINE
        if not mentions[-1] or (is_short and _nesting(inline(result)) <= DEEPEST_INLINE):
            return inline(result)
        used = set(mentions[-1])
        for number in reversed(range(len(self.named))):
            used.update(mentions[number] * (number in used))
        self._check_size(len(used), depths[-1] - 1)
        prefix = "step_"
        while any(str(name).casefold().startswith(prefix) for name in columns):
            prefix += "_"
        order = sorted(used, key=lambda it: (depths[it], it))
        names = {number: self.dialect.mention(prefix, at) for at, number in enumerate(order)}
        *texts, result = (MENTION.sub(lambda it: names.get(int(it[1]), ""), text) for text in texts)
        groups = groupby(order, depths.__getitem__)
        stages = [{names[number]: texts[number] for number in own} for _, own in groups]
        return self.dialect.staged(prefix, stages, result)

    def _check_size(self, n_results: int, n_stages: int) -> None:
        most = self.dialect.most_results, self.dialect.most_stages
        if n_results > most[0] or n_stages > most[1]:
            raise ValueError(
                f"This policy takes {n_results:,} steps, {n_stages} of them in a row, and the "
                f"limits in SQL are {most[0]:,} and {most[1]}. Learn a tree with max_depth, or "
                "ship its JSON."
            )


def case(pairs: Sequence[tuple[str, str]], otherwise: str) -> str:
    whens = " ".join(f"WHEN {condition} THEN {result}" for condition, result in pairs)
    return f"CASE {whens} ELSE {otherwise} END" if pairs else otherwise


def chain(operator: str, terms: Sequence[str]) -> str:
    while len(terms) > LONGEST_CHAIN:
        starts = range(0, len(terms), LONGEST_CHAIN)
        terms = [f"({chain(operator, terms[at : at + LONGEST_CHAIN])})" for at in starts]
    return f" {operator} ".join(terms)


def _nesting(text: str) -> int:
    return max(accumulate((NESTING.get(it, 0) for it in TOKEN.findall(text)), initial=0))
