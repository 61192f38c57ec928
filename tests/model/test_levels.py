import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import as_stations, cloudy_cube, rmse

OPTIONS = {"method": "pca", "n_modes": 2, "local": False}


@pytest.fixture(scope="module")
def ocean():
    top = xstpca.datasets.lake(2, 12).lswt
    levels = xr.concat([top, (top - 20).where(top.lat < -5), top.where(False)], "depth")
    return levels.assign_coords(depth=[0.0, 50, 900]).transpose("time", "depth", ...)


def test_each_level_is_its_own_fit_and_an_empty_one_stays_empty(ocean):
    filled = ocean.stpca.fill(**OPTIONS)
    assert (filled.dims, filled.dtype, filled.attrs) == (ocean.dims, ocean.dtype, ocean.attrs)
    xr.testing.assert_equal(filled.sel(depth=50), ocean.sel(depth=50).stpca.fill(**OPTIONS))
    assert filled.sel(depth=900).isnull().all()
    assert ocean.stpca.gaps().domain.sum(["lat", "lon"])[2] == 0


def test_saved_levels_fill_new_data_and_lose_no_value(ocean, tmp_path):
    ocean.stpca.fit(**OPTIONS).save(tmp_path / "model.nc")
    model, new = xstpca.load(tmp_path / "model.nc"), ocean.copy()
    new[0, 2, 5, 5] = 275
    filled, std = model.fill(new, return_std=True)
    np.testing.assert_array_equal(filled.where(new.notnull()), new)
    assert std.isel(depth=2).isnull().all()
    assert model.components().sizes["depth"] == 3
    with pytest.raises(ValueError, match="no model"):
        model.sel(depth=900)


def test_rotation_and_bootstrap_go_level_by_level(ocean):
    model = ocean.stpca.fit(**OPTIONS)
    own = model.sel(depth=50)
    xr.testing.assert_equal(
        model.rotate().components().sel(depth=50, drop=True), own.rotate().components()
    )
    xr.testing.assert_equal(model.bootstrap(20).sel(depth=50, drop=True), own.bootstrap(20))


def test_a_fault_names_its_level(ocean):
    with pytest.raises(ValueError, match=r"At depth=50\.0: .*infinite"):
        ocean.where(ocean.depth != 50, np.inf).stpca.fit(**OPTIONS)
    with pytest.raises(ValueError, match="no observed value"):
        ocean.where(False).stpca.fit(**OPTIONS)


@pytest.fixture(scope="module")
def two_variables():
    """Salinity is measured at the surface alone."""
    cloudy, true = cloudy_cube()
    depth = xr.DataArray([0, 10], dims="depth", name="depth")
    temperature = xr.concat([cloudy, cloudy - 1], depth)
    salinity = (temperature / 2).where(temperature.depth == 0)
    return xr.Dataset({"s": salinity, "t": temperature}), true - 1


@pytest.mark.parametrize("along_a_dimension", [False, True])
def test_the_variables_that_a_level_has_are_filled(two_variables, along_a_dimension, tmp_path):
    ds, true = two_variables
    data = ds.to_dataarray("species").to_dataset(name="v") if along_a_dimension else ds
    var = "v" if along_a_dimension else ["s", "t"]
    options = {"n_modes": 2, "smoothing": 10.0, "period": None, "local": False}
    model = data.stpca.fit(var, **options)
    model.save(tmp_path / "model.nc")
    for filled in (model.fill(), xstpca.load(tmp_path / "model.nc").fill(data.chunk())):
        filled = filled.to_dataset("species") if along_a_dimension else filled
        assert list(filled) == ["s", "t"]
        xr.testing.assert_equal(filled.where(ds.notnull()), ds)
        assert filled.s.sel(depth=10).isnull().all()
        assert filled.t.notnull().all()
        assert rmse(filled.t.sel(depth=10), true) < 0.4
    assert model.components().species.values.tolist() == ["s", "t"]


def test_a_level_outside_the_mask_keeps_its_values(two_variables, tmp_path):
    data = as_stations(two_variables[0].t)
    mask = xr.ones_like(data.isel(time=0, drop=True)).where(data.depth == 0, 0)
    model = data.stpca.fit(mask=mask, **OPTIONS)
    model.save(tmp_path / "model.nc")
    for filled in (model.fill(), xstpca.load(tmp_path / "model.nc").fill()):
        xr.testing.assert_equal(filled.sel(depth=10), data.sel(depth=10))


def test_a_method_that_needs_the_absent_variable_says_so(two_variables):
    ds = as_stations(two_variables[0])
    with pytest.warns(UserWarning, match="At depth=10 there is no s, and the rest stays unfilled"):
        filled = ds.stpca.fill(["s", "t"], method="smc", n_modes=1, local=False)
    xr.testing.assert_equal(filled.sel(depth=10), ds.sel(depth=10))


@pytest.mark.parametrize("name", ["mode", "cycle", "phase"])
def test_a_level_may_not_take_the_name_of_a_result(ocean, name):
    with pytest.raises(ValueError, match=f'rename\\({name}="my_{name}"'):
        ocean.rename(depth=name).stpca.fit(**OPTIONS)


@pytest.mark.parametrize("levels", [[1, 0, 2], [0, 1]])
def test_scores_at_other_levels_are_refused(ocean, levels):
    model = ocean.stpca.fit(**OPTIONS)
    assert isinstance(model, xstpca.Model)
    with pytest.raises(ValueError, match='"depth" differs'):
        model.inverse_transform(model.scores().isel(depth=levels))


def test_a_switch_may_be_a_numpy_bool(ocean):
    assert ocean.stpca.fit(**OPTIONS | {"local": np.False_}).params["local"] is False
