"""Error bars where the validation in ordinary gaps has nothing to say."""

import numpy as np
import pytest
import xarray as xr

from tests.gaussian import UNTUNED, coverage, cube, network, places


def with_outages(data):
    """Two runs of 30 empty steps; and a mask of their middles."""
    step = xr.DataArray(np.arange(data.sizes["time"]) % 120, dims="time")
    return data.where((step < 60) | (step >= 90)), (step >= 66) & (step < 84)


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (cube, {}),
        (cube, {"method": "dineof", "local": False}),
        (network, {}),
        (network, {"method": "ppca"}),
        (network, UNTUNED | {"local": False}),
    ],
)
def test_in_a_long_outage_std_is_the_spread_of_the_data(simulate, options):
    gappy, true = simulate(n_steps=240)
    data, is_deep = with_outages(gappy)
    filled, std = data.stpca.fill(return_std=True, **options)
    assert 0.82 < coverage(filled, std, true, is_deep) < 0.98
    assert 0.85 < std.where(is_deep).mean() < 1.3
    assert std.where(gappy.isnull()).isel(time=slice(50)).mean() < 0.7


def test_the_effect_of_an_empty_day_is_not_taken_as_known():
    gappy, true = network(12, 24 * 40, freq="h")
    by_day = xr.DataArray(np.random.default_rng(0).normal(0, 3, 40).repeat(24), dims="time")
    is_empty = gappy.time.dt.day.isin([3, 4, 5, 15, 16, 17, 24, 25, 26])
    model = (gappy + by_day).where(~is_empty).stpca.fit()
    assert (model.params["method"], model.params["period"]) == ("fts", "day")
    assert coverage(*model.fill(return_std=True), true + by_day, is_empty) > 0.8


@pytest.mark.slow
def test_a_dense_network_with_a_short_record():
    gappy, true = network(120, 30, seed=3)
    assert 0.83 < coverage(*gappy.stpca.fill(return_std=True), true, gappy.isnull()) < 0.96


@pytest.mark.parametrize(
    "options", [{}, {"local": False}, {"method": "dineof"}, {"method": "smc"}, {"method": "fts"}]
)
def test_far_from_a_network_estimates_return_to_the_mean(options):
    gappy, _ = network(25, 80, freq="10D", level_std=0.5)
    data = 30 + gappy + 2 * (gappy.lon - 6.5)  # a gradient that must not be carried on
    if options.get("method") == "smc":
        data = xr.concat([data, 2 * data], "species")
    model = data.stpca.fit(n_modes=1, **options)
    with pytest.warns(UserWarning, match="50% of the targets lie far outside") as caught:
        values, std = model.predict(places([6.5, 30.0], [46.5, 46.5]), return_std=True)
    assert len(caught) == 1
    by_species = [dim for dim in data.dims if dim != "species"]
    spread = data.std(by_species)
    assert (abs(values.isel(point=1) - data.mean(by_species)) < 0.4 * spread).all()
    assert (abs(std.isel(point=1).mean("time") / spread - 1) < 0.25).all()
    assert (std.isel(point=0).mean("time") < 0.8 * spread).all()


def test_swapped_positions_are_named_once_also_for_levels_and_lazy_targets():
    gappy, _ = network(12, 30)
    swapped = places([46.0, 47.0], [6.0, 7.0])
    levels = xr.concat([gappy, gappy + 1], xr.DataArray([0, 5], dims="depth", name="depth"))
    for data, at in ((levels, swapped), (gappy, swapped.chunk(point=1))):
        model = data.stpca.fit(**UNTUNED)
        with pytest.warns(UserWarning, match="latitude and longitude swapped") as caught:
            model.predict(at).compute()
        assert len(caught) == 1


def test_long_after_the_record_a_trend_has_faded():
    gappy, _ = network(15, 110, freq="10D")
    data = gappy + 2 * (gappy.time.dt.year - 2021)
    model = data.stpca.fit()
    assert model.params["method"] == "fts"
    at = places([6.5], [46.5]).assign_coords(time=xr.date_range("2060", periods=12, freq="MS"))
    with pytest.warns(UserWarning, match="12 of the 12 times lie far outside the record"):
        values, std = model.predict(at, return_std=True)
    assert abs(values.mean() - data.mean()) < 0.5
    assert 0.7 < std.mean() / data.std() < 1.4


def test_a_season_never_seen_is_named_and_its_error_bars_allow_for_it():
    cloudy, true = cube(60, 10, memory=0)
    months = xr.date_range("2015", periods=60, freq="MS")
    season = xr.DataArray(-4 * np.cos(2 * np.pi * np.arange(60) / 12), {"time": months})
    cloudy, true = (array.assign_coords(time=months) + season for array in (cloudy, true))
    is_summer = true.time.dt.month.isin([6, 7, 8])
    model = cloudy.where(~is_summer).stpca.fit()
    with pytest.warns(UserWarning, match="5 of the 60 times fall in a season") as caught:
        filled, std = model.fill(return_std=True)
    assert len(caught) == 1
    assert coverage(filled, std, true, is_summer) > 0.82


def test_std_follows_the_level_of_skewed_data():
    gappy, true = (20 * np.exp(0.7 * array) for array in network(30, 300))
    filled, std = gappy.stpca.fill(return_std=True, **UNTUNED)
    low, high = filled.where(gappy.isnull()).quantile([0.25, 0.75]).values
    for part in (filled < low, filled > high):
        assert 0.82 < coverage(filled, std, true, part & gappy.isnull()) < 0.96


def test_in_a_single_map_std_rises_to_the_spread_of_the_map():
    true = cube(1, 60, memory=0)[1].isel(time=0, drop=True)
    true = true + 3 * np.sin(true.lat / 2)
    is_east = true.lon > 12
    options = {"mask": true.notnull(), "max_iter": 3000}
    filled, std = true.where(~is_east).stpca.fill(return_std=True, **options)
    assert 0.8 < std.where(true.lon > 25).mean() / true.std() < 1.3
    assert coverage(filled, std, true, is_east) > 0.8
