"""`quantile` and `sample`."""

import dask
import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cases import CASES, case
from tests.cubes import refuse_to_compute
from tests.gaussian import UNTUNED, cube, network, places, smooth_noise
from tests.saved.record import FOLDER


@pytest.fixture(scope="module")
def sea():
    cloudy, true = cube()
    return cloudy, true, cloudy.stpca.fit()


def correlation(first, second):
    is_pair = np.isfinite(first.values + second.values)
    return np.corrcoef(first.values[is_pair], second.values[is_pair])[0, 1]


def test_quantiles_hold_what_they_claim(sea):
    cloudy, true, model = sea
    probabilities = [0.01, 0.25, 0.5, 0.75, 0.99]
    quantiles = model.quantile(probabilities)
    assert quantiles.dims == ("quantile", *cloudy.dims)
    assert quantiles.attrs == cloudy.attrs
    below = (true < quantiles).where(cloudy.isnull()).mean(cloudy.dims)
    np.testing.assert_allclose(below, probabilities, atol=0.04)
    np.testing.assert_allclose(below[[0, -1]], [0.01, 0.99], atol=0.008)
    xr.testing.assert_identical(model.quantile(0.25), quantiles.sel(quantile=0.25))


def test_quantiles_have_the_skew_of_the_errors():
    gappy, _ = network()
    spikes = np.random.default_rng(0).exponential(2, gappy.shape)
    low, median, high = (gappy + spikes).stpca.fit(**UNTUNED).quantile([0.05, 0.5, 0.95])
    assert (high - median).sum() > 1.8 * (median - low).sum()


def test_draws_match_the_quantiles_and_err_together_as_the_fill_does(sea):
    cloudy, true, model = sea
    gaps = cloudy.isnull()
    draws = model.sample(40)
    assert draws.dims == ("draw", *cloudy.dims)
    assert (draws < model.quantile(0.9)).where(gaps).mean() == pytest.approx(0.9, abs=0.01)
    filled, std = model.fill(return_std=True)
    errors, drawn = (((values - filled) / std).where(gaps) for values in (true, draws))
    for dim, lag in (("lon", 1), ("lat", 3), ("time", 1), ("time", 8)):
        wanted = correlation(errors, errors.shift({dim: lag}))
        assert correlation(drawn, drawn.shift({dim: lag})) == pytest.approx(wanted, abs=0.15)


def test_species_that_err_together_are_drawn_together():
    gappy, _ = network(20, 300)
    other = -gappy + 0.1 * smooth_noise(gappy.shape, 0, 9)
    model = xr.Dataset({"a": gappy, "b": other}).stpca.fit(["a", "b"], n_modes=1)
    errors = (model.sample(10) - model.fill()).where(gappy.isnull())
    assert correlation(errors.a, errors.b) < -0.6


def test_a_seed_gives_the_same_draws_under_any_chunks_and_for_any_number(sea):
    cloudy, _, model = sea
    wanted = model.sample(3, cloudy, random_state=5)
    for chunks in ({"time": 7}, {"lat": 5, "lon": 9}):
        with dask.config.set(scheduler=refuse_to_compute):
            draws = model.sample(2, cloudy.chunk(chunks), random_state=5)
        xr.testing.assert_allclose(draws, wanted[:2], atol=1e-4)
    assert abs(model.sample(1, cloudy, random_state=6)[0] - wanted).max(cloudy.dims).min() > 0.3


def test_draws_at_a_place_do_not_depend_on_the_other_targets():
    gappy, _ = network(15, 40)
    model = gappy.stpca.fit(**UNTUNED)
    at = places([5.5, 6.0, 6.002, np.nan], [46.0, 47.0, 47.0, np.nan])
    draws = model.sample(30, at=at)
    assert draws.dims == ("draw", "time", "point")
    assert draws.isel(point=3).isnull().all()
    some = model.sample(30, at=at.isel(point=[2, 0]).assign_coords(time=gappy.time[10:20]))
    xr.testing.assert_allclose(some, draws.isel(point=[2, 0], time=slice(10, 20)), atol=1e-5)
    errors = draws - draws.mean("draw")
    near, far = (correlation(errors.isel(point=1), errors.isel(point=k)) for k in (2, 0))
    assert near > far + 0.2


def test_targets_are_predicted_from_new_data():
    gappy, true = network(30, 300, freq="2D")
    model = gappy[:200, :25].stpca.fit(**UNTUNED)
    new = gappy[200:, :25]
    low, median, high = model.quantile([0.05, 0.5, 0.95], new, at=true[0, 25:].drop_vars("time"))
    true = true[200:, 25:]
    assert float(((median - true) ** 2).mean()) < 0.4
    assert 0.8 < ((low < true) & (true < high)).mean() < 0.98


