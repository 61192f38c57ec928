"""The real positions are found, in the right units, or the data are refused."""

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import QUICK, as_stations, cloudy_cube, rmse
from xstpca.model.request import Request

CLOUDY, TRUE = cloudy_cube()
SMOOTH = {"n_modes": 2, "smoothing": 10.0, "period": None, "local": False}


def space_of(data):
    return Request.of(data, None, {}).read()[0].axes.space


def curvilinear(lat="nav_lat", lon="nav_lon", **others):
    north, east = (position.values for position in xr.broadcast(CLOUDY.lat, CLOUDY.lon))
    cube = CLOUDY.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return cube.assign_coords({lat: (("j", "i"), north), lon: (("j", "i"), east), **others})


def in_radians(data):
    positions = {name: np.radians(data[name]) for name in ("lat", "lon")}
    return data.assign_coords(
        {n: (v.dims, v.values, {"units": "rad"}) for n, v in positions.items()}
    )


def at_each_step(data):
    return data.assign_coords({n: data[n].broadcast_like(data) for n in ("nav_lat", "nav_lon")})


def nominal_axes():
    cube = curvilinear()
    for name, units in (("nav_lat", "degrees_north"), ("nav_lon", "degrees_east")):
        cube[name].attrs["units"] = units
    north = ("j", np.linspace(-40, 40, 8), {"units": "degrees_north"})
    return cube.assign_coords(j=north, i=("i", np.linspace(0, 80, 9), {"units": "degrees_east"}))


