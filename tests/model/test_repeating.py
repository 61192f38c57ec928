"""`fit(**model.params)` repeats any fit, without a search."""

import json

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cases import CASES, case
from tests.cubes import QUICK, as_stations, cloudy_cube
from xstpca.methods.local import grid_validator

CLOUDY = cloudy_cube()[0]


def assert_repeats(ds, var, model, monkeypatch):
    monkeypatch.setattr(grid_validator, "descend", None)
    again = ds.stpca.fit(var, **model.params)
    assert again.params == model.params
    xr.testing.assert_allclose(again.fill(), model.fill(ds), rtol=0, atol=5e-3)
    xr.testing.assert_allclose(again.components(), model.components(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_every_method(name, monkeypatch):
    ds, var, options = case(name)
    assert_repeats(ds, var, ds.stpca.fit(var, **options), monkeypatch)


def test_a_rotated_and_saved_model_with_arrays_for_options(tmp_path, monkeypatch):
    ds = CLOUDY.to_dataset()
    height = (ds.lat * ds.lon).rename("height")
    model = ds.stpca.fit("v", mask=ds.lat > 50, weights=ds.lon, covariates=height, n_modes=2)
    model.rotate().save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    assert json.loads(json.dumps(loaded.params))["mask"] == "DataArray"
    assert_repeats(ds, "v", loaded, monkeypatch)


@pytest.mark.parametrize("method", ["fpca", "dineof"])
def test_several_variables(method, monkeypatch):
    ds = xr.Dataset({"a": CLOUDY, "b": cloudy_cube(seed=1)[0] + cloudy_cube()[1]})
    assert_repeats(ds, ["a", "b"], ds.stpca.fit(["a", "b"], method=method), monkeypatch)


def test_species_with_ranks_of_their_own(monkeypatch):
    ds, var, _ = case("fts")
    noise = np.random.default_rng(0).normal(size=ds.sizes["station"])
    ds["flat"] = xr.DataArray(noise, dims="station") + 1e-3 * ds[var]
    model = ds.stpca.fit([var, "flat"], method="fts", local=False)
    assert len(set(model.params["species_modes"])) == 2
    assert_repeats(ds, [var, "flat"], model, monkeypatch)


def test_levels_that_differ_in_settings_and_method(monkeypatch):
    top = as_stations(xr.Dataset({"a": CLOUDY, "b": cloudy_cube(seed=1)[0]}))
    ds = xr.concat([top, top.assign(b=top.b.where(False))], "depth")
    model = ds.stpca.fit(["a", "b"], mask=ds.lat > 50, local=False)
    assert len(set(model.params["method"])) == 2
    assert_repeats(ds, ["a", "b"], model, monkeypatch)


def test_a_single_map(monkeypatch):
    ds = CLOUDY[0].drop_vars("time").to_dataset()
    assert_repeats(ds, "v", ds.stpca.fit("v"), monkeypatch)


def test_settings_of_another_fit_are_refused():
    with pytest.raises(ValueError, match="local_field must be"):
        CLOUDY.stpca.fit(local_field={"reach": 3})
    with pytest.raises(ValueError, match="at least 1"):
        CLOUDY.stpca.fit(**QUICK | {"n_modes": 0})
