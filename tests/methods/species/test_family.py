import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xstpca
from xstpca.datasets import fifteen_pollutants, pollutant_network
from xstpca.methods.species import modes as species_modes
from xstpca.validation import sample

CUBE_METHODS = ["smc", "predpca", "proprpca-spline"]
METHODS = [*CUBE_METHODS, "proprpca-krige"]
COVARIATES = ["traffic", "land_use"]


def logged(ds):
    return ds.assign({name: np.log(ds[name]) for name in ("concentration", "truth")})


@pytest.fixture(scope="module")
def table():
    return logged(pollutant_network(90))


@pytest.fixture(scope="module")
def cube():
    return logged(pollutant_network(36, 30))


def fit(ds, method="smc", **options):
    options = {"n_modes": 3, "local": False, "covariates": COVARIATES} | options
    return ds.stpca.fit("concentration", method=method, **options)


def rmse(estimate, truth):
    return float(((estimate - truth) ** 2).mean()) ** 0.5


def split(ds):
    return ds.isel(station=slice(10, None)), ds.isel(station=slice(10))


@pytest.mark.parametrize("method", METHODS)
def test_table_is_filled_scored_and_predicted(table, method, tmp_path):
    training, test = split(table)
    model = fit(training, method)
    components, scores = model.components(), model.scores()
    assert (components.dims, scores.dims) == (("mode", "species"), ("station", "mode"))
    np.testing.assert_allclose((components**2).sum("species"), 1)
    assert (components.max("species") == abs(components).max("species")).all()
    assert rmse(model.reconstruct(), model.mean() + scores.dot(components)) < 1e-12
    xr.testing.assert_allclose(model.transform(training), scores)
    xr.testing.assert_allclose(model.fill(training), model.fill())
    # The simulated noise is 0.12, and the species' means alone give about 0.5.
    assert rmse(model.fill().where(training.concentration.isnull()), training.truth) < 0.25
    assert rmse(model.predict(test), test.truth) < 0.2
    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.predict_scores(test), model.predict_scores(test))
    xr.testing.assert_identical(loaded.transform(test), model.transform(test))


def test_complete_data_give_projections_and_one_answer(table):
    complete = table.assign(concentration=table.truth)
    first, *others = (fit(complete, method) for method in CUBE_METHODS)
    for other in others:
        xr.testing.assert_allclose(other.components(), first.components(), atol=1e-6)
    projected = (table.truth - table.truth.mean("station")).dot(first.components())
    assert rmse(first.scores(), projected) < 1e-10
    np.testing.assert_allclose(first.explained_variance(), projected.var("station", ddof=1))


@pytest.mark.parametrize("method", ["smc", "proprpca-spline"])
def test_the_predictable_score_comes_first_despite_informative_gaps(method):
    ds = fifteen_pollutants(scenario=2, missing="mar")
    options = {"covariates": ["r1", "r2"], "n_modes": 2, "order": "variance"}
    model = fit(ds.isel(station=slice(400)), method, **options)
    test = ds.isel(station=slice(400, None))
    true, (kriged, std) = model.transform(test), model.predict_scores(test, return_std=True)
    assert (model.components()[0, :5] ** 2).sum() > 0.8
    assert rmse(kriged[:, 0], true[:, 0]) ** 2 < 0.3 * true[:, 0].var()
    assert 0.8 < ((kriged - true) / std).std() < 1.4
    assert abs(model.mean()[:5]).max() < 0.25 < abs(ds.concentration[:400, :5].mean())


def test_automatic_settings(table):
    model = fit(table, n_modes="auto")
    assert (model.params["n_modes"], model.params["n_splines"]) == (3, 10)
    again = fit(table, penalty=model.params["penalty"])
    xr.testing.assert_allclose(again.components(), model.components(), atol=1e-5)
    validated = fit(table, n_modes="auto", penalty="validation")
    tried = validated.diagnostics
    assert validated.params["penalty"] == tried.trial_penalty[np.argmin(tried.trial_rmse.values)]
    shares = fit(table, n_modes=0.8).explained_variance_ratio().cumsum()
    assert shares[-2] < 0.8 <= shares[-1]


