import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstpca
from tests.cases import case
from xstpca.datasets import air_quality_network, king_network
from xstpca.methods.fts import family as fts

QUICK = {"method": "fts", "correlation": "exponential", "station_nugget": True}


def coverage(error, std):
    return float((abs(error) <= 1.645 * std).sum() / error.count())


@pytest.fixture(scope="module")
def king():
    """The paper's model; a fifth of the stations are kept back as new sites."""
    network = king_network(150, 8)
    train, test = network.isel(station=slice(120)), network.isel(station=slice(120, None))
    return train, test, train.stpca.fit("value", local=False)


@pytest.fixture(scope="module")
def small():
    data = np.log(air_quality_network(14, 3).pm10).isel(time=slice(None, None, 3))
    return data, data.stpca.fit(**QUICK)


def test_the_papers_model_is_recovered(king):
    train, _, model = king
    assert (model.params["method"], model.params["n_modes"]) == ("fts", 3)
    components, angle = model.components(), 2 * np.pi * np.arange(365) / 365
    shapes = np.stack([np.ones(365), 2**0.5 * np.cos(angle), 2**0.5 * np.sin(angle)]) / 365**0.5
    assert np.all(np.abs(np.sum(components.values * shapes, axis=1)) > 0.98)
    np.testing.assert_allclose(components.values @ components.values.T, np.eye(3), atol=1e-10)
    np.testing.assert_array_equal(components.max("phase"), abs(components).max("phase"))
    assert float(model.diagnostics.noise_variance) == pytest.approx(0.06, rel=0.03)
    found = model.covariance()
    assert list(found.correlation.values) == ["gaussian"] * 3
    assert list(found.slope_model.values[:2]) == ["spatial"] * 2
    for name, unit in {
        "intercept_variance": 365,
        "intercept_range": 1,
        "slope_variance": 365,
    }.items():
        distance = abs(found[name] - unit * train[name]) / found[f"{name}_se"]
        assert (distance.sel(mode=[1, 2]) < 3).all(), name
    # Estimated scores also carry the noise of a year's 110 samples.
    expected = train.cycle_variance + 0.06 / 110
    np.testing.assert_allclose(found.cycle_variance / 365, expected, rtol=0.15)


def test_trends_follow_the_true_slopes(king):
    train, test, model = king
    trends, truth = model.trends(), train.slope.sel(mode=1) / 8
    assert xr.corr(trends.change, truth) > 0.85
    assert 0.75 < coverage(trends.change - truth, trends.change_se) <= 1
    elsewhere = model.trends(test)
    assert elsewhere.change_se.mean() > trends.change_se.mean()
    assert xr.corr(elsewhere.change, test.slope.sel(mode=1)) > 0.7


def test_bands_cover_at_new_sites_and_in_missing_years(king):
    train, test, model = king
    predicted, std = model.predict(test, return_std=True)
    assert 0.86 < coverage(predicted - test.value, std) < 0.94
    filled, std = model.fill(return_std=True)
    noise = xr.DataArray(np.random.default_rng(0).normal(0, 0.06**0.5, std.shape), dims=std.dims)
    assert 0.87 < coverage((filled - train.signal - noise).where(train.value.isnull()), std) < 0.93
    xr.testing.assert_allclose(model.predict(train.isel(station=[3])), model.reconstruct()[[3]])


def test_seasonal_means_have_correct_errors(king):
    train, test, model = king
    for at, network in ((None, train), (test, test)):
        found = model.seasonal_mean(at, seasons=["JJA", "DJF"])
        for season, months in {"JJA": [6, 7, 8], "DJF": [12, 1, 2]}.items():
            truth = network.signal.where(network.time.dt.month.isin(months))
            truth, own = (
                truth.groupby("time.year").mean().rename(year="cycle"),
                found.sel(season=season),
            )
            assert 0.82 < coverage(own.average - truth, own.average_se) < 0.97


