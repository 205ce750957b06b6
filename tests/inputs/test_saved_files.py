"""Graphs and known bounds as people save them."""

import unicodedata

import networkx as nx
import pandas as pd
import polars as pl
import pytest
from clean_logs import EDGES, bounds, clean

X, y = clean()
X = X.rename(columns={"age": "âge"}).replace({"b": "bêta"})
GRAPH = [("âge" if cause == "age" else cause, to) for cause, to in EDGES]
DOT = 'digraph "a trial" {\n' + "".join(f'  "{a}" -> {b};\n' for a, b in GRAPH) + "}\n"
GML = "\n".join(nx.generate_gml(nx.DiGraph(GRAPH))).replace("&#226;", "â")
CSV = "variable,action,term,lower,upper\ndose,bêta,âge,-0.25,1.5\nâge,,intercept,48.5,52\n"
ROWS = [
    {"variable": "dose", "action": "bêta", "term": "âge", "lower": -0.25, "upper": 1.5},
    {"variable": "âge", "action": None, "term": "intercept", "lower": 48.5, "upper": 52.0},
]
SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "title": lambda text: f"Trial of 2024, draft\n{text}".encode(),
    "split accents": lambda text: unicodedata.normalize("NFD", text).encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "saved").write_bytes(content)
        return path

    return save


def edges_of(graph):
    return set(bounds(graph).fit(X, y).graph_.edges)


def assert_same_knowledge(table):
    found, expected = (bounds(GRAPH, known_bounds=t).fit(X, y).bounds_ for t in (table, ROWS))
    pd.testing.assert_frame_equal(found, expected)
    assert found["upper"].round(9).isin([1.5, 52]).sum() == 2


@pytest.mark.parametrize("form", SAVED)
def test_encodings_and_layouts(saved, form):
    assert edges_of(saved(SAVED[form](DOT))) == set(GRAPH)
    assert edges_of(str(saved(SAVED[form](GML)))) == set(GRAPH)
    assert_same_knowledge(saved(SAVED[form](CSV)))


@pytest.mark.parametrize(
    "encode",
    [lambda text: text.encode("cp1252"), lambda text: b"# \x96 draft\n" + text.encode()],
    ids=["code page", "UTF-8 with a stray byte"],
)
def test_a_guessed_code_page_is_announced(saved, encode):
    for text in (DOT, GML):
        with pytest.warns(UserWarning, match="read as Windows-1252"):
            assert edges_of(saved(encode(text))) == set(GRAPH)
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert_same_knowledge(saved(encode(CSV)))


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";").replace(".", ",") + ";;;;\n",
        CSV.replace(",", "\t"),
        CSV.replace("variable,action", " Variable ,ACTION"),
        CSV.replace("action", "actions"),
    ],
    ids=["decimal commas", "tabs", "letter case", "plural"],
)
def test_dialects_of_csv(saved, text):
    assert_same_knowledge(saved(text.encode()))


def test_known_bounds_in_polars():
    assert_same_knowledge(pl.DataFrame(ROWS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("1.5", '"1,500"'), "row 2 has '1,500'.*decimals or thousands"),
        (CSV.replace("1.5", "#DIV/0!"), "row 2 has '#DIV/0!' in column 'upper'"),
        (CSV.replace("1.5", "1,5"), "Line 2 .* 6 fields, but the header has 5"),
        (CSV.replace("48.5", ""), "Row 3 .*finite number"),
        (CSV.replace("bêta", "beta"), "Row 2 .*Did you mean 'bêta'"),
        ("variable,term,lower,upper,center,centre\nâge,intercept,0,1,,", "several.*'center'"),
        ("", "lacks the columns 'variable'"),
    ],
)
def test_a_bad_csv_names_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=message):
        bounds(GRAPH, known_bounds=saved(text.encode())).fit(X, y)


def test_a_csv_without_rows_is_announced(saved):
    with pytest.warns(UserWarning, match="a header but no rows"):
        bounds(GRAPH, known_bounds=saved(CSV.splitlines()[0].encode())).fit(X, y)


@pytest.mark.parametrize(
    "text",
    [
        "digraph { {âge smoker stage} -> y; subgraph cluster { âge -> dose -> y } arm -> {dose y}}",
        "// was: digraph { arm -- y }\n" + DOT.replace(";", ' [label="--", color="#fff"];'),
        f"```dot\n{DOT}```\n",
        'Creator "digraph {x}"\n' + GML,
    ],
    ids=["subgraphs", "comments and styles", "fenced", "GML with a preamble"],
)
def test_graphs_as_text(text):
    assert edges_of(text) == set(GRAPH)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("graph {arm -- y}", "undirected. Use"),
        (GML.replace("directed 1", ""), "undirected. Use"),
        ("digraph {arm -> y; dose -- y}", "an undirected edge"),
        ("digraph {arm -> y; dose -> y [dir=both]}", "dose -> y with dir=both"),
        ("digraph {edge [dir=back]; arm -> y}", "its edges with dir=back"),
        ("digraph {arm -> y} dose -> y", "not valid DOT"),
        ("digraph {arm -> }", "not valid DOT"),
        (GML[:-1], "not valid GML"),
        ("dag {arm -> y}", "neither DOT"),
    ],
)
def test_a_bad_graph_text_names_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        edges_of(text)


def test_a_missing_graph_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"trial\.dot.* is not a file"):
        edges_of(str(tmp_path / "trial.dot"))


def test_graphs_of_dowhy_models():
    dowhy, gcm = pytest.importorskip("dowhy"), pytest.importorskip("dowhy.gcm")
    data = X.drop(columns="site").assign(y=y)
    assert edges_of(dowhy.CausalModel(data, "arm", "y", graph=nx.DiGraph(GRAPH))) == set(GRAPH)
    assert edges_of(gcm.StructuralCausalModel(nx.DiGraph(GRAPH))) == set(GRAPH)


@pytest.mark.parametrize("spelling", ["Intercept", "INTERCEPT "])
def test_our_own_terms_may_have_any_letter_case(saved, spelling):
    texts = CSV, CSV.replace("intercept", spelling)
    tables = [bounds(GRAPH, known_bounds=saved(it.encode())).fit(X, y).bounds_ for it in texts]
    pd.testing.assert_frame_equal(*tables)


def test_a_frame_without_rows_is_announced():
    with pytest.warns(UserWarning, match="a header but no rows"):
        bounds(GRAPH, known_bounds=pd.DataFrame(ROWS).head(0)).fit(X, y)
