import numpy as np
import pytest
import xarray as xr

from xstpca.datasets import air_quality_network, pollutant_network
from xstpca.methods.local import stations as station_remainder
from xstpca.methods.local.stations import ErrorScale


def figures(estimate, std, truth):
    error = np.log(estimate / truth)
    return float(np.sqrt((error**2).mean())), float(
        (abs(error) <= 1.645 * std).sum() / error.count()
    )


@pytest.mark.parametrize(
    ("make", "var", "method", "gain"),
    [
        (lambda: air_quality_network(80, 2).isel(time=slice(None, None, 2)), "pm10", "fts", 0.5),
        (lambda: pollutant_network(60, 30).isel(species=[0, 2, 4, 5]), "concentration", "smc", 0.7),
        (lambda: pollutant_network(250), "concentration", "smc", 0.7),
    ],
)
def test_the_field_helps_and_error_bars_hold_either_way(make, var, method, gain):
    network = make()
    new = np.arange(network.sizes["station"]) % 4 == 0
    train, test, errors = network.isel(station=~new), network.isel(station=new), []
    for local in (False, True):
        model = train.stpca.fit(var, method=method, pretransform="log", local=local)
        rmse, coverage = figures(
            *model.fill(return_std=True), train.truth.where(train[var].isnull())
        )
        assert 0.84 < coverage < 0.96
        assert float(model.diagnostics.expected_rmse) == pytest.approx(rmse, rel=0.25)
        assert 0.82 < figures(*model.predict(test, return_std=True), test.truth)[1] < 0.97
        errors.append(rmse)
    assert errors[1] < gain * errors[0]


def test_fills_do_not_depend_on_tiles(monkeypatch):
    model = air_quality_network(8, 2).stpca.fit("pm10", correlation="exponential")
    whole = model.fill(return_std=True)
    monkeypatch.setattr(station_remainder, "_TILE_VALUES", 1)
    for tiled, expected in zip(model.fill(return_std=True), whole, strict=True):
        xr.testing.assert_allclose(tiled, expected, rtol=1e-10)


def test_a_portable_model_fills_another_network():
    network = pollutant_network(200)
    model = network.isel(station=slice(120)).stpca.fit(
        "concentration", method="ppca", pretransform="log"
    )
    other = network.isel(station=slice(120, None))
    gaps = other.truth.where(other.concentration.isnull())
    rmse, coverage = figures(*model.fill(other, return_std=True), gaps)
    assert rmse < 0.25
    assert coverage > 0.82


def test_a_shortfall_is_added_and_a_surplus_divided_out():
    scale = ErrorScale.fit(np.array([4.0, 0.5]), np.ones(2), np.array([1e6, 1e6]), 30)
    np.testing.assert_allclose(scale.factor.ravel(), [1, 0.5], atol=1e-3)
    np.testing.assert_allclose(scale.extra.ravel(), [3, 0], atol=1e-3)


def test_beijing_outages(data_dir):
    steps = {"time": slice(0, 1500)}
    data = xr.load_dataset(data_dir / "stations/beijing_hourly_cube.nc").concentration.isel(steps)
    hidden = xr.load_dataset(data_dir / "holdouts/beijing_hourly_cube.nc").outage.isel(steps) == 1
    truth, kept = np.log1p(data), data.where(~hidden)
    filled = np.log1p(kept.stpca.fill(pretransform="log1p", standardize=True))
    network = np.log1p(kept).mean("station")
    rival = network + (np.log1p(kept) - network).mean("time")
    errors = [
        (((own - truth) / truth.std(("station", "time"))) ** 2).where(hidden).mean()
        for own in (filled, rival)
    ]
    assert errors[0] < 0.7 * errors[1]
