"""The default `fill` on grids."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from tests.cubes import gap_error, grid, rmse, small_lake
from xstpca.blocks.expand import Tiling
from xstpca.methods.fpca import mesh_basis
from xstpca.methods.local.grid import GridRemainder
from xstpca.validation import sample


@pytest.fixture(scope="module")
def ds():
    return small_lake(4, 24)


@pytest.fixture(scope="module")
def model(ds):
    return ds.stpca.fit("lswt", mask="lake")


def test_beats_the_modes_alone_and_keeps_observations(ds, model):
    filled = model.fill()
    xr.testing.assert_equal(filled.where(ds.lswt.notnull()), ds.lswt)
    assert (filled.notnull() == ds.lake).all()
    assert gap_error(filled, ds) < 0.85 * gap_error(model.reconstruct(), ds)
    tried = model.diagnostics
    assert tried.trial_rmse.size > 3
    assert tried.expected_rmse == pytest.approx(np.hypot(gap_error(filled, ds), 0.1), rel=0.35)


@pytest.mark.parametrize("options", [{}, {"local": False}, {"method": "dineof"}])
def test_intervals_cover_and_grow_with_distance(ds, options):
    filled, std = ds.stpca.fill("lswt", return_std=True, **options)
    fresh = ds.truth + 0.1 * np.random.default_rng(5).standard_normal(ds.truth.shape)
    gap = ds.lswt.isnull() & filled.notnull()
    assert 0.85 < (abs(filled - fresh) < 1.645 * std).where(gap).mean() < 0.95
    distance = std.copy(
        data=[ndimage.distance_transform_edt(step) for step in ds.lswt.isnull().values]
    )
    bands = [
        float(std.where((distance > low) & (distance <= 2 * low + 1)).mean())
        for low in (-0.5, 0, 1, 3)
    ]
    assert (np.diff(bands) > 0).all()


def test_units_offset_and_spacing_do_not_matter(ds):
    plane = grid(ds.lswt.values[:30], time=ds.time.values[:30])
    filled, std = plane.stpca.fill(return_std=True)
    other = (plane * 1e-7 + 3e-3).assign_coords(x=plane.x * 250 + 3e5, y=plane.y * 250 + 6e6)
    found, found_std = other.stpca.fill(return_std=True)
    np.testing.assert_allclose((found.values - 3e-3) * 1e7, filled, atol=1e-4, rtol=0)
    np.testing.assert_allclose(found_std.values * 1e7, std, rtol=1e-3)


@pytest.mark.parametrize("periodic", [False, True])
def test_tiles_leave_no_seams(monkeypatch, periodic):
    rng = np.random.default_rng(0)
    smooth = [
        ndimage.gaussian_filter(rng.standard_normal((8, 48, 96)), (1, 3, 3), mode="wrap")
        for _ in range(2)
    ]
    data = grid(np.where(smooth[1] > 0.01, np.nan, smooth[0]))
    if periodic:
        data = data.rename(x="lon", y="lat").assign_coords(
            lon=np.arange(96) * 3.75, lat=np.arange(48) * 2.0 - 47
        )
    model = data.stpca.fit(
        mask=data[0].fillna(0) * 0 + 1, n_modes=1, smoothing=1e12 if periodic else 1e3
    )
    whole = model.fill()
    monkeypatch.setattr(GridRemainder, "tiling", lambda *_: Tiling(8, 0, 20, 12))
    difference = model.fill() - whole
    assert 0 < abs(difference).max() < 0.25 * data.std()
    for axis in (1, 2):
        steepest = abs(np.diff(whole.values, axis=axis)).max()
        assert abs(np.diff(difference.values, axis=axis)).max() < 0.2 * steepest


def test_an_empty_step_is_carried_by_neighbours_and_season(ds):
    data = ds.lswt.copy()
    data[[17, 30]] = np.nan
    filled, std = data.stpca.fill(return_std=True)
    assert rmse(filled[[17, 30]], ds.truth) < 0.5 * rmse(ds.truth.mean("time"), ds.truth)
    assert std[[17, 30]].mean() > 1.3 * std.mean()


@pytest.mark.parametrize("steps", [slice(10), slice(2), slice(1), 0])
def test_short_records_fill(ds, steps):
    part = ds.isel(time=steps)
    filled, std = part.stpca.fill("lswt", mask="lake", return_std=True)
    assert filled.dims == part.lswt.dims
    assert ((std > 0) == ds.lake).all()
    assert gap_error(filled, part) < 0.8 * gap_error(
        part.lswt.fillna(part.lswt.mean(["lat", "lon"])), part
    )


def test_new_steps_fill_from_a_fitted_model(ds):
    model, new = (
        ds.isel(time=slice(36)).stpca.fit("lswt", mask="lake"),
        ds.isel(time=slice(36, None)),
    )
    assert gap_error(model.fill(new), new) < 0.25
    assert gap_error(model.fill(new.isel(time=3)), new.isel(time=3)) < 0.4


def test_variables_inform_each_other(ds):
    clear = small_lake(4, 24, cloud_cover=0.05).lswt
    both = ds.assign(chl=10 ** (0.3 * (297 - clear)))
    filled, std = both.stpca.fill(["lswt", "chl"], pretransform={"chl": "log10"}, return_std=True)
    assert gap_error(filled.lswt, ds) < 0.7 * gap_error(ds.stpca.fill("lswt"), ds)
    assert (std.lswt.units, std.chl.pretransform) == ("K", "log10")


def test_a_covariate_enters_the_mean(ds):
    elevation = ds.lake.copy(data=np.random.default_rng(0).uniform(0, 400, ds.lake.shape))
    hilly = ds.assign(
        lswt=ds.lswt - 0.0065 * elevation, truth=ds.truth - 0.0065 * elevation, elevation=elevation
    )
    hilly["lswt"][:, 6:11, 10:15] = np.nan
    patch = {"lat": slice(6, 11), "lon": slice(10, 15)}
    errors = [
        rmse(hilly.stpca.fill("lswt", mask="lake", covariates=c).isel(patch), hilly.truth)
        for c in (None, ["elevation"])
    ]
    assert errors[1] < 0.45 * errors[0]


@pytest.mark.parametrize("large", [False, True])
def test_pixels_keep_seasons_of_their_own_on_a_coarse_mesh(monkeypatch, large):
    rng = np.random.default_rng(0)
    season = np.cos(2 * np.pi * np.arange(60) / 12)[:, None, None]
    truth = rng.uniform(0, 1, (24, 24)) + rng.uniform(0, 2, (24, 24)) * season
    clouds = ndimage.gaussian_filter(rng.standard_normal(truth.shape), (0, 4, 4)) > 0.01
    data = grid(np.where(clouds, np.nan, truth + 0.05 * rng.standard_normal(truth.shape)))
    monkeypatch.setattr(mesh_basis, "MAX_NODES", 60)
    if large:
        monkeypatch.setattr(sample, "SAMPLE_VALUES", 20_000)
        data = data.chunk(time=7, x=11)
    model = data.stpca.fit(n_modes=1)
    assert rmse(model.reconstruct(), truth) < 0.03
    assert rmse(data.stpca.fit(n_modes=1, local=False).reconstruct(), truth) > 0.4
    assert rmse(model.fill().where(clouds), truth) < 0.07


def test_large_data_are_tuned_on_a_sample(ds, model, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_VALUES", 20_000)
    assert gap_error(ds.stpca.fill("lswt"), ds) < 1.15 * gap_error(model.fill(), ds)


def test_cross_validate_compares_methods_on_the_same_folds(ds):
    methods = {"modes": {"method": "fpca", "local": False}, "default": {"method": "fpca"}}
    table = ds.isel(time=slice(24)).stpca.cross_validate(
        "lswt", methods=methods, folds=2, n_modes=3
    )
    assert table.rmse.dims == ("method", "fold")
    assert (table["count"][0] == table["count"][1]).all()
    assert (table.rmse[1] < table.rmse[0]).all()