def test_other_years_are_extrapolated_with_growing_errors(king):
    _, test, model = king
    at = (
        test.coords.to_dataset()
        .drop_vars("mode")
        .assign_coords(time=pd.to_datetime(["2010-07", "2030-07"]))
    )
    scores, std = model.predict_scores(at, return_std=True)
    assert list(scores.cycle.values) == [2010, 2030]
    assert (std.sel(cycle=2030, mode=1) > std.sel(cycle=2010, mode=1)).all()
    slope = model.trends(at).slope.sel(mode=2)
    np.testing.assert_allclose(scores.sel(mode=2).diff("cycle").squeeze(), slope * 20 / 8, atol=0.3)


def test_semivariograms_rise_with_distance(king):
    model = king[2]
    pooled, single = model.semivariogram(max_lag=500, n_lags=4), model.semivariogram(2005)
    first = pooled.semivariance.sel(mode=1)
    assert (first.isel(lag=0) < first.isel(lag=-1)).all()
    assert 0 < single.n_pairs.sum() < model.semivariogram().n_pairs.sum() / 6


def test_scores_round_trip(small):
    data, model = small
    xr.testing.assert_allclose(
        model.transform(data.chunk(time=50, station=5)).compute(), model.scores()
    )
    xr.testing.assert_allclose(model.inverse_transform(model.scores()), model.reconstruct())
    xr.testing.assert_allclose(model.fill(data), model.fill())


def test_order_units_offset_and_chunks_do_not_matter(small):
    data, model = small
    other = (1e3 * data + 1e8).isel(station=np.random.default_rng(0).permutation(14))
    again = other.transpose().chunk(time=37, station=5).stpca.fit(**QUICK)
    filled, std = (own.sortby("station").T for own in dask.compute(*again.fill(return_std=True)))
    expected = model.fill(return_std=True)
    np.testing.assert_allclose((filled - 1e8) / 1e3, expected[0], atol=1e-5)
    np.testing.assert_allclose(std / 1e3, expected[1], atol=1e-5)


def test_lazy_input_is_read_once(small):
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    lazy = dask.array.from_array(small[0].values, (7, 100)).map_blocks(
        counted, meta=np.ones((0, 0))
    )
    small[0].copy(data=lazy).stpca.fit(**QUICK)
    assert len(reads) == lazy.npartitions


def test_sums_too_large_to_keep_take_a_second_pass(monkeypatch, king):
    train, _, model = king
    monkeypatch.setattr(fts, "SUMS_BYTES", 50_000)
    again = train.value.chunk(station=50, time=400).stpca.fit(n_modes=3, local=False, **QUICK)
    difference = (again.reconstruct() - model.reconstruct()).where(train.value.notnull())
    assert 0 < float(difference.std()) < 0.03


def test_a_species_that_the_subset_of_a_large_network_lacks_is_named(monkeypatch, king):
    common = king[0].value
    monkeypatch.setattr(fts, "SUMS_BYTES", 50_000)
    monkeypatch.setattr(fts, "spread_evenly", lambda _, n_chosen: np.arange(n_chosen))
    both = xr.Dataset({"common": common, "rare": common.where(common.y == common.y.max())})
    with pytest.raises(ValueError, match='none of those has "rare"'):
        both.stpca.fit(["common", "rare"], local=False, **QUICK)


def test_networks_side_by_side_equal_separate_fits(small):
    data = small[0]
    first = xr.DataArray(np.arange(14) < 8, dims="station")
    both = xr.Dataset({"urban": data.where(first), "rural": 3 * data.where(~first)})
    together = both.stpca.fit(["urban", "rural"], local=False, **QUICK)
    alone = both.rural[8:].stpca.fit(local=False, **QUICK)
    np.testing.assert_allclose(together.reconstruct().rural[8:], alone.reconstruct(), atol=1e-6)
    assert set(together.scores().dims) == {"station", "cycle", "mode", "species"}
    assert together.covariance().aic.dims == ("mode", "species")


def test_covariates_enter_the_mean():
    network = air_quality_network(40, 2).isel(time=slice(None, None, 4))
    train, test = network.isel(station=slice(25)), network.isel(station=slice(25, None))
    errors = []
    for covariates in (None, ["elevation"]):
        model = train.stpca.fit("pm10", covariates=covariates, pretransform="log", **QUICK)
        errors.append(float((np.log(model.predict(test) / test.truth) ** 2).mean()))
    assert errors[1] < 0.85 * errors[0]
    assert set(model.mean().dims) == {"station", "phase"}


