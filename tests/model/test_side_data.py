"""Covariates that vary in time, and each observation's own error."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import xstpca
from tests.networks import rmse_in_gaps, weather, with_outages
from xstpca import datasets

STATIONS = {"method": "pca", "n_modes": 1, "impute_modes": 1}
GRID = {"method": "pca", "n_modes": 1, "impute_modes": 1}


def model_output(time):
    """A field on a grid of its own, with detail that a network cannot resolve."""
    noise = np.random.default_rng(5).standard_normal((len(time), 21, 21))
    field = ndimage.gaussian_filter(noise, (0, 1, 1))
    axis = np.linspace(0, 100, 21)
    coords = {"time": time, "y": axis[::-1], "x": axis}
    return xr.DataArray(field / field.std(), coords, ("time", "y", "x"), name="output")


@pytest.fixture(scope="module")
def network():
    """Stations whose values are weather plus twice a model's output, and that output."""
    base = weather(50, 24)
    output = model_output(base.time)
    at_stations = output.interp(x=base.x, y=base.y)
    truth = (base + 2 * at_stations).rename("value")
    ds = xr.Dataset({"value": with_outages(truth), "output": at_stations, "truth": truth})
    return ds.isel(station=slice(18)), ds.isel(station=slice(18, None)), output


@pytest.fixture(scope="module")
def model(network):
    return network[0].stpca.fit("value", covariates="output", **STATIONS)


def test_a_covariate_helps_in_gaps_and_at_new_sites(network, model):
    train, test, _ = network
    assert float(model.diagnostics["covariate_slope"].sel(covariate="output")) == pytest.approx(
        2, abs=0.1
    )
    assert rmse_in_gaps(model.fill(), train["truth"], train["value"]) < 0.6
    predicted, std = model.predict(test, return_std=True)
    assert (predicted - test["truth"]).std() < 0.7
    assert 0.8 < (abs(predicted - test["truth"]) < 1.645 * std).mean() < 0.98
    xr.testing.assert_allclose(model.average("time", at=test), predicted.mean("time"))
    xr.testing.assert_allclose(model.fill(train.chunk(time=20, station=7)), model.fill(), atol=0.05)


def test_a_covariate_on_its_own_grid_is_interpolated_to_the_data_and_to_at(
    network, model, tmp_path
):
    train, test, output = network
    gridded = train["value"].chunk(time=20).stpca.fit(covariates=output.chunk(time=9), **STATIONS)
    assert gridded.fill().chunks
    xr.testing.assert_allclose(gridded.fill(), model.fill(), atol=1e-3)
    gridded.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(loaded.predict(test[["x", "y"]]), model.predict(test), atol=1e-3)
    xr.testing.assert_allclose(train["value"].stpca.fill(**loaded.params), model.fill(), atol=1e-3)


def test_a_table_of_addresses_brings_its_covariate_or_takes_the_models(network, model):
    train, test, output = network
    rows = test.isel(time=7).to_dataframe()[["x", "y", "time", "output"]].reset_index(drop=True)
    wanted = model.predict(test).isel(time=7)
    np.testing.assert_allclose(model.predict(rows), wanted, atol=1e-6)
    gridded = train["value"].stpca.fit(covariates=output, **STATIONS)
    np.testing.assert_allclose(gridded.predict(rows.drop(columns="output")), wanted, atol=1e-3)


def test_a_covariate_without_time_is_interpolated_from_its_grid_too(network):
    train, test, output = network
    height = output[0].drop_vars("time").rename("height")
    effect = 5 * height.interp(x=train.x, y=train.y)
    model = (train["truth"] - 2 * train["output"] + effect).stpca.fit(
        covariates=height, n_modes=1, smoothing=1.0
    )
    wanted = 5 * height.interp(x=test.x, y=test.y)
    assert abs(model.predict(test[["x", "y"]]).mean("time") - wanted).max() < 1


def test_a_covariate_that_is_not_there_is_named(network, model):
    train, test, output = network
    with pytest.raises(ValueError, match=r'"output" is known only at stations'):
        model.predict(test[["x", "y"]])
    with pytest.raises(ValueError, match=r'"output" does not cover 10 of the 50 times'):
        train.stpca.fit("value", covariates=output[:40])
    with pytest.raises(ValueError, match=r'grid of the covariate "output" covers no place'):
        train.stpca.fit("value", covariates=output.assign_coords(x=output.x + 500))
    with pytest.raises(ValueError, match=r"output, one has no value"):
        train.stpca.fit("value", covariates=output * np.nan)
    with pytest.raises(TypeError, match="only numbers can vary in time"):
        train.stpca.fit("value", covariates=train["output"].astype(str))


