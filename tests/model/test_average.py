import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cubes import refuse_to_compute
from tests.gaussian import UNTUNED, coverage, cube, network, places, smooth_noise
from xstpca.methods.local import grid
from xstpca.model import evaluate, predict


@pytest.fixture(scope="module")
def sea():
    cloudy, true = cube(90)
    return cloudy, true, cloudy.stpca.fit()


@pytest.fixture(scope="module")
def air():
    gappy, true = network(40, 240, level_std=0.5)
    return gappy, true, gappy[:, :25].stpca.fit()


def area_mean(values):
    return values.weighted(np.cos(np.radians(values.lat))).mean(["lat", "lon"])


def halves(data):
    labels = xr.where(data.lon < 3, "west", "east").where(data.lat > 41, "")
    return labels.rename("half")


def by_half(values):
    labels = halves(values)
    means = [area_mean(values.where(labels == name)) for name in ("east", "west")]
    return xr.concat(means, pd.Index(["east", "west"], name="region"))


REQUESTS = {
    "space": (lambda data: {"over": "space"}, area_mean),
    "time": (lambda data: {"over": "time"}, lambda values: values.mean("time")),
    "both": (lambda data: {"over": ["time", "space"]}, lambda v: area_mean(v).mean("time")),
    "weeks": (lambda data: {"over": "time", "freq": "W"}, lambda v: v.resample(time="W").mean()),
    "regions by month": (
        lambda data: {"over": "space", "freq": "MS", "regions": halves(data)},
        lambda values: by_half(values).resample(time="MS").mean(),
    ),
    "mask": (
        lambda data: {"over": "space", "regions": data.lat > 44},
        lambda values: area_mean(values.where(values.lat > 44)),
    ),
}


@pytest.mark.parametrize(("arguments", "by_hand"), REQUESTS.values(), ids=REQUESTS)
def test_means_are_those_of_the_fill_and_errors_those_of_the_draws(sea, arguments, by_hand):
    cloudy, _, model = sea
    mean, std = model.average(**arguments(cloudy), return_std=True)
    xr.testing.assert_allclose(mean, by_hand(model.fill()).transpose(*mean.dims), rtol=1e-6)
    xr.testing.assert_identical(model.average(**arguments(cloudy)), mean)
    assert (mean.attrs["units"], std.attrs["units"], std.name) == ("K", "K", "v_std")
    of_draws = by_hand(model.sample(150)).std("draw")
    assert float(std.mean() / of_draws.mean()) == pytest.approx(1, abs=0.15)
    assert (abs(std - of_draws) <= 0.35 * of_draws + 1e-9).all()


def test_the_mean_under_clouds_has_honest_error_bars(sea):
    cloudy, true, model = sea
    mean, std = model.average("space", return_std=True)
    assert 0.8 < coverage(mean, std, area_mean(true)) < 0.99
    pointwise = model.fill(return_std=True)[1].where(cloudy.isnull(), 0)
    as_if_independent = np.sqrt((pointwise**2).sum(["lat", "lon"])) / cloudy[0].size
    assert coverage(mean, as_if_independent, area_mean(true)) < 0.7


def test_tiles_and_chunks_do_not_matter(air, monkeypatch):
    gappy, _, model = air
    at = xr.Dataset(coords={"lat": np.linspace(45, 48, 9), "lon": np.linspace(5, 8, 7)})
    requests = [{"over": "time"}, {"over": ["space", "time"]}, {"over": "space", "freq": "MS"}]
    wanted = [model.average(**request, at=at, return_std=True) for request in requests]
    monkeypatch.setattr(predict, "_BATCH_PLACES", 20)
    monkeypatch.setattr(predict, "_BATCH_VALUES", 1000)
    lazy = gappy[:, :25].copy(data=gappy[:, :25].chunk(time=50).data)
    for request, whole in zip(requests, wanted, strict=True):
        with dask.config.set(scheduler=refuse_to_compute):
            pieced = model.average(data=lazy, **request, at=at, return_std=True)
        for found, expected in zip(dask.compute(*pieced), whole, strict=True):
            xr.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def test_runs_of_steps_do_not_matter(sea, monkeypatch):
    model = sea[2]
    wanted = model.average("time", freq="MS", return_std=True)[1], model.sample(1)
    monkeypatch.setattr(evaluate, "_FORECAST_VALUES", 7000)
    xr.testing.assert_allclose(model.average("time", freq="MS", return_std=True)[1], wanted[0])
    xr.testing.assert_allclose(model.sample(1), wanted[1])


def test_a_grid_in_several_tiles(monkeypatch):
    # On a plane: as latitudes, these rows would reach the pole, and differ too much between tiles.
    cloudy = cube(8, 100)[0].rename(lat="y", lon="x")
    model = cloudy.stpca.fit(n_modes=2, smoothing=1e3)
    mean, std = model.average("space", return_std=True)
    monkeypatch.setattr(grid, "_TILE_SIDE", 10)
    monkeypatch.setattr(grid, "_MOST_HALO_SIDE", 24)
    assert len(model.fill(cloudy.chunk()).chunks[1]) > 1
    tiled_mean, tiled_std = model.average("space", return_std=True)
    xr.testing.assert_allclose(tiled_mean, mean, atol=1e-3)
    xr.testing.assert_allclose(tiled_std, std, rtol=0.05)


