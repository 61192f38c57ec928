"""Who may import whom. Imports inside functions and for type checkers count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import xstpca
from xstpca.methods.registry import METHODS

PACKAGE = Path(xstpca.__file__).parent
# A layer may import itself and those before it.
LAYERS = ["_version", "_stored", "_machine", "_scratch", "_runtime", "_compiled"]
LAYERS += ["geometry", "layout", "basis", "blocks", "validation", "fields", "uncertainty", "io"]
LAYERS += [
    "methods",
    "plot",
    "model",
    "datasets",
    "_options",
    "accessor",
    "__init__",
    "cli",
    "__main__",
]
METHOD_FOLDERS = sorted({method.folder for method in METHODS.values()})
NUMERICS = ["geometry.", "basis.", "fields.", "uncertainty.", "methods.completion."]
NUMERICS += [f"validation.{name}" for name in ("search", "calibration", "error_features")]
NUMERICS += [f"methods.fpca.{name}" for name in ("sums", "solver", "roughness", "scores")]
NUMERICS += [f"methods.fts.{name}" for name in ("sums", "solver")]
NUMERICS += [f"methods.species.{name}" for name in ("sums", "smc", "predpca", "proprpca_")]
NUMERICS += [f"methods.lowrank.{name}" for name in ("dineof", "ppca", "ippca", "pca")]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(path):
    """Modules of the package by their name within it, and other packages by theirs."""
    for name in imported_names(path):
        package, _, rest = name.partition(".")
        if package != "xstpca":
            yield f"<{package}>"
        else:
            parent = rest.rpartition(".")[0]
            yield next(module for module in (rest, parent, "__init__") if module in MODULES)


GRAPH = {name: set(imports(path)) for name, path in MODULES.items()}


def reached_from(module):
    reached, waiting = set(), [module]
    while waiting:
        new = GRAPH.get(waiting.pop(), set()) - reached
        reached |= new
        waiting += new
    return reached


def test_no_module_imports_itself_in_a_circle():
    assert set(TopologicalSorter(GRAPH).static_order()) >= set(MODULES)


def test_imports_run_down_the_layers():
    def height(module):
        return LAYERS.index(module.split(".")[0])

    upwards = [
        (module, imported)
        for module in MODULES
        for imported in GRAPH[module] & set(MODULES)
        if height(imported) > height(module)
    ]
    assert upwards == []


@pytest.mark.parametrize("folder", METHOD_FOLDERS)
def test_no_method_imports_another(folder):
    others = [module for module in MODULES if module.startswith("methods.")]
    others = [module for module in others if module.split(".")[1] != folder]
    assert [m for m in others if any(i.startswith(f"methods.{folder}") for i in GRAPH[m])] == []


@pytest.mark.parametrize("prefix", NUMERICS)
def test_numerics_reach_neither_xarray_nor_dask(prefix):
    modules = [module for module in MODULES if module.startswith(prefix)]
    assert modules
    assert [m for m in modules if reached_from(m) & {"<xarray>", "<dask>", "<distributed>"}] == []


def test_only_blocks_build_dask_graphs_for_methods_and_models():
    modules = [module for module in MODULES if module.startswith(("methods.", "model."))]
    assert [module for module in modules if "<dask>" in GRAPH[module]] == []


def test_nothing_outside_the_model_classes_reads_their_private_attributes():
    private = {"_state", "_models", "_layout", "_reading", "_content", "_unmodelled"}
    readers = {
        name
        for name, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in private
    }
    assert readers == {"model.model", "model.single", "model.levels"}