@pytest.mark.parametrize(
    ("calendar", "step", "period"), [("360_day", "5D", "year"), ("noleap", "2h", "day")]
)
def test_calendars_and_daily_cycles(calendar, step, period):
    rng, per_cycle = np.random.default_rng(0), {"year": 72, "day": 12}[period]
    time = xr.date_range("2001-01-01", periods=6 * per_cycle, freq=step, calendar=calendar)
    swing = rng.normal(size=(8, 1)) * np.sin(2 * np.pi * np.arange(len(time)) / per_cycle)
    coords = {
        "time": time,
        "x": ("station", rng.uniform(size=8)),
        "y": ("station", rng.uniform(size=8)),
    }
    data = xr.DataArray(swing + 0.01 * rng.normal(size=swing.shape), coords, ("station", "time"))
    model = data.stpca.fit(local=False)
    assert (model.params["period"], model.params["n_modes"]) == (period, 1)
    assert model.scores().sizes["cycle"] == model.seasonal_mean().sizes["cycle"] == 6
    assert float((model.reconstruct() - swing).std()) < 0.006  # the noise is 0.01


@pytest.mark.parametrize("local", [True, False])
def test_a_saved_model_answers_alike(small, local, tmp_path):
    data = small[0]
    model = small[1] if local else data.stpca.fit(local=False, **QUICK)
    model.save(tmp_path / "model.nc")
    loaded, at = xstpca.load(tmp_path / "model.nc"), xr.Dataset(coords={"lon": 9.0, "lat": 51.0})
    for call in (
        lambda m: m.fill(return_std=True)[1],
        lambda m: m.predict(at),
        lambda m: m.seasonal_mean(),
        lambda m: m.covariance(),
    ):
        xr.testing.assert_identical(call(loaded), call(model))


def test_shapes_need_not_close(king):
    train = king[0].isel(station=slice(30))
    ramp = (train.time.dt.dayofyear - 183) / 365
    data = ramp * train.intercept.sel(mode=1, drop=True) * 10 + train.value - train.signal
    first = data.stpca.fit(n_modes=1, local=False, **QUICK).components().squeeze()
    assert abs(xr.corr(first, first.phase)) > 0.999


def test_a_season_that_nobody_observes_is_reported(small):
    summers = small[0].where(small[0].time.dt.month.isin([5, 6, 7, 8]))
    with pytest.warns(UserWarning, match="never observed in 66% of the year"):
        model = summers.stpca.fit(local=False, **QUICK)
    assert float(abs(model.reconstruct() - summers.mean()).max()) < 2
    summers.dropna("time", how="all").stpca.fit(local=False, **QUICK)


def test_a_constant_record_and_a_single_station(small):
    data = small[0]
    np.testing.assert_allclose((0 * data + 3).stpca.fill(), 3)
    one = data[[2]].stpca.fill()
    assert float(data.min()) < float(one.min()) < float(one.max()) < float(data.max())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"period": "week"}, "period must be one of"),
        (None, {"correlation": "cubic"}, "exponential"),
        (None, {"n_modes": 15}, "at most 14 modes"),
        (None, {"period": "day"}, "never observed twice in one day"),
        (lambda data: data.isel(time=0, drop=True), {}, "needs a time dimension"),
        (lambda data: data.assign_coords(time=np.arange(data.sizes["time"])), {}, "needs dates"),
        (lambda data: xr.concat([data, data * np.nan], "species"), {}, "no observed value"),
    ],
)
def test_bad_input(small, change, options, message):
    with pytest.raises(ValueError, match=message):
        (change(small[0]) if change else small[0]).stpca.fit(method="fts", **options)


def test_bad_arguments_of_calls(small):
    model = small[1]
    for seasons in ("summer", {"late": (0.5, 2)}, []):
        with pytest.raises(ValueError, match=r"[Ss]eason"):
            model.seasonal_mean(seasons=seasons)
    with pytest.raises(ValueError, match="2012 to 2014"):
        model.semivariogram(1999)


def test_cycle_effects_may_be_asked_for():
    ds, var, options = case("fts")
    assert (
        ds.stpca.fit(var, cycle_effects=True, local=False, **options).params["cycle_effects"]
        is True
    )
