"""Rules that hold for the package as a whole."""

import dataclasses
import inspect
import subprocess
import sys

import jedi
import pytest
import xarray as xr

from tests.cases import case
from xstpca._options import MethodOptions, Options
from xstpca.methods.fit_data import Settings
from xstpca.methods.registry import METHODS, option_names
from xstpca.model.request import COMMON_OPTIONS, ReadingOptions


def test_importing_is_light_and_changes_no_setting():
    probe = """
import os, sys, warnings, numpy, xarray
def state():
    return dict(xarray.get_options()), numpy.geterr(), list(warnings.filters), dict(os.environ)
before, loaded = state(), set(sys.modules)
import xstpca
assert state() == before
added = set(sys.modules) - loaded
assert added == {"xstpca", "xstpca._version", "xstpca.accessor"}, added
"""
    subprocess.run([sys.executable, "-c", probe], check=True)


@pytest.mark.parametrize("method", METHODS)
def test_help_tells_every_option(method):
    text = xr.DataArray([0]).stpca.fit.__doc__
    assert [
        name for name in (method, *COMMON_OPTIONS, *option_names(method)) if name not in text
    ] == []


@pytest.mark.parametrize("data", [xr.Dataset(), xr.DataArray([0])], ids=["dataset", "array"])
def test_signatures_and_types_list_the_options_that_there_are(data):
    parameters = inspect.signature(data.stpca.fit).parameters.values()
    spelled = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    defaults = dataclasses.asdict(Settings()) | dataclasses.asdict(ReadingOptions())
    assert spelled == defaults | {"method": "auto"}
    of_methods = {name for method in METHODS for name in option_names(method)}
    assert MethodOptions.__optional_keys__ == of_methods
    assert Options.__optional_keys__ == of_methods | set(COMMON_OPTIONS)


@pytest.mark.parametrize("call", ["model.fill()", "model.predict(ds, return_std=True)[1]"])
def test_a_notebook_completes_the_results_of_a_live_model(call):
    ds, var, options = case("ippca")
    namespace = {"ds": ds, "model": ds.stpca.fit(var, **options)}
    assert "isel" in [
        match.name for match in jedi.Interpreter(f"{call}.is", [namespace]).complete()
    ]
