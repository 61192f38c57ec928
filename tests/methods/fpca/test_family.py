import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xstpca
from tests.cubes import FIXED, gap_error, grid, rmse, small_lake


@pytest.fixture(scope="module")
def ds():
    return small_lake(6)


@pytest.fixture(scope="module", params=[None, "year"])
def model(request, ds):
    return ds.stpca.fit("lswt", mask="lake", **FIXED | {"period": request.param})


def test_components_are_labelled_unit_and_positive(model):
    components, by_year = model.components(), model.params["period"] == "year"
    assert components.dims == ("mode", *["phase"] * by_year, "lat", "lon")
    assert model.scores().dims == ("cycle" if by_year else "time", "mode")
    assert list(components.mode) == [1, 2, 3]
    flat = components.fillna(0).values.reshape(3, -1)
    np.testing.assert_allclose((flat**2).sum(axis=1), 1)
    np.testing.assert_array_equal(flat.max(axis=1), abs(flat).max(axis=1))
    ratio = model.explained_variance_ratio()
    assert 0.5 < ratio.sum() < 1
    assert (ratio.diff("mode") < 0).all()


def test_the_parts_add_up_to_the_reconstruction(ds):
    model = ds.stpca.fit("lswt", **FIXED)
    for n in (0, 2, 3):
        first = {"mode": slice(n)}
        parts = model.mean() + (model.scores().isel(first) * model.components().isel(first)).sum(
            "mode"
        )
        xr.testing.assert_allclose(parts.transpose("time", ...), model.reconstruct(n), rtol=1e-10)


def test_shrinking_leaves_the_variances_of_complete_data_alone(ds):
    values = ds.truth.values.astype(float)[:, ds.lake > 0]
    expected = np.linalg.svd(values - values.mean(axis=0), compute_uv=False) ** 2
    model = ds.truth.stpca.fit(n_modes=6, smoothing=1.0)
    np.testing.assert_allclose(
        model.explained_variance_ratio(), expected[:6] / expected.sum(), rtol=0.01
    )


def test_transform_and_back(model, ds):
    scores = model.transform(ds)
    xr.testing.assert_allclose(scores, model.scores(), atol=1e-7)
    xr.testing.assert_allclose(model.inverse_transform(scores), model.reconstruct(), rtol=1e-9)
    xr.testing.assert_allclose(model.fill(ds), model.fill(), rtol=1e-9)


def test_new_years_are_scored_and_filled(model, ds):
    later = ds.isel(time=slice(24)).assign_coords(
        time=ds.time.to_index()[:24] + pd.DateOffset(years=20)
    )
    np.testing.assert_allclose(model.fill(later), model.fill()[:24], rtol=1e-5)
    back = model.inverse_transform(model.transform(later))
    assert list(np.unique(back.time.dt.year)) == [2030, 2031]


def test_predict_gives_the_reconstruction_at_pixels_and_nothing_on_land(model, ds):
    xr.testing.assert_allclose(model.predict(ds[["lat", "lon"]]), model.reconstruct(), rtol=1e-9)
    at = xr.Dataset(
        coords={
            "lat": ("p", [-5.1, -5.4, 10]),
            "lon": ("p", [30.02, 29.9, 30]),
            "time": ("p", ds.time.values[[7, 3, 3]]),
        }
    )
    with pytest.warns(UserWarning, match="33% of the targets lie far outside"):
        values, std = model.predict(at, return_std=True)
    assert values.dims == ("p",)
    assert values[2].isnull()
    assert (
        abs(values - ds.truth.sel(lat=at.lat, lon=at.lon, time=at.time, method="nearest")) < 4 * std
    )[:2].all()


def test_rank_is_chosen_or_follows_a_share():
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:12, :12] / 11
    shapes = [np.cos(np.pi * x), np.cos(np.pi * y), np.cos(np.pi * x) * np.cos(2 * np.pi * y)]
    values = np.tensordot(rng.standard_normal((60, 3)) * [3, 2, 1.5], shapes, 1)
    values += 0.2 * rng.standard_normal(values.shape)
    data = grid(np.where(rng.random(values.shape) < 0.3, np.nan, values))
    assert data.stpca.fit(local=False).params["n_modes"] == 3
    assert data.stpca.fit(n_modes="elbow").params["n_modes"] == 3
    ratio = data.stpca.fit(n_modes=0.8, local=False).explained_variance_ratio()
    assert ratio[:-1].sum() < 0.8 <= ratio.sum()
    with pytest.warns(UserWarning, match="short of 100.0%"):
        data[:8].stpca.fit(n_modes=0.99999, smoothing=50, local=False)


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_partial_cycles_uneven_and_empty_steps_and_unseen_pixels(ds, calendar):
    ds = ds.isel(time=np.delete(np.arange(5, 68), [9, 10, 30])).copy(deep=True)
    ds["lswt"][20] = ds["lswt"][:, 5:7, 8:10] = np.nan
    ds = ds.convert_calendar(calendar, align_on="date", use_cftime=calendar != "standard")
    model = ds.stpca.fit("lswt", mask="lake", **FIXED | {"period": "year", "n_modes": 2})
    assert list(model.scores().cycle) == list(range(2010, 2016))
    assert (model.fill().notnull() == ds.lake).all()
    assert gap_error(model.fill(), ds) < 0.6 * ds.truth.std()