@pytest.mark.parametrize("name", CASES)
def test_every_method_keeps_observations_lazily_and_after_loading(name):
    ds, var, _ = case(name)
    model = xstpca.load(FOLDER / "v2" / f"{name}.nc")
    chunks = {dim: max(4, size // 2) for dim, size in ds[var].sizes.items()}
    lazy = ds.assign({var: ds[var].variable.chunk(chunks)})
    filled = model.fill(ds)
    with dask.config.set(scheduler=refuse_to_compute):
        results = model.sample(2, lazy), model.quantile([0.1, 0.9], lazy)
    for first, second in (result.compute().drop_vars(result.dims[0]) for result in results):
        xr.testing.assert_equal(first.where(ds[var].notnull()), ds[var])
        xr.testing.assert_equal(first.isnull(), filled.isnull())
        assert (first != second).where(ds[var].isnull() & filled.notnull()).mean() > 0.95
    first = {dim: slice(3) for dim in ("station", "lat") if dim in ds.dims}
    at = ds.isel(first).drop_dims("time", errors="ignore")
    low, high = model.quantile([0.1, 0.9], at=at)
    predicted = model.predict(at)
    assert ((low < predicted) & (predicted < high)).sum() == predicted.count() > 0


def test_levels_are_drawn_apart_and_keep_what_has_no_model():
    gappy, _ = network(12, 40)
    depth = xr.DataArray([0, 5], dims="depth", name="depth")
    ds = xr.concat([xr.Dataset({"a": gappy, "b": b}) for b in (gappy + 1, gappy * np.nan)], depth)
    ds = ds.transpose("time", "depth", "station")
    model = ds.stpca.fit(["a", "b"], n_modes=1)
    draws = model.sample(4)
    assert draws.a.dims == ("draw", "time", "depth", "station")
    xr.testing.assert_equal(draws.isel(draw=1, drop=True).where(ds.notnull()), ds)
    errors = (draws - model.fill()).a.where(gappy.isnull())
    assert abs(correlation(errors.sel(depth=0), errors.sel(depth=5))) < 0.3
    with pytest.raises(ValueError, match='its own "depth"'):
        model.sample(1, at=places([6.0], [46.0]).assign_coords(depth=("point", [5])))
    assert model.quantile(0.5).a.dims == ds.a.dims
    assert model.average("space", return_std=True)[1].a.dims == ("time", "depth")


def test_shares_come_back_as_amounts():
    ds, var, options = case("smc")
    ds["mass"] = 1000 * (1 + abs(ds["traffic"]))
    model = ds.stpca.fit(var, total="mass", **options)
    low, high = model.quantile([0.2, 0.8])
    filled = model.fill()
    assert ((low <= filled) & (filled <= high)).all()
    xr.testing.assert_allclose(model.average("space"), filled.mean("station"), rtol=1e-5)


def test_a_model_of_format_1_says_what_it_needs():
    ds, _, _ = case("fpca")
    model = xstpca.load(FOLDER / "v1" / "fpca.nc")
    calls = (
        lambda: model.quantile(0.5, ds),
        lambda: model.sample(1, ds),
        lambda: model.average("time", ds, return_std=True),
        model.plot.calibration,
    )
    for call in calls:
        with pytest.raises(ValueError, match=r"earlier release.*Fit it again"):
            call()
    xr.testing.assert_allclose(model.average("time", ds), model.fill(ds).mean("time"), rtol=1e-5)


def test_bad_arguments_are_named(sea):
    cloudy, _, model = sea
    for q in (0, 1, 95, [], [[0.5]], "median", np.nan):
        with pytest.raises(ValueError, match="q must be"):
            model.quantile(q)
    for n in (0, 2.5, True, cloudy):
        with pytest.raises(ValueError, match="n must be"):
            model.sample(n)
    with pytest.raises(ValueError, match="random_state"):
        model.sample(1, random_state=-1)
    with pytest.raises(ValueError, match="pass at="):
        model.sample(1, places([1.0], [42.0]))
    with pytest.raises(MemoryError, match="Ask for fewer"):
        model.sample(10**8)
    stations = network(10, 20)[0].rename(station="draw").stpca.fit(n_modes=1)
    with pytest.raises(ValueError, match='dimension name "draw"'):
        stations.sample(1)


@pytest.mark.parametrize(("pretransform", "lowest"), [("asinh", -np.inf), ("log1p", 0)])
def test_undoing_a_pretransform_does_not_blow_up_the_tails(pretransform, lowest):
    gappy, true = ((300 * array).clip(lowest) for array in network(15, 80))
    model = gappy.stpca.fit(pretransform=pretransform, **UNTUNED)
    reach = max(abs(model.fill()).max(), abs(gappy).max()) * 3.1
    assert abs(model.sample(20)).max() < reach
    mean, std = model.average(["space", "time"], return_std=True)
    assert abs(mean - true.mean()) < 2 * std
    assert std < gappy.std() / 2


def test_on_a_grid_what_the_modes_miss_of_new_data_widens_the_targets(sea):
    cloudy, true, model = sea
    stripes = 3 * (-1) ** xr.DataArray(np.arange(14), dims="lon")
    low, high = model.quantile([0.05, 0.95], cloudy + stripes, at=true.coords.to_dataset())
    assert ((low < true + stripes) & (true + stripes < high)).mean() > 0.85


@pytest.mark.parametrize("unit", [1e-25, 1e20])
@pytest.mark.parametrize("simulate", [lambda: cube(20, 8), lambda: network(10, 40)])
def test_single_precision_takes_any_unit(simulate, unit):
    gappy = simulate()[0].astype("f4")
    options = {"method": "pca", "n_modes": 2, "impute_modes": 2, "local": False}
    wanted, found = (
        data.stpca.fit(**options).average(["space", "time"], return_std=True)[1]
        for data in (gappy, gappy * np.float32(unit))
    )
    assert float(found) / unit == pytest.approx(float(wanted), rel=0.02)