def test_modes_can_be_ordered_by_variance():
    ds = fifteen_pollutants(scenario=2).isel(station=slice(150))
    options = {"covariates": ["r1", "r2"], "n_splines": 20}
    found, ordered = (fit(ds, order=order, **options) for order in ("found", "variance"))
    variances = found.explained_variance().values
    assert np.any(np.diff(variances) > 0)
    np.testing.assert_allclose(ordered.explained_variance(), np.sort(variances)[::-1])
    assert rmse(ordered.reconstruct(), found.reconstruct()) < 1e-10


@pytest.mark.parametrize("method", ["proprpca-spline", "proprpca-krige"])
def test_deflation_changes_only_later_modes(table, method):
    own, published = (fit(table, method, deflation=how).components() for how in ("model", "zero"))
    xr.testing.assert_allclose(own[0], published[0], atol=1e-5)
    assert abs(own[1] - published[1]).max() > 1e-3


@pytest.mark.parametrize("method", CUBE_METHODS)
def test_cube_is_filled_scored_and_predicted(cube, method):
    training, test = split(cube)
    training = training.assign(
        concentration=training.concentration.where(cube.time != cube.time[9])
    )
    model = fit(training, method)
    assert model.scores().dims == ("station", "time", "mode")
    xr.testing.assert_allclose(model.transform(training), model.scores())
    xr.testing.assert_allclose(model.fill(training.chunk(time=7)).compute(), model.fill())
    climate = training.concentration.mean(["station", "time"])
    for day in (9, 20):
        truth = training.truth.where(training.concentration.isnull()).isel(time=day)
        assert rmse(model.fill().isel(time=day), truth) < 0.65 * rmse(climate, truth)
    kriged, std = model.predict_scores(test, return_std=True)
    error = kriged - model.transform(test.assign(concentration=test.truth))
    assert 0.6 < (error / std).std() < 1.4
    assert (std.isel(time=9) > std.isel(time=8)).all()
    assert rmse(model.predict(test), test.truth) < 0.5 * rmse(climate, test.truth)


@pytest.mark.slow
def test_an_unmeasured_species_borrows_from_the_rest(cube):
    lost = (cube.station == "S003") & (cube.species == "sulfate")
    ds = cube.assign(concentration=cube.concentration.where(~lost))
    plain, local = (fit(ds, local=local).fill() for local in (False, True))
    truth = cube.truth.where(lost)
    assert rmse(local, truth) < rmse(plain, truth) < 0.6 * float(truth.std())


def counted(ds, chunks):
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    values = da.from_array(ds.concentration.values, chunks).map_blocks(
        read, meta=np.empty((0, 0, 0))
    )
    return ds.assign(concentration=ds.concentration.copy(data=values)), reads


@pytest.mark.parametrize("method", ["smc", "proprpca-spline"])
def test_a_large_lazy_cube_takes_three_reads_and_gives_the_same(cube, method, monkeypatch):
    expected = fit(cube, method, n_modes="auto", standardize=True)
    monkeypatch.setattr(sample, "SAMPLE_VALUES", 2000)
    lazy, reads = counted(cube, (13, 8, 5))
    model = fit(lazy, method, n_modes="auto", standardize=True)
    filled = model.fill()
    assert sum(reads) <= 3 * cube.concentration.size
    assert filled.chunks is not None
    xr.testing.assert_allclose(filled.compute(), expected.fill(), atol=1e-6)
    xr.testing.assert_allclose(model.scores(), expected.scores(), atol=1e-6)


