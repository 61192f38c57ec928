import numpy as np
import pytest
import xarray as xr

import xstpca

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
