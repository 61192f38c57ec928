"""Tetrahedra, a sea in levels, and scattered profiles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstpca
from tests import meshes
from tests.meshes import observed_at, rmse
from xstpca.geometry import simplices

DEPTH = {"dims": {"z": "depth"}}
QUICK = {"n_modes": 4, "smoothing": 1.0}
EMPTY_LEVEL = 2
SEA, TRUTH, WET = meshes.sea(size=10, n_steps=12, empty_level=EMPTY_LEVEL)


@pytest.fixture(scope="module")
def joint():
    return SEA.stpca.fit(**DEPTH)


def test_fpca_in_a_ball_halves_the_error_of_dineof(data_dir):
    ds = xr.load_dataset(data_dir / "fdapde" / "ball_mesh.nc")
    mesh = xstpca.Mesh(ds.nodes.values, ds.tetrahedra.values)
    unit = (mesh.nodes - mesh.nodes.min(axis=0)) / np.ptp(mesh.nodes, axis=0)
    data, signal = observed_at(mesh.nodes, unit)
    ours = data.stpca.fit(method="fpca", mesh=mesh, local=False).reconstruct()
    dineof = data.stpca.fit(method="dineof", local=False).reconstruct()
    assert rmse(ours, signal) <= 0.5 * rmse(dineof, signal)


def test_depths_together_beat_level_by_level_and_fill_an_empty_one(joint):
    together = joint.fill()
    apart = SEA.stpca.fill(n_modes=4)
    gaps = (SEA.isnull() & apart.notnull()).values
    assert rmse(together, TRUTH, gaps) < 0.7 * rmse(apart, TRUTH, gaps)
    assert apart[:, EMPTY_LEVEL].isnull().all()
    xr.testing.assert_equal(together.notnull(), TRUTH.notnull())
    level_errors = (together - TRUTH)[:, EMPTY_LEVEL]
    assert np.sqrt((level_errors**2).mean()) < 0.5 * TRUTH[:, EMPTY_LEVEL].std()


def test_error_bars_in_a_sea_hold_the_truth(joint):
    filled, std = joint.fill(return_std=True)
    is_inside = (abs(filled - TRUTH) < 1.645 * std).where(SEA.isnull() & WET)
    assert 0.82 < is_inside.drop_isel(depth=EMPTY_LEVEL).mean() < 0.99
    assert is_inside.isel(depth=EMPTY_LEVEL).mean() > 0.82
    draws = joint.sample(2)
    assert float(abs(draws - SEA).max()) == 0
    assert (draws.std(draws.dims[0], skipna=False) > 0).sum() == (SEA.isnull() & WET).sum()


def test_the_mean_of_a_sea_weighs_by_volume(joint):
    thickness = xr.DataArray([10, 10, 12.5, 15, 20, 25, 25], dims="depth")
    volume = thickness * np.cos(np.radians(SEA.lat))
    expected = joint.fill().weighted(volume).mean(["depth", "lat", "lon"])
    np.testing.assert_allclose(joint.average("space"), expected, atol=2e-3)


def test_values_come_at_any_depth(joint):
    cells = TRUTH.isel(depth=("site", [1, 3]), lat=("site", [2, 5]), lon=("site", [7, 8]))
    at = cells.isel(time=0, drop=True).coords.to_dataset()
    table = pd.DataFrame({name: at[name].values for name in ("lon", "lat", "depth")})
    np.testing.assert_allclose(joint.predict(table), joint.predict(at))
    assert rmse(joint.predict(at), cells) < 0.3
    xr.testing.assert_equal(joint.predict(at.drop_vars("depth")).depth, SEA.depth)


def test_the_vertical_scale_follows_the_data():
    mesh = meshes.cube(8)
    scales = []
    for axis in (0, 2):  # the one that the field changes along
        data, _ = observed_at(mesh.nodes, mesh.nodes[:, [axis, axis]], 12, share=0.3, noise=0.03)
        model = data.stpca.fit(mesh=mesh, local=False)
        scales.append(model.params["vertical_scale"])
    assert scales[0] < 0.5
    assert scales[1] > 2


def test_a_mask_gives_the_volume_of_its_sea():
    mask = np.ones((5, 6, 8), bool)
    mask[3:, :, :4] = False
    mesh = xstpca.Mesh.from_mask(mask)
    assert mesh.triangles.shape[1] == 4
    volume = simplices.measures(mesh.nodes, mesh.triangles).sum()
    assert volume == pytest.approx(6 * 4 * 2 + 6 * 4 * 4, rel=0.15)
    centres = mesh.nodes[mesh.triangles].mean(axis=1)
    assert not ((centres[:, 0] < 2.5) & (centres[:, 2] > 2.5)).any()


def test_smooth_takes_a_mesh_from_the_mask():
    smoothed = SEA[:2].stpca.smooth(mesh=xstpca.Mesh.from_mask(WET), mask=WET)
    assert rmse(smoothed, TRUTH[:2], WET.values) < 0.3 * TRUTH.std()


@pytest.mark.parametrize("form", ["profiles", "points"])
def test_scattered_profiles(form):
    rng = np.random.default_rng(0)
    picks = rng.choice(100, 45, replace=False)
    where = {"lat": ("station", picks // 10), "lon": ("station", picks % 10)}
    data, truth = SEA.isel(where), TRUTH.isel(where)
    if form == "points":
        data, truth = (
            a.stack(point=["station", "depth"]).reset_index("point").drop_vars("station")
            for a in (data, truth)
        )
        is_seen = data.notnull().any("time")
        data, truth = data[:, is_seen], truth[:, is_seen]
    filled = data.stpca.fill(n_modes=4, **DEPTH)
    gaps = (data.isnull() & truth.notnull()).values
    assert rmse(filled, truth, gaps) < 0.5 * float(truth.std("time", skipna=False).mean())


def test_covariates_and_errors_serve_in_a_volume():
    proxy = (TRUTH + 0.02 * np.random.default_rng(0).normal(size=TRUTH.shape)).fillna(0)
    ds = xr.Dataset({"temp": SEA, "proxy": proxy, "sigma": 0.05 + 0 * SEA})
    filled = ds.stpca.fill("temp", covariates="proxy", errors="sigma", **DEPTH, **QUICK)
    assert rmse(filled, TRUTH, WET.values) < 0.06


def test_bad_volumes_are_named():
    cube = meshes.cube(2)
    with pytest.raises(ValueError, match="no third coordinate"):
        SEA[:, 0].drop_vars("depth").stpca.fit(mesh=cube)
    with pytest.raises(ValueError, match="the mesh has triangles"):
        SEA.stpca.fit(mesh=xstpca.Mesh.from_mask(WET[0]), **DEPTH)
    with pytest.raises(ValueError, match="vertical_scale needs a third"):
        SEA[:, 0].stpca.fit(vertical_scale=2.0)
    with pytest.raises(ValueError, match="positive number"):
        SEA.stpca.fit(vertical_scale=-1, **DEPTH)
    data, _ = observed_at(cube.nodes, cube.nodes)
    with pytest.raises(ValueError, match="1 tetrahedra of the mesh have no volume"):
        data.stpca.fit(mesh=xstpca.Mesh(cube.nodes, np.vstack([cube.triangles, [0, 1, 3, 4]])))