FORMS = {
    "radians": lambda: in_radians(CLOUDY),
    "indices marked as axes": lambda: curvilinear(
        i=("i", np.arange(9), {"axis": "X"}), j=("j", np.arange(8), {"axis": "Y"})
    ),
    "indices named lat and lon": lambda: curvilinear(i=np.arange(9), j=np.arange(8)).rename(
        i="lon", j="lat"
    ),
    "zeros": lambda: curvilinear().assign_coords(
        lat=(("j", "i"), np.zeros((8, 9))), lon=(("j", "i"), np.zeros((8, 9)))
    ),
    "the centre beside them": lambda: CLOUDY.assign_coords(
        centre_y=((), 1.0, {"standard_name": "latitude"}),
        centre_x=((), 2.0, {"standard_name": "longitude"}),
    ),
    "nominal axes": nominal_axes,
    "a word in the name": lambda: curvilinear("lat_rho", "lon_rho"),
    "stored at each step": lambda: at_each_step(curvilinear()),
    "stored at each step, lazily": lambda: at_each_step(curvilinear()).chunk(time=5),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_real_positions_are_found_and_the_labels_kept(form):
    data = FORMS[form]()
    field, labels = Request.of(data, None, {}).read()
    np.testing.assert_allclose(field.axes.space.points(), space_of(CLOUDY).points(), atol=1e-6)
    xr.testing.assert_identical(labels.data(field.values), data)


def test_a_latitude_in_metres_is_a_northing():
    metres = {name: (name, 1e4 * CLOUDY[name].values, {"units": "m"}) for name in ("lat", "lon")}
    space = space_of(CLOUDY.assign_coords(metres))
    assert (space.geographic, space.y.min()) == (False, 5e5)


def test_targets_are_put_in_the_models_units():
    at = xr.Dataset(coords={"lat": ("point", [50.5]), "lon": ("point", [3.7])})
    expected = CLOUDY.stpca.fit(**QUICK).predict(at).values
    for data, target in ((CLOUDY, in_radians(at)), (in_radians(CLOUDY), in_radians(at))):
        np.testing.assert_allclose(data.stpca.fit(**QUICK).predict(target), expected)
    plane = CLOUDY.rename(lat="y", lon="x")
    plane.x.attrs["units"] = plane.y.attrs["units"] = "km"
    metres = {n: ("point", [v], {"units": "m"}) for n, v in (("x", 3600.0), ("y", 50400.0))}
    model = plane.stpca.fit(**QUICK)
    predicted = model.predict(xr.Dataset(coords=metres))
    np.testing.assert_allclose(predicted[:, 0], model.reconstruct()[:, 2, 3])


def test_maps_have_positions_that_were_stored_at_each_step(tmp_path):
    data = at_each_step(curvilinear())
    data.stpca.fit(**QUICK).save(tmp_path / "model.nc")
    model = xstpca.load(tmp_path / "model.nc")
    assert model.components().nav_lat.dims == ("j", "i")
    xr.testing.assert_identical(model.fill(data).nav_lat, data.nav_lat)


def test_stations_may_lack_a_position_where_they_lack_a_value():
    stations = as_stations(CLOUDY)
    gappy = {name: stations[name].where(stations.notnull()).variable for name in ("lat", "lon")}
    np.testing.assert_allclose(
        space_of(stations.assign_coords(gappy)).xy(), space_of(stations).xy()
    )


def drifters():
    stations = as_stations(CLOUDY)
    drift = xr.DataArray(np.linspace(0, 1, 24), dims="time")
    return stations.assign_coords(lat=(stations.lat + drift).variable)


@pytest.mark.parametrize(
    "data",
    [
        drifters(),
        drifters().isel(station=0),
        drifters().swap_dims(time="obs").rename(station="traj"),
        drifters()
        .isel(station=0)
        .swap_dims(time="obs")
        .to_dataset()
        .assign_attrs(featureType="trajectory"),
    ],
)
def test_moving_places_are_refused(data):
    with pytest.raises(ValueError, match="as on a trajectory"):
        data.stpca.fit(**QUICK)


def test_samples_with_times_of_their_own_draw_a_warning():
    samples = TRUE.stack(obs=["time", "lat", "lon"]).reset_index("obs")[::31]
    with pytest.warns(UserWarning, match='its own "time"'):
        samples.stpca.smooth(smoothing=1.0)


@pytest.mark.parametrize("lon", [np.linspace(-180, 180, 13), np.linspace(0, 360, 13, dtype="f4")])
@pytest.mark.parametrize("two_dimensional", [False, True])
def test_a_globe_with_both_poles_and_a_meridian_twice(lon, two_dimensional):
    globe = cloudy_cube(12, 9, 12)[0].isel(lon=[*range(12), 0])
    globe = globe.assign_coords(lon=lon, lat=np.linspace(-90, 90, 9))
    globe[::2, :, -1] = np.nan
    if two_dimensional:
        positions = {f"nav_{n}": globe[n].broadcast_like(globe[0]).variable for n in ("lat", "lon")}
        globe = globe.assign_coords(positions).drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    filled = globe.chunk().stpca.fill(**SMOOTH | {"smoothing": 1e6}).compute()
    assert filled.notnull().all()
    np.testing.assert_array_equal(filled[..., 0], filled[..., -1])


@pytest.mark.parametrize(
    "dress",
    [
        lambda p: p,
        lambda p: p.expand_dims("station"),
        lambda p: p.expand_dims(lat=[1.0], lon=[2.0]),
    ],
)
def test_a_profile_is_filled_along_its_depths(dress):
    gappy, true = (cube[:, 3].drop_vars("lat").rename(lon="depth") for cube in (CLOUDY, TRUE))
    linear = gappy.interpolate_na("depth")
    model = dress(gappy).stpca.fit(n_modes=2)
    assert rmse(model.fill().squeeze().where(linear.notnull()), true) < rmse(linear, true)
    assert model.predict(xr.Dataset(coords={"depth": [3.1, 3.9]})).notnull().sum() == 2 * 24


def test_ensemble_members_can_be_pooled():
    members = xr.concat([cloudy_cube(seed=seed)[1] for seed in range(2)], "member")
    pooled = members.stack(sample=["member", "time"])
    with pytest.raises(ValueError, match='sample_dim="sample"'):
        pooled.stpca.fit(**QUICK)
    model = pooled.stpca.fit(sample_dim="sample", **QUICK)
    matrix = pooled.values.reshape(-1, 48).T
    leading = np.linalg.svd(matrix - matrix.mean(axis=0))[2][0]
    np.testing.assert_allclose(abs(model.components()[0].values.ravel() @ leading), 1)
    assert model.scores().unstack("sample").dims == ("mode", "member", "time")


@pytest.mark.parametrize("pointer", ["crs", "crs: x y"])
def test_every_map_keeps_its_projection(pointer):
    ds = CLOUDY.rename(lat="y", lon="x").assign_attrs(grid_mapping=pointer).to_dataset()
    ds["crs"] = ((), 0, {"grid_mapping_name": "transverse_mercator"})
    model, gaps = ds.stpca.fit(**QUICK), ds.stpca.gaps()
    maps = [model.components(), model.mean(), model.rotate().components(), gaps.by_place]
    maps += [*model.fill(return_std=True), model.reconstruct(), model.bootstrap(3).components_std]
    maps += model.predict(xr.Dataset(coords={"x": [3.1, 3.3], "y": [50.1, 50.3]}), return_std=True)
    for result in maps:
        assert result.attrs["grid_mapping"] == pointer
        assert result.crs.grid_mapping_name == "transverse_mercator"
    assert "grid_mapping" not in model.scores().attrs


def test_a_coordinate_named_like_a_result_stays_on_the_fill():
    data = CLOUDY.assign_coords(cycle=("time", np.arange(24)), mode="nominal")
    model = data.stpca.fit(**QUICK)
    xr.testing.assert_identical(model.fill().coords.to_dataset(), data.coords.to_dataset())
    assert model.scores().mode.values.tolist() == [1, 2]
