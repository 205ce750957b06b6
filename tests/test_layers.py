"""Imports run one way through the layers that doc/contributing.md lists."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx

import sklearn_semrobust

PACKAGE = "sklearn_semrobust"
ROOT = Path(sklearn_semrobust.__file__).parent
LAYERS = [
    {"_state", "_rows", "_merging", "_global_seed"},
    {"_inputs"},
    {"_shift", "_mechanisms", "_law", "_off_policy"},
    {"_solvers", "_worst_case", "_two_stage"},
    None,  # the estimators: every other module at the top
    {"metrics", "plots", "baselines", "interop", "datasets"},
]


def read_imports():
    """(importer, module, name) for every import, those inside functions included."""
    files = {
        ".".join((PACKAGE, *path.relative_to(ROOT).with_suffix("").parts)): path
        for path in ROOT.rglob("*.py")
    }
    for importer, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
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
    listed = (index for index, layer in enumerate(LAYERS) if layer and part in layer)
    return next(listed, LAYERS.index(None))


def test_the_layers_list_every_subpackage_and_nothing_that_is_gone():
    listed = set().union(*filter(None, LAYERS))
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= listed
    assert listed <= {part for edge in PARTS for part in edge}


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