def test_a_long_mean_at_a_new_site_keeps_the_error_of_its_level(air):
    _, true, model = air
    sites = true[:, 25:]
    mean, std = model.average("time", at=sites, return_std=True)
    assert coverage(mean, std, sites.mean("time")) >= 0.8
    assert 0.35 < std.mean() < 0.8


def test_each_point_has_its_own_period_with_both_ends(air):
    model = air[2]
    at = places([6.0, 6.0, 7.0], [46.0, 46.0, 47.0]).assign(
        start=("point", pd.to_datetime(["2020-02-01", "2020-03-05", "2021-01-01"])),
        end=("point", pd.to_datetime(["2020-02-29", "2020-03-05", "2021-02-01"])),
    )
    with pytest.warns(UserWarning, match="periods of 1 points reach beyond the record"):
        mean, std = model.average("time", at=at, return_std=True)
    daily, daily_std = model.predict(at.drop_vars(["start", "end"]), return_std=True)
    first = daily.isel(point=0)
    wanted = [first.sel(time="2020-02").mean(), first.sel(time="2020-03-05"), np.nan]
    np.testing.assert_allclose(mean, wanted, rtol=1e-6)
    assert std.values[1] == pytest.approx(daily_std.sel(time="2020-03-05").values[1], rel=0.15)
    assert std[0] < std[1]
    xr.testing.assert_equal(mean["end"].reset_coords(drop=True), at["end"].reset_coords(drop=True))


def test_under_a_log_the_mean_is_arithmetic():
    gappy, _ = network(10, 150)
    model = np.exp(gappy).stpca.fit(pretransform="log", **UNTUNED)
    at = places([4.8], [44.8])
    mean = float(model.average("time", at=at)[0])
    assert mean == pytest.approx(float(model.sample(300, at=at).mean()), rel=0.03)
    assert mean > 1.1 * model.predict(at).mean()


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_periods_are_labelled_as_by_resample_whatever_the_order(calendar):
    gappy, _ = network(10, 60, freq="7D")
    gappy = gappy.convert_calendar(calendar, align_on="year").isel(time=np.r_[0:20, 30:60])
    ds = xr.Dataset({"a": gappy, "b": 2 * gappy + 1}).transpose("station", "time")
    model = ds.isel(time=slice(None, None, -1)).stpca.fit(["a", "b"], n_modes=1)
    wanted = model.fill().sortby("time").resample(time="ME").mean()
    assert wanted.a.isnull().any()
    xr.testing.assert_allclose(model.average("time", freq="ME"), wanted.transpose("station", ...))


def test_observed_values_are_exact_and_stations_count_alike():
    _, true = network(10, 30)
    true = true.assign_coords(kind=("station", np.arange(10) % 2))
    mean, std = true.stpca.fit(**UNTUNED).average("space", regions="kind", return_std=True)
    xr.testing.assert_allclose(mean, true.groupby("kind").mean().rename(kind="region"))
    assert mean.region.dtype == int
    assert not std.any()


def test_bad_requests_are_named(air):
    gappy, _, model = air
    point = places([6.0], [46.0])
    day = gappy.time[:1].values
    period = point.assign(start=("point", day), end=("point", day))
    for arguments, message in (
        ({"over": "depth"}, "over must be"),
        ({"over": []}, "over must be"),
        ({"over": "time", "freq": "monthly"}, "freq must be"),
        ({"over": "time", "regions": gappy.lon > 6}, 'Add "space"'),
        ({"over": "space", "regions": "basin"}, '"basin" is not among'),
        ({"over": "space", "regions": gappy.lon[:25] > 99}, "marks no place"),
        ({"over": "space", "at": period}, 'Use over="time"'),
        ({"over": "time", "at": period.drop_vars("end")}, "needs both"),
        (
            {"over": "time", "at": period.assign(start=period.end + np.timedelta64(1, "D"))},
            "before",
        ),
        ({"over": "time", "at": period.assign(start=("point", [3.0]))}, "must hold dates"),
        ({"over": "time", "at": point.assign(time=("point", day))}, "single time"),
    ):
        with pytest.raises(ValueError, match=message):
            model.average(**arguments)


@pytest.mark.slow
def test_a_station_s_slow_drift_counts_in_a_long_outage_and_not_in_short_ones():
    _, true = network(30, 1200)
    true = true + 0.5 * smooth_noise(true.shape, (60, 0), 5)
    step = xr.DataArray(np.arange(1200)[:, None] + 37 * np.arange(30), dims=true.dims)
    for hidden in (step % 8 < 2, step % 600 < 150):
        model = true.where(~hidden).stpca.fit(method="pca", n_modes=1, impute_modes=1)
        mean, std = model.average("time", freq="120D", return_std=True)
        standardized = ((mean - true.resample(time="120D").mean()) / std.where(std > 0)) ** 2
        assert 0.6 < np.sqrt(standardized.mean()) < 1.45