def test_gaps_in_a_covariate_are_closed_or_named(network):
    train, _, output = network
    holes = np.random.default_rng(0).random(output.shape) < 0.02
    filled = train.stpca.fill("value", covariates=output.where(~holes), **STATIONS)
    assert rmse_in_gaps(filled, train["truth"], train["value"]) < 0.8
    silent = output.where((output.time < output.time[20]) | (output.time > output.time[30]))
    with pytest.warns(UserWarning, match="missing everywhere for several steps"):
        assert train.stpca.fill("value", covariates=silent, **STATIONS).notnull().all()


def test_a_covariate_in_time_alone_fills_steps_without_any_data():
    base = weather(50, 8)
    heat = xr.DataArray(np.random.default_rng(1).standard_normal(50), [base.time], name="heat")
    truth = base + 5 * heat
    data = truth.where(np.arange(50)[:, None] % 6 > 0)
    assert rmse_in_gaps(data.stpca.fill(covariates=heat, **STATIONS), truth, data) < 1.2


def test_cross_validation_takes_covariates_along(network):
    train, _, output = network
    figures = train["value"].stpca.cross_validate(
        methods={"pca": STATIONS}, scheme="sites", folds=2, covariates=output, local=False
    )
    assert figures["rmse"].max() < 1.2


@pytest.fixture(scope="module")
def lake():
    ds = datasets.lake(2, 24)
    model = ds.stpca.fit("lswt", **GRID)
    return ds, rmse_in_gaps(model.fill(), ds["truth"], ds["lswt"])


def test_a_coarse_sensor_that_sees_through_clouds_helps_a_grid(lake, tmp_path):
    ds, plain_error = lake
    coarse = ds["truth"].coarsen(lat=2, lon=2).mean().rename("microwave")
    model = ds.chunk(time=10, lat=13).stpca.fit("lswt", covariates=coarse, **GRID)
    filled = model.fill()
    assert filled.chunks
    assert rmse_in_gaps(filled, ds["truth"], ds["lswt"]) < 0.6 * plain_error
    model.save(tmp_path / "model.nc")
    xr.testing.assert_allclose(xstpca.load(tmp_path / "model.nc").fill(ds), filled, atol=0.01)
    assert (
        abs(model.predict(ds.isel(lat=slice(8, 16), lon=slice(6, 10))) - ds["truth"]).mean() < 0.2
    )


def test_a_noisy_covariate_does_no_harm(lake):
    ds, plain_error = lake
    noisy = ds["truth"] + np.random.default_rng(0).normal(0, 1.5, ds["truth"].shape)
    filled = ds.stpca.fill("lswt", covariates=noisy, **GRID)
    assert rmse_in_gaps(filled, ds["truth"], ds["lswt"]) < 1.03 * plain_error


def with_errors(data, size):
    rng = np.random.default_rng(2)
    errors = data.copy(data=np.where(rng.random(data.shape) < 0.4, size, 0.02))
    return xr.Dataset({"value": data + errors * rng.standard_normal(data.shape), "sigma": errors})


@pytest.mark.parametrize("kind", ["grid", "stations"])
def test_observations_count_by_their_own_errors(kind, lake, tmp_path):
    truth = lake[0]["truth"] if kind == "grid" else weather(120, 15)
    ds = with_errors(lake[0]["lswt"] if kind == "grid" else with_outages(truth, 2), 2.0)
    unweighted = rmse_in_gaps(ds.stpca.fill("value", robust=False, **GRID), truth, ds["value"])
    model = ds.chunk(time=17).stpca.fit(errors="sigma", **GRID)
    filled = model.fill().compute()
    assert rmse_in_gaps(filled, truth, ds["value"]) < 0.85 * unweighted
    xr.testing.assert_equal(filled.where(ds["value"].notnull()), ds["value"])
    assert model.params["errors"] == "sigma"
    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(loaded.fill(ds), filled, atol=0.1 * unweighted)


def test_bad_or_absent_errors_are_named():
    ds = with_errors(weather(30, 6), 1.0)
    with pytest.raises(ValueError, match="negative"):
        ds.stpca.fit("value", errors=-ds["sigma"])
    with pytest.raises(ValueError, match='errors "sd" is not among'):
        ds.stpca.fit("value", errors="sd")
    with pytest.raises(ValueError, match="must lie on the places"):
        ds.stpca.fit("value", errors=ds["sigma"][:, :4])
    with pytest.raises(ValueError, match="must say whose"):
        ds.assign(other=ds["value"]).stpca.fit(["value", "other"], errors="sigma")
    model = ds.stpca.fit("value", errors=ds["sigma"].where(ds["value"] > -1), **STATIONS)
    xr.testing.assert_identical(ds.stpca.fill("value", **model.params), model.fill())
    later = ds["value"].assign_coords(time=ds.time + np.timedelta64(10, "D"))
    with pytest.warns(UserWarning, match="lack their errors"):
        model.fill(later)