@pytest.mark.parametrize("method", CUBE_METHODS)
def test_a_cube_too_large_for_its_scores_reports_those_of_the_trend(cube, method, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_VALUES", 2000)
    monkeypatch.setattr(species_modes, "SCORED_VALUES", 2000)
    lazy, reads = counted(cube, (36, 8, 8))
    model = fit(lazy, method)
    assert sum(reads) <= 2 * cube.concentration.size
    assert rmse(model.reconstruct(), cube.truth) < 0.25
    assert rmse(model.predict_scores(cube), model.scores()) < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_a_grid_of_pixels_with_species_as_variables(method):
    rng = np.random.default_rng(0)
    grid = xr.Dataset(coords={"lat": np.linspace(50, 40, 12), "lon": np.linspace(175, 185, 14)})
    field = np.sin(grid.lat / 3) + np.cos(grid.lon / 4)
    truth = grid.assign({name: field * k + k for k, name in enumerate("abcd", 1)})
    noisy = truth.map(lambda v: (v + rng.normal(0, 0.1, v.shape)).where(rng.random(v.shape) > 0.2))
    model = noisy.stpca.fit(list("abcd"), method=method, n_modes=1, local=False)
    np.testing.assert_allclose(model.components()[0], np.arange(1, 5) / 30**0.5, atol=0.02)
    assert model.scores().dims == ("lat", "lon", "mode")
    assert rmse(model.fill().to_dataarray(), truth.to_dataarray()) < 0.3


@pytest.mark.parametrize("method", METHODS)
def test_constant_species_empty_station_and_shared_positions(table, method):
    values = table.concentration.where(table.species != "zinc", 1e6).where(table.station != "S004")
    ds = table.assign(concentration=values).isel(station=[*range(60), 0, 1])
    ds = ds.assign_coords(station=np.arange(62))
    with pytest.warns(UserWarning, match="1 station has a position and no data"):
        model = fit(ds, method, standardize=True)
    np.testing.assert_allclose(model.components().sel(species="zinc"), 0, atol=1e-6)
    assert model.scores().isnull().any("mode").values.nonzero()[0].tolist() == [4]
    predicted = model.predict(ds.isel(station=[4]))
    np.testing.assert_allclose(predicted.sel(species="zinc"), 1e6)
    assert rmse(predicted.drop_sel(species="zinc"), ds.truth) < 0.3


def test_odd_covariates_are_named(table):
    holes = table.assign(traffic=table.traffic.where(table.station > "S002"))
    with pytest.warns(UserWarning, match="traffic.* 3 of 90"):
        model = fit(holes)
    at = table.isel(station=[5, 6])
    with pytest.warns(UserWarning, match="land_use.*harbour"):
        assert model.predict(at.assign(land_use=("station", ["harbour", "rural"]))).notnull().all()
    with pytest.raises(ValueError, match="traffic"):
        model.predict_scores(at.drop_vars("traffic"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda v: v.where(v.species != "zinc"), {}, '"zinc" has no observed value'),
        (lambda v: v * 0 + 1, {}, "constant"),
        (lambda v: v.fillna(1).where(v.station < "S002"), {}, "Only 2 stations"),
        (lambda v: v, {"n_modes": 9}, "more than the 8"),
        (lambda v: v, {"n_splines": 2, "covariates": None}, "n_splines"),
        (lambda v: v, {"penalty": 1e9}, "leaves no mode"),
        (lambda v: v, {"penalty": "best"}, "validation"),
        (lambda v: v, {"covariance": "spherical"}, "matern"),
        (lambda v: v, {"weights": "coslat"}, "weights"),
    ],
)
def test_bad_input_is_refused(table, change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(table.assign(concentration=change(table.concentration)), **options)


def test_krige_refuses_time(cube):
    with pytest.raises(ValueError, match="without time"):
        fit(cube, "proprpca-krige")


def test_resampled_fits_scatter_about_the_fit(table):
    model = fit(table)
    draws = [model._state.resample(np.random.default_rng(seed)).loadings[0] for seed in range(20)]
    low, high = np.min(draws, axis=0), np.max(draws, axis=0)
    assert np.all((low < model.components()[0]) & (model.components()[0] < high))
    assert np.all(high - low < 0.4)


def test_beijing_outages(data_dir):
    season = {"time": slice(0, 24 * 120)}
    truth = xr.load_dataset(data_dir / "stations/beijing_hourly_cube.nc").concentration.isel(season)
    hidden = xr.load_dataset(data_dir / "holdouts/beijing_hourly_cube.nc").outage.isel(season) == 1
    filled = truth.where(~hidden).stpca.fill(pretransform="log1p", standardize=True)
    logs, gappy = np.log1p(truth), np.log1p(truth.where(~hidden))
    network = gappy.mean("station")
    rival = network + (gappy - network).mean("time")
    assert rmse(np.log1p(filled).where(hidden), logs) < 0.85 * rmse(rival.where(hidden), logs)


@pytest.mark.slow
def test_error_bars_hold_at_times_that_no_station_measured():
    ds = logged(pollutant_network(12, 300))
    lost = ds.time.dt.dayofyear % 10 < 3
    model = fit(ds.assign(concentration=ds.concentration.where(~lost)))
    filled, std = model.fill(return_std=True)
    assert (std.isel(time=10, drop=True) > std.isel(time=15, drop=True)).all()
    assert 0.75 < rmse(((filled - ds.truth) / std).where(lost), 0) < 1.25
