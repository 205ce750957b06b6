"""The package has the layout that doc/contributing.md shows, and imports run one way through it."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import sklearn_semrobust

PACKAGE = "sklearn_semrobust"
ROOT = Path(sklearn_semrobust.__file__).parent
TESTS = Path(__file__).parent
ESTIMATORS = {"_selector", "_bounds", "_evaluator", "_policy"}
MOST_FILES = MOST_PRIVATE_FOLDERS = 16
NAMED_TUPLES = ("_make", "_replace")
GUIDE = (TESTS.parent / "doc" / "contributing.md").read_text(encoding="utf-8")
# The guide's map is the one that counts: each line is a layer, and begins with its members.
MAP = GUIDE.partition("## Layout")[2].split("```")[1].splitlines()[1:]
LAYERS = [{name.rstrip("/") for name in line.partition("  ")[0].split()} for line in MAP]
LAYERS = [layer for layer in LAYERS if layer] + [{"__init__"}]
FOLDERS = sorted(path.parent for path in ROOT.rglob("*/__init__.py"))
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def read_imports():
    """(importer, module, name) for every import, those inside functions included."""
    files = {
        ".".join((PACKAGE, *path.relative_to(ROOT).with_suffix("").parts)): path
        for path in ROOT.rglob("*.py")
    }
    for importer, path in files.items():
        for node in ast.walk(TREES[path]):
            if isinstance(node, ast.Import):
                yield from ((importer, alias.name, "") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                written = "." * node.level + (node.module or "")
                module = resolve_name(written, importer.rpartition(".")[0])
                for alias in node.names:
                    whole = f"{module}.{alias.name}"
                    is_module = whole in files or f"{whole}.__init__" in files
                    yield (importer, whole, "") if is_module else (importer, module, alias.name)


IMPORTS = list(read_imports())
OWN = {(importer, module) for importer, module, _ in IMPORTS if module.split(".")[0] == PACKAGE}


def part_of(module):
    """The subpackage, or the module at the top."""
    return f"{module}.__init__".split(".")[1]


PARTS = {(part_of(importer), part_of(module)) for importer, module in OWN}


def layer_of(part):
    return next(index for index, layer in enumerate(LAYERS) if part in layer)


def attributes_read(outside):
    """(path, object, attribute) in every file that is not in one of these parts."""
    for path, tree in TREES.items():
        if path.relative_to(ROOT).parts[0].removesuffix(".py") not in outside:
            nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
            yield from ((path.name, ast.unparse(node.value), node.attr) for node in nodes)


def test_the_private_folders_are_few():
    assert sum(it.name.startswith("_") for it in FOLDERS) <= MOST_PRIVATE_FOLDERS


def test_the_map_shows_every_part_and_nothing_that_is_gone():
    loose = {path.stem for path in ROOT.glob("*.py")}
    assert loose == {*ESTIMATORS, "__init__"}
    assert set().union(*LAYERS) == loose | {it.name for it in FOLDERS if it.parent == ROOT}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_is_small_says_its_job_and_has_its_tests(folder):
    assert len(list(folder.glob("*.py"))) <= MOST_FILES
    lines = ast.get_docstring(TREES[folder / "__init__.py"]).splitlines()
    assert len(lines) <= 2 or folder.name == "_model"  # which gives its equations
    assert any((TESTS / str(folder.relative_to(ROOT)).lstrip("_")).rglob("test_*.py"))


def test_the_way_of_a_fit_names_functions_that_exist():
    steps = re.findall(
        r"(\S+\.py) +(\w+)", GUIDE.partition("## The way of a fit")[2].split("```")[1]
    )
    assert len(steps) > 8
    for path, name in steps:
        assert name in {getattr(node, "name", None) for node in ast.walk(TREES[ROOT / path])}


def test_only_the_sets_ask_which_set_they_have():
    read = attributes_read(outside={"_state", "_sets", "_model"})
    assert [found for found in read if found[2] in ("hull", "ellipsoid")] == []
    kinds = [edge for edge in OWN if re.search(r"_sets\.\w+\.set$", edge[1])]
    assert {importer for importer, _ in kinds} == {f"{PACKAGE}._sets.__init__"}


def test_only_the_estimators_read_their_private_attributes():
    private = [
        (path, attribute)
        for path, owner, attribute in attributes_read(outside=ESTIMATORS)
        if re.match("_[a-z]", attribute) and owner != "self" and attribute not in NAMED_TUPLES
    ]
    assert sorted(private) == [
        ("_gcm_reading.py", "_encoders"),  # DoWhy's, as are those without a comment
        ("_gcm_reading.py", "_gmm_model"),
        ("fitted.py", "_decision"),  # the one way to a learner's fit
        ("graph.py", "_graph"),
        ("graph.py", "_graph"),
        ("objective.py", "_act"),  # of its own copy
    ]


def test_no_layer_imports_a_later_one():
    assert [edge for edge in OWN if layer_of(part_of(edge[0])) < layer_of(part_of(edge[1]))] == []


def test_neither_modules_nor_subpackages_import_each_other():
    modules = [(importer.removesuffix(".__init__"), module) for importer, module in OWN]
    for edges in modules, [(user, used) for user, used in PARTS if user != used]:
        assert next(nx.simple_cycles(nx.DiGraph(edges)), None) is None


def test_the_benchmarks_truth_owes_nothing_to_the_code_that_it_judges():
    assert {used for user, used in PARTS if user == "datasets"} == {"datasets", "_inputs"}


def test_no_private_name_is_imported():
    assert [found for found in IMPORTS if found[2].startswith("_")] == []
    foreign = {module for _, module, _ in IMPORTS if module.split(".")[0] != PACKAGE}
    assert [module for module in foreign if "._" in module] == []