def test_days_as_units():
    time, rng = pd.date_range("2020-03-01", periods=24 * 12, freq="h"), np.random.default_rng(1)
    strength = rng.standard_normal(12)
    truth = (np.repeat(strength, 24) * np.sin(2 * np.pi * np.arange(288) / 24))[
        :, None, None
    ] * np.ones((5, 6))
    data = grid(np.where(rng.random(truth.shape) < 0.4, np.nan, truth), time=time)
    scores = data.stpca.fit(period="day", n_modes=1, local=False).scores()
    assert (scores.cycle == time[::24]).all()
    assert abs(np.corrcoef(scores[:, 0], strength)[0, 1]) > 0.999


def test_unsorted_and_repeated_times(ds):
    order = np.random.default_rng(0).permutation(ds.sizes["time"])
    expected = ds.stpca.fill("lswt", **FIXED)
    xr.testing.assert_allclose(ds.isel(time=order).stpca.fill("lswt", **FIXED), expected[order])
    twice = ds.isel(time=[*range(20), 4, 5])
    assert gap_error(twice.stpca.fill("lswt"), twice) < 0.3


def test_detrend_takes_a_warming_out_of_the_modes(ds):
    warming = ds.lswt + 1.5 * xr.DataArray(np.arange(72) / 12, dims="time") * (ds.lon - 29)
    options = FIXED | {"period": "year", "n_modes": 1}
    plain, detrended = (warming.stpca.fit(detrend=flag, **options) for flag in (False, True))
    assert detrended.explained_variance() < 0.1 * plain.explained_variance()
    assert rmse(detrended.reconstruct(), warming) < rmse(plain.reconstruct(), warming)
    xr.testing.assert_allclose(detrended.transform(warming), detrended.scores(), atol=1e-7)


def test_scattered_stations(ds):
    water = ds.stack(station=("lat", "lon")).reset_index("station")
    water = water.isel(station=np.flatnonzero(water.lake))
    model = water.isel(station=slice(0, None, 2)).stpca.fit("lswt", method="fpca", local=False)
    unseen = water.isel(station=slice(1, None, 2))
    assert rmse(model.predict(unseen[["lat", "lon"]]), unseen.truth) < 0.3


def test_weights_discount_a_bad_patch(ds):
    bad = (ds.lon > 30.3) & (ds.lat < -5)
    noisy = ds.lswt + 5 * bad * ds.lswt.copy(
        data=np.random.default_rng(0).normal(size=ds.lswt.shape)
    )
    errors = [
        rmse(noisy.stpca.fit(weights=w, **FIXED).reconstruct(), ds.truth)
        for w in (None, 1 - 0.999 * bad)
    ]
    assert errors[1] < 0.6 * errors[0]


def test_a_pond_without_data_stays_empty_and_is_reported():
    values = np.random.default_rng(0).standard_normal((12, 8, 14))
    values[:, :, 8:] = np.nan
    mask = grid(np.tile(np.arange(14) // 4 != 2, (8, 1)))
    with pytest.warns(UserWarning, match="16 places in the domain are cut off"):
        model = grid(values).stpca.fit(mask=mask)
    assert model.diagnostics.unfilled_places == 16
    assert model.fill()[..., 12:].isnull().all()


def test_constant_data_fill_with_the_constant(ds):
    np.testing.assert_allclose((0 * ds.lswt + 7).stpca.fill().fillna(7), 7)


def test_a_fit_that_does_not_converge_says_so(ds):
    with pytest.warns(RuntimeWarning, match="did not converge. Raise max_iter"):
        model = ds.stpca.fit("lswt", max_iter=1, **FIXED)
    assert not model.diagnostics.converged


def test_bootstrap_brackets_the_fit(model):
    spread = model.bootstrap(12)
    assert all("mode" in variable.dims for variable in spread.values())
    assert all(np.isfinite(variable.max()) for variable in spread.values())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.lswt * np.nan, {}, "no observed value"),
        (lambda ds: ds.lswt.fillna(np.inf), {}, "infinite values"),
        (lambda ds: ds, {}, "Several variables could be meant: lswt, truth"),
        (lambda ds: ds.lswt, {"n_modes": 6, "period": "year"}, "6 years .* at most 5"),
        (lambda ds: ds.lswt, {"n_modes": 0}, "n_modes must be"),
        (lambda ds: ds.lswt, {"smoothing": -1}, "smoothing must be"),
        (lambda ds: ds.lswt, {"period": "day"}, "several steps in each day"),
        (lambda ds: ds.lswt, {"period": "month"}, "period must be"),
        (lambda ds: ds.lswt, {"method": "eof"}, "No method 'eof'"),
        (lambda ds: ds.lswt, {"n_splines": 4}, "has no option n_splines.*period, sample_dim"),
        (lambda ds: ds.lswt - 297, {"pretransform": "log"}, "values that are zero or negative"),
        (lambda ds: ds.lswt, {"mask": xstpca.datasets.lake(1, 9).lake}, "another grid"),
        (
            lambda ds: ds.lswt,
            {"mesh": xstpca.Mesh.from_polygon(shapely.box(0, 0, 1, 1), max_nodes=20)},
            "outside the mesh",
        ),
    ],
)
def test_bad_input_is_named(ds, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        change(ds).stpca.fit(**options)


def test_lake_victoria_as_in_the_paper(data_dir):
    ds = xr.load_dataset(data_dir / "cubes" / "lake_victoria.nc")
    hidden = xr.load_dataset(data_dir / "holdouts" / "lake_victoria.nc").random > 0
    filled = ds.lswt.where(~hidden).stpca.fill(
        mask=ds.lake, period="year", n_modes=8, local=False, validation="random"
    )
    assert filled.where(hidden).count() == hidden.sum()
    assert rmse(filled.where(hidden), ds.lswt) <= 0.30
