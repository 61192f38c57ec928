"""Every way of marking a gap gives NaN, and nothing else does."""

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import QUICK, as_stations, cloudy_cube
from xstpca.layout.clean import clean

GAP = [1.0, np.nan, 3.0]


def series(values, dtype, **attrs):
    return xr.Dataset({"v": ("time", np.array(values, dtype), attrs)})


@pytest.mark.parametrize("prepare", [xr.decode_cf, lambda ds: ds, lambda ds: ds.chunk()])
@pytest.mark.parametrize(
    "ds",
    [
        series([1, 0, 3], "uint16", nodata=0),
        series([1, -9, 3], "float32", nodatavals=(-9.0,)),
        series([1, -9, 3], "int16", NoDataValue="-9"),
        series([1, -9, 3], "int16", missing_value="-9"),
        series([2, 0, 6], "uint8", nodata=0, scale_factor=0.5),
        series([1, -9.9, 3], "float32", missing_value=np.float64(-9.9)),
        series([1, 9.969209968386869e36, 3], "float32"),
    ],
)
def test_declared_and_default_codes(ds, prepare):
    cleaned = clean(prepare(ds), "v", {})
    np.testing.assert_array_equal(cleaned, GAP)
    assert not cleaned.attrs


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5, "add_offset": -1.0}])
def test_cells_that_were_never_written(tmp_path, dtype, packing):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        variable = file.createVariable("v", dtype, "time")
        variable.setncatts(packing)
        variable[0], variable[2] = 1, 3
    for ds in (
        xr.load_dataset(tmp_path / "a.nc"),
        xr.load_dataset(tmp_path / "a.nc", mask_and_scale=False),
        xstpca.open_archive(tmp_path / "a.nc"),
    ):
        np.testing.assert_array_equal(clean(ds, "v", {}), GAP)


def test_the_default_is_a_value_beside_a_declared_fill_and_in_memory():
    for ds in (series([65535], "uint16"), series([65535], "uint16", _FillValue=np.uint16(0))):
        assert clean(ds, "v", {}).item() == 65535


def test_masked_chunks():
    values = da.from_array(np.ma.masked_equal([1.0, -7, 3], -7), asarray=False)
    np.testing.assert_array_equal(clean(xr.Dataset({"v": ("time", values)}), "v", {}), GAP)


@pytest.mark.parametrize(("dtype", "bits"), [("f8", 0x7FF00000000007A2), ("f4", 0x7F8007A2)])
def test_signalling_nans_are_gaps_like_any_other(dtype, bits):
    quiet = as_stations(cloudy_cube()[0]).astype(dtype)
    values = quiet.values.copy()
    values.view(f"u{values.itemsize}")[np.isnan(values)] = bits
    from_r = quiet.copy(data=values)
    xr.testing.assert_identical(from_r.stpca.fill(**QUICK), quiet.stpca.fill(**QUICK))
    assert from_r.stpca.cross_validate(methods={"pca": QUICK}, folds=2).rmse.notnull().all()


def test_a_mask_has_gaps_too():
    cloudy = cloudy_cube()[0]
    mask = xr.where(cloudy.lat > 50, 1, 255).astype("uint8").assign_attrs(nodata=255)
    assert cloudy.stpca.gaps(mask=mask).domain.sum() == 7 * 9


def test_quantities_are_refused_with_the_remedy():
    pint = pytest.importorskip("pint")
    cloudy = cloudy_cube()[0]
    kelvin = pint.UnitRegistry(force_ndarray_like=True).Quantity(cloudy.values, "K")
    with pytest.raises(TypeError, match="dequantify"):
        cloudy.copy(data=kelvin).stpca.fit()


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("v", {"standard_name": "wind_from_direction", "units": "degree"}),
        ("v", {"long_name": "Mean wave direction", "units": "Degree true"}),
        ("WD", {}),
    ],
)
def test_a_direction_draws_a_warning(name, attrs):
    with pytest.warns(UserWarning, match="is a direction.*arctan2"):
        cloudy_cube()[0].rename(name).assign_attrs(attrs).stpca.fit(**QUICK)


def test_the_advice_for_directions_keeps_a_north_wind_northerly():
    wind = np.radians(8 * (cloudy_cube()[0] - 20) % 360)
    parts = xr.Dataset({"sine": np.sin(wind), "cosine": np.cos(wind)})
    filled = parts.stpca.fill(["sine", "cosine"], n_modes=2, smoothing=10.0, local=False)
    assert abs(np.degrees(np.arctan2(filled.sine, filled.cosine))).max() < 90
