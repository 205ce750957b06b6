"""Reading the nodes and edges of DOT text.

pydot takes seconds on long text, recurses without limit, and only prints where the text is wrong.
"""

import re
from collections.abc import Iterator
from typing import NoReturn

MOST_NODES, MOST_EDGES, MOST_DEPTH = 5_000, 200_000, 50
ONE_WAY = "Write each edge as 'cause -> effect'; hidden common causes cannot be modelled."
UNDIRECTED = (
    "The graph is undirected. Use a networkx.DiGraph, 'digraph' in DOT or 'directed 1' in GML, "
    "with edges from cause to effect."
)
QUOTED = r'"(?:[^"\\]++|\\.)*+"'
COMMENT = r"/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*"
TOKEN = re.compile(
    rf"(?P<blank>\s+|{COMMENT})|(?P<name>{QUOTED}|-?[\w.\x80-\U0010ffff]+)|<->|->|--|<-|.",
    re.DOTALL,
)
ANGLE = re.compile("[<>]")
Token = tuple[str, bool, int]


def check_size(n_nodes: int, n_edges: int, where: str = "") -> None:
    if n_nodes > MOST_NODES or n_edges > MOST_EDGES:
        raise ValueError(
            f"The graph has more than {MOST_NODES:,} nodes or {MOST_EDGES:,} edges{where}, which "
            "is the limit. Keep only the outcome, the action and their causes."
        )


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


class Dot:
    """The graph that begins at `start`. Its `nodes` and `edges` are in the order of the text."""

    def __init__(self, text: str, start: int) -> None:
        self.text, self.tokens = text, self._tokens(start)
        self.nodes, self.edges = dict[str, None](), dict[tuple[str, str], None]()
        self.n_statements = 0
        self.token, self.is_name, self.position = next(self.tokens)
        self._accept("strict")
        if self._accept("graph"):
            raise ValueError(f"{UNDIRECTED} See line {line_of(text, start)}.")
        self._expect("digraph")
        self._block(1)
        while self.token:  # a fence or a caption may follow
            if self.token in ("->", "{", "}"):
                self._fail(f"{self.token!r} comes after the graph's last '}}'. Write one graph")
            self._take()

    def _tokens(self, position: int) -> Iterator[Token]:
        while found := TOKEN.match(self.text, position):
            start, position = found.span()
            if found[0] == "<":  # an HTML label runs to the bracket that matches
                depth = 0
                for bracket in ANGLE.finditer(self.text, start):
                    depth, position = depth + (1 if bracket[0] == "<" else -1), bracket.end()
                    if not depth:
                        break
                yield self.text[start:position], not depth, start
            elif found[0] == '"':
                position = len(self.text)
                yield '" that is never closed', False, start
            elif not found["blank"]:
                yield found[0], bool(found["name"]), start
        while True:
            yield "", False, len(self.text)

    def _take(self) -> str:
        taken, (self.token, self.is_name, self.position) = self.token, next(self.tokens)
        return taken

    def _accept(self, *words: str) -> bool:
        return self.token.casefold() in words and bool(self._take())

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            self._unexpected(repr(word))

    def _unexpected(self, wanted: str) -> NoReturn:
        self._fail(f"it needs {wanted}, but has {repr(self.token[:40]) if self.token else 'ended'}")

    def _fail(self, problem: str) -> NoReturn:
        raise ValueError(f"The graph is not valid DOT{self._where}: {problem}.")

    @property
    def _where(self) -> str:
        return f" at line {line_of(self.text, self.position)}"

    def _name(self) -> str:
        if not self.is_name:
            self._unexpected("a name")
        if not (name := self._take()).startswith('"'):
            return name
        parts = [name]
        while self._accept("+"):
            parts.append(self._take() if self.token.startswith('"') else self._unexpected("quotes"))
        return "".join(it[1:-1] for it in parts).replace('\\"', '"').replace("\\\n", "")

    def _block(self, depth: int) -> list[str]:
        if depth > MOST_DEPTH:
            self._fail(f"its blocks are nested over {MOST_DEPTH} deep, which is the limit")
        if self.is_name:
            self._name()
        self._expect("{")
        members: dict[str, None] = {}
        while not self._accept("}"):
            if self._accept("edge"):
                self._attributes("its edges")
            elif self._accept("node", "graph"):
                self._attributes(None)
            elif not self._accept(";", ","):
                members |= dict.fromkeys(self._statement(depth))
        return list(members)

    def _statement(self, depth: int) -> list[str]:
        ends = [self._end(depth)]
        while self._accept("->"):
            ends.append(self._end(depth))
            self.n_statements += len(ends[-2]) * len(ends[-1])
            self._check_size()
            self.edges |= {(cause, effect): None for cause in ends[-2] for effect in ends[-1]}
        if kind := {"--": "an undirected", "<->": "a two-way", "<-": "a reversed"}.get(self.token):
            raise ValueError(f"The graph has {kind} edge, {self.token!r},{self._where}. {ONE_WAY}")
        self._attributes(" -> ".join(", ".join(it[:3]) for it in ends[:3]) if ends[1:] else None)
        return [name for end in ends for name in end]

    def _end(self, depth: int) -> list[str]:
        if self._accept("subgraph") or self.token == "{":
            return self._block(depth + 1)
        name = self._name()
        if self._accept("="):  # an attribute of the graph
            self._name()
            return []
        while self._accept(":"):  # a port
            self._name()
        self.nodes[name] = None
        self._check_size()
        return [name]

    def _attributes(self, edges: str | None) -> None:
        while self._accept("["):
            while not self._accept("]"):
                key, value = self._name(), self._name() if self._accept("=") else ""
                # `dir` makes the drawing say something other than the arrow in the text.
                if edges and key == "dir" and value != "forward":
                    raise ValueError(
                        f"The graph draws {edges} with dir={value[:20]}{self._where}. {ONE_WAY}"
                    )
                self._accept(",", ";")

    def _check_size(self) -> None:
        if len(self.nodes) > MOST_NODES or self.n_statements > MOST_EDGES:
            check_size(len(self.nodes), self.n_statements, self._where)
