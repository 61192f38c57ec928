"""Each way of storing a cube must give the same arrays inside, and come back as it was."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstpca  # noqa: F401
from xstpca.model.request import Request

VALUES = np.random.default_rng(0).normal(10, 1, (4, 3, 5)).astype("float32")
VALUES[0, 0, :2] = VALUES[2, 1, 3] = np.nan


def cube(lon=(-20.0, -10, 0, 10, 20)):
    coords = {"time": pd.date_range("2001-01-01", periods=4), "lat": [1.0, 2, 3], "lon": list(lon)}
    return xr.Dataset({"v": (("time", "lat", "lon"), VALUES.copy(), {"units": "K"})}, coords)


def read(ds, var="v", **options):
    return Request.of(ds, var, options).read()


def by_attributes():
    ds = cube().rename(time="a", lat="b", lon="c")
    ds.b.attrs["units"], ds.c.attrs["standard_name"] = "degree_N", "longitude"
    return ds


def curvilinear():
    lat, lon = xr.broadcast(cube().lat, cube().lon)
    ds = cube().drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return ds.assign(nav_lat=(("j", "i"), lat.values), nav_lon=(("j", "i"), lon.values))


def numeric_time():
    return cube().assign_coords(time=("time", [0, 24, 48, 72], {"units": "hours since 2001-01-01"}))


FORMS = {
    "capitals": lambda: cube().rename(time="TIME", lat="Latitude", lon="LON"),
    "attributes": by_attributes,
    "time last": lambda: cube().transpose("lon", "lat", "time"),
    "latitude descending": lambda: cube().isel(lat=slice(None, None, -1)),
    "0 to 360": lambda: cube().assign_coords(lon=cube().lon % 360).sortby("lon"),
    "unsorted times": lambda: cube().isel(time=[2, 0, 3, 1]),
    "depth of one": lambda: cube().expand_dims(depth=[0.5], axis=1),
    "2-D positions": curvilinear,
    "numeric time": numeric_time,
    "text dates": lambda: cube().assign_coords(time=cube().time.dt.strftime("%F")),
    "python dates": lambda: cube().assign_coords(time=cube().indexes["time"].date),
    "periods": lambda: cube().assign_coords(time=cube().indexes["time"].to_period("D")),
    "chunked": lambda: cube().isel(lat=slice(None, None, -1)).chunk(time=3, lon=2),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_inside_and_back(form):
    ds, (clean, _) = FORMS[form](), read(cube())
    before = ds.copy(deep=True)
    field, labels = read(ds, None)
    np.testing.assert_array_equal(field.values, clean.values)
    np.testing.assert_allclose(field.axes.space.points(), clean.axes.space.points(), atol=1e-9)
    np.testing.assert_array_equal(field.axes.time.days, clean.axes.time.days)
    back = labels.data(field.values)
    xr.testing.assert_identical(back.drop_vars(["nav_lat", "nav_lon"], errors="ignore"), ds.v)
    assert back.dtype == "float32"
    xr.testing.assert_identical(ds, before)


def test_no_seam_at_180_and_global_grids_close():
    field, _ = read(cube(lon=(160.0, 170, -180, -170, -160)).sortby("lon"))
    np.testing.assert_array_equal(field.values[:, 0], VALUES)
    assert not field.axes.space.periodic
    assert read(cube().reindex(lon=np.arange(0.0, 360, 10)))[0].axes.space.periodic


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian", "standard"])
def test_calendars_keep_their_own_year(calendar):
    dates = xr.date_range("1500-01-01", periods=4, freq="6MS", calendar=calendar, use_cftime=True)
    years, phases = read(cube().assign_coords(time=dates))[0].axes.time.cycles("year")
    assert years.tolist() == [1500, 1500, 1501, 1501]
    np.testing.assert_allclose(phases, [0, 0.5, 0, 0.5], atol=0.005)


def test_zoned_times_count_in_utc():
    ds = cube().assign_coords(time=cube().indexes["time"].tz_localize("Etc/GMT+6"))
    np.testing.assert_array_equal(read(ds)[0].axes.time.days % 1, 0.25)


def test_projected_axes_outrank_latitudes():
    ds = curvilinear().assign_coords(
        i=("i", 1e3 * np.arange(5), {"standard_name": "projection_x_coordinate", "units": "m"}),
        j=("j", 1e3 * np.arange(3), {"axis": "Y", "units": "m"}),
    )
    space = read(ds)[0].axes.space
    assert (space.geographic, space.x.max()) == (False, 4000)


def test_dimensions_without_coordinates():
    field, labels = read(xr.DataArray(VALUES, dims=("time", "row", "col")), None)
    assert (labels.roles.space, field.axes.space.located) == (("row", "col"), False)


def test_multiindex_is_a_set_of_stations():
    stacked = cube().stack(cell=("lat", "lon"))
    field, labels = read(stacked)
    assert field.axes.space.xy()[1].tolist() == [-10, 1]
    xr.testing.assert_identical(labels.data(field.values), stacked.v)
    with pytest.raises(ValueError, match="unstack"):
        read(cube().stack(cell=("time", "lat", "lon")))


def test_bounds_and_mappings_are_not_data():
    ds = cube().assign(crs=0, edges=(("time", "lat", "nv"), np.zeros((4, 3, 2))))
    ds.lat.attrs["bounds"], ds.v.attrs["grid_mapping"] = "edges", "crs"
    field, labels = read(ds, None)
    assert "crs" in labels.data(field.values).coords


def test_ambiguity_names_the_option():
    with pytest.raises(ValueError, match=r'no time dimension.*dims=\{"time": "day"\}'):
        read(cube().drop_vars("time").rename(time="day"))
    with pytest.raises(ValueError, match="no time dimension"):
        read(xr.DataArray(VALUES[0], dims=("station", "month")), None)
    with pytest.raises(ValueError, match=r'v, w\. Name one, as in var="v"'):
        read(cube().assign(w=cube().v), None)


def stored(values, dtype, **attrs):
    values = np.array(values, dtype)[:, None]
    return xr.Dataset({"v": (("time", "station"), values, attrs)})


@pytest.mark.parametrize("decode", [xr.decode_cf, lambda ds: ds, lambda ds: ds.chunk()])
@pytest.mark.parametrize(
    ("ds", "expected"),
    [
        (stored([1, -9, 3], "int16", missing_value=np.int16(-9)), [1, np.nan, 3]),
        (stored([0.1, 0.2, -1], "float32", valid_range=[0, 0.1]), [0.1, np.nan, np.nan]),
        (stored([1, 5, 9], "int32", valid_range="2, 5"), [np.nan, 5, np.nan]),
        (
            stored([-6, -5, 7], "int16", scale_factor=0.1, add_offset=20.0, valid_min=np.int16(-5)),
            [np.nan, 19.5, 20.7],
        ),
        (stored([3, 7, 8], "int16", scale_factor=0.1, valid_max=0.7), [0.3, 0.7, np.nan]),
        (stored([3, 8], "int16", scale_factor=-2.0, valid_max=np.int16(7)), [-6, np.nan]),
        (stored([3, 8], "float32", scale_factor=10.0, valid_max=np.float32(7)), [30, np.nan]),
        (
            stored([5, -56, -2], "int8", _Unsigned="true", valid_range=np.int8([0, -6])),
            [5, 200, np.nan],
        ),
    ],
)
def test_packing_and_valid_ranges(ds, expected, decode):
    field, labels = read(decode(ds))
    np.testing.assert_allclose(np.ravel(field.values), expected, rtol=1e-6)
    result = labels.data(field.values)
    assert not result.encoding
    assert not result.attrs


def test_range_of_a_lost_packing_is_not_applied():
    packed = stored([-31000, -30000], "int16", scale_factor=0.2, add_offset=6400.0)
    packed.v.attrs["valid_range"] = np.int16([-32000, -27000])
    with pytest.warns(UserWarning, match="no longer carries"):
        field, _ = read(xr.decode_cf(packed).drop_encoding())
    np.testing.assert_allclose(field.values.ravel(), [200, 400])


def test_quality_threshold():
    ds = stored([1, 2, 3, 4], "float32")
    ds["q"] = ("time", [3, 4, 5, 255], {"valid_max": 5})
    field, _ = read(ds, None, quality={"q": 4})
    np.testing.assert_array_equal(field.values.ravel(), [np.nan, 2, 3, np.nan])
    with pytest.raises(TypeError, match="at least a number"):
        read(ds, quality={"q": "good"})
    with pytest.raises(ValueError, match="has dimensions"):
        read(ds.assign(q=("orbit", [1])), quality={"q": 1})


def test_undeclared_sentinel_warns():
    with pytest.warns(UserWarning, match="3 values equal -999"):
        cube().fillna(-999).stpca.gaps()
