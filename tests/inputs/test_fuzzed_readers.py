"""Any text is read, or refused with a ValueError that names the place, under caps on its cost."""

import gzip
import re
import subprocess
import sys
import warnings

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_semrobust import SEMBoundEstimator
from sklearn_semrobust._inputs.graph import read_graph
from sklearn_semrobust._options.known_bounds import read_known_bounds

# The deadline only catches a reader that runs away: these take a millisecond.
MANY = settings(max_examples=15 * settings().max_examples, deadline=20_000)
PLACE = re.compile(r"[Ll]ines?\b|[Rr]ow \d|columns|cycle: |undirected|gzip|archive")
DOT = 'strict digraph "t" {\n rankdir=LR; a:n -> {b "c d"} [label=<<b>x</b>>];\n'
DOT += " subgraph s {b -> y} // e\n}"
GML = 'graph [\n directed 1\n node [ id 0 label "a" ]\n node [ id 1 label "y" ]\n'
GML += " edge [ source 0 target 1 ]\n]"
CSV = 'variable,term,action,lower,upper\ny,intercept,"new",-1.5,2\ny,age,,0.1,0.4\n'
PIECES = [
    *'{}[]<>"\\;,:=+#\n\0\t|&é',
    "->",
    "--",
    "<->",
    "/*",
    "subgraph",
    "edge",
    "node",
    "id",
    "label",
]
PIECES += [
    "graph",
    "1e999",
    "-",
    "[ ]",
    "nan",
    "&#99999999;",
    "multigraph 1",
    "key",
    '"()"',
    "9" * 5000,
]


@st.composite
def mutated(draw, text):
    words = re.findall(r"\w+|\W", text)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(words)))
        new = st.sampled_from(PIECES) | st.sampled_from(words or [""]) | st.text(max_size=2)
        words[at : at + draw(st.integers(0, 3))] = draw(st.lists(new, max_size=3))
    return "".join(words)


def read_or_refused(read, path, content, kind):
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert isinstance(read(path), kind)
    except ValueError as error:
        assert type(error) is ValueError and PLACE.search(str(error)), error


def encoded(texts):
    codes = st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252"])
    plain = st.builds(lambda text, code: text.encode(code, "replace"), texts, codes)
    cut = st.builds(lambda raw, end: gzip.compress(raw)[:end], plain, st.integers(2, 200))
    return st.one_of(plain, plain.map(bytes), cut, st.binary(max_size=30))


@pytest.mark.slow
@pytest.mark.parametrize("text", [DOT, GML], ids=["DOT", "GML"])
@MANY
@given(st.data())
def test_graph_files(tmp_path, text, data):
    read_or_refused(read_graph, tmp_path / "f", data.draw(encoded(mutated(text))), nx.DiGraph)


@pytest.mark.slow
@MANY
@given(encoded(mutated(CSV)))
def test_csv_files(tmp_path, content):
    read_or_refused(read_known_bounds, tmp_path / "f", content, list)


def test_all_of_dots_syntax_is_read():
    assert set(read_graph(DOT).edges) == {("a", "b"), ("a", "c d"), ("b", "y")}
    assert set(read_graph('digraph {"a\\"" + "b" -> -1.5->"node"}').edges) == {
        ('a"b', "-1.5"),
        ("-1.5", "node"),
    }


def test_a_two_way_edge_is_refused_as_a_hidden_cause():
    with pytest.raises(ValueError, match=r"'<->', at line 2\..*hidden common causes"):
        read_graph("digraph {\na <-> b}")


HUGE = """
import gzip, resource, sys
from pathlib import Path
from sklearn_semrobust._inputs.graph import read_graph
from sklearn_semrobust._options.known_bounds import read_known_bounds
import networkx
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
names, bomb = [f"n{i}" for i in range(20_000)], Path(sys.argv[1])
bomb.write_bytes(gzip.compress(b" " * 10**7) * 200)
some = "{" + " ".join(names[:4000]) + "}"
for read, given in [
    (read_graph, "digraph {" + "{" * 5000 + "}" * 5001),
    (read_graph, "graph [" + "a [" * 5000 + "]" * 5001),
    (read_graph, "digraph {" + " -> ".join(names) + "}"),
    (read_graph, list(zip(names, names[1:]))),
    (read_graph, f"digraph {{ {some} -> {some} }}"),
    (read_graph, "digraph {" + "/* " * 600_000),
    (read_graph, 'digraph {"' + '\\\\"' * 900_000),
    (read_graph, "digraph {" + "<" * 1_900_000),
    (read_graph, "{ graph" + " " * 1_900_000),
    (read_graph, "digraph {" + " " * 3_000_000),
    (read_graph, bomb),
    (read_known_bounds, bomb),
]:
    try:
        read(given)
    except ValueError as error:
        print(str(error)[:200])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_huge_input_is_refused_under_a_cap_on_time_and_memory(tmp_path):
    command = [sys.executable, "-c", HUGE, tmp_path / "bomb.gz"]
    refusals = subprocess.run(
        command, capture_output=True, check=True, text=True
    ).stdout.splitlines()
    assert len(refusals) == 12
    assert all(re.search("limit|line 1", refusal) for refusal in refusals)


def test_a_long_chain_within_the_limit_names_its_strays():
    chain = [(f"n{i}", f"n{i + 1}") for i in range(4000)]
    with pytest.raises(ValueError, match="not columns of X: 'n0'"):
        SEMBoundEstimator(chain).fit([[0.0], [1.0]], [0, 1])
