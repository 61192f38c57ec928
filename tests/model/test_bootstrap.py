import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.methods.lowrank.test_family import counted, fit
from xstpca import datasets
from xstpca.model.bootstrap import _TailStatistics


def table(seed, n_rows, n_columns, missing):
    rng = np.random.default_rng(seed)
    waves = np.cos(np.outer([1, 2], np.linspace(0.2, 3, n_columns)))
    values = rng.standard_normal((n_rows, 2)) * [3, 1.5] @ waves
    values += 0.7 * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < missing] = np.nan
    return xr.DataArray(values, dims=("time", "station"))


def test_streamed_quantiles_are_exact():
    draws = np.random.default_rng(0).standard_normal((150, 7))
    spread = _TailStatistics(np.ones(7), len(draws), 0.9)
    for draw in draws:
        spread.add(draw)
    figures = spread.figures()
    np.testing.assert_allclose(figures["_lower"], np.quantile(draws, 0.05, axis=0))
    np.testing.assert_allclose(figures["_upper"], np.quantile(draws, 0.95, axis=0))
    np.testing.assert_allclose(figures["_std"], draws.std(axis=0, ddof=1))


@pytest.mark.parametrize("n_columns", [12, 90])
def test_a_resample_of_complete_data_equals_a_refit(n_columns):
    data = table(0, 30, n_columns, 0)
    model = fit(data)
    modes = model._state.resample(np.random.default_rng(1))
    again = fit(data[np.random.default_rng(1).integers(30, size=30)])
    np.testing.assert_allclose(modes.components(model._state.axes).values[:, 0], again.components())
    np.testing.assert_allclose(
        modes.variance(model._state.axes)[0].values, again.explained_variance()
    )


@pytest.mark.parametrize("by", ["station", "species"])
def test_spread_under_gaps_is_that_of_repeated_experiments(by):
    tables = [table(seed, 150, 16, 0.4) for seed in range(30)]
    if by == "species":
        tables = [own.rename(station="species").rename(time="station") for own in tables]
    models = [fit(own, "ippca") for own in tables]
    found = models[0].bootstrap(100)
    components = xr.concat([model.components() for model in models], "run")
    components *= np.sign(xr.dot(components, components[0], dim=by))
    variances = xr.concat([model.explained_variance() for model in models], "run")
    for name, runs in (("components", components), ("explained_variance", variances)):
        assert 0.7 < float(found[f"{name}_std"].mean() / runs.std("run").mean()) < 1.4


def test_no_reread_same_seed_and_a_loaded_model(tmp_path):
    data = datasets.lake(3, 12)["lswt"]
    lazy, reads = counted(data, {"time": 12})
    model = fit(lazy, "ippca")
    before, found = len(reads), model.bootstrap(20)
    assert len(reads) == before
    assert not found.equals(model.bootstrap(20, random_state=1))
    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    with pytest.raises(ValueError, match="data=data"):
        loaded.bootstrap()
    xr.testing.assert_allclose(loaded.bootstrap(20, data=data), found, atol=1e-6)


@pytest.mark.parametrize("method", ["pca", "smc", "fts", "fpca"])
@pytest.mark.parametrize("rotated", [False, True])
def test_intervals_of_each_family_surround_the_estimate(method, rotated):
    if method == "fpca":
        data = datasets.lake(3, 12)["lswt"]
    elif method == "fts":
        data = datasets.air_quality_network(12)["pm10"]
    else:
        data = datasets.pollutant_network(60)["concentration"]
    model = fit(data, method)
    found = (model.rotate() if rotated else model).bootstrap(20)
    for name in ("components", "explained_variance"):
        inside = (found[f"{name}_lower"] < found[name]) & (found[name] < found[f"{name}_upper"])
        assert inside.sum() > 0.8 * found[name].count()


@pytest.mark.parametrize("options", [{"n_resamples": 1}, {"level": 95}, {"random_state": -1}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(table(0, 20, 5, 0)).bootstrap(**options)
