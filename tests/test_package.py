"""Rules that hold for the package as a whole."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xstpca
from xstpca.models.fitting import COMMON_OPTIONS
from xstpca.models.methods import METHODS, option_names

PACKAGE = Path(xstpca.__file__).parent
# A layer may import itself and those before it.
LAYERS = ["_stored", "_machine", "_compiled", "_runtime", "layout", "spatial", "basis", "solvers"]
LAYERS += ["blocks", "validation", "io", "models", "plot", "datasets", "accessor", "cli"]
# The parts of `layout` that are plain arrays, and so open to the numerical layers.
PLAIN = {"xstpca.layout.axes"}


def imports(path, top_level_only=False):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in tree.body if top_level_only else ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert files
    for path in files:
        for name in imports(path, top_level_only=True):
            parts = name.split(".")
            assert parts[0] != "xstpca" or len(parts) == 1 or parts[1] in allowed, (path, name)


@pytest.mark.parametrize("layer", ["basis", "solvers", "spatial"])
def test_numerical_layers_know_neither_xarray_nor_dask(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        for name in imports(path, top_level_only=True):
            assert name.split(".")[0] not in ("xarray", "dask"), (path, name)
            assert not name.startswith("xstpca.layout") or name in PLAIN, (path, name)


def test_models_build_no_dask_graphs():
    for path in (PACKAGE / "models").rglob("*.py"):
        assert not [name for name in imports(path) if name.split(".")[0] == "dask"], path


def test_importing_is_light_and_changes_no_setting():
    probe = """
import os, sys, warnings, numpy, xarray
def state():
    return dict(xarray.get_options()), numpy.geterr(), list(warnings.filters), dict(os.environ)
before, loaded = state(), set(sys.modules)
import xstpca
assert state() == before
assert set(sys.modules) - loaded == {"xstpca", "xstpca.accessor"}, set(sys.modules) - loaded
"""
    subprocess.run([sys.executable, "-c", probe], check=True)


@pytest.mark.parametrize("method", METHODS)
def test_help_tells_every_option(method):
    text = xr.DataArray([0]).stpca.fit.__doc__
    assert [
        name for name in (method, *COMMON_OPTIONS, *option_names(method)) if name not in text
    ] == []
