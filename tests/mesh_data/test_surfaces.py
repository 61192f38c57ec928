"""Surfaces in space: folded, closed, and draped over terrain."""

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests import meshes
from tests.cubes import grid
from tests.meshes import observed_at, rmse

FOLD, FLAT = meshes.fold()
QUICK = {"n_modes": 3, "smoothing": 0.01}


def at_points(points):
    return xr.Dataset(coords={name: ("site", c) for name, c in zip("xyz", points.T, strict=True)})


def test_smooth_matches_fdapde(data_dir):
    ds = xr.load_dataset(data_dir / "fdapde" / "smoothing_surface.nc")
    mesh = xstpca.Mesh(ds.nodes.values, ds.triangles.values)
    data = ds.observed.assign_coords(dict(zip("xyz", ds.nodes.variable.T, strict=True)))
    result = data.stpca.smooth(smoothing=ds.attrs["smoothing"], mesh=mesh)
    np.testing.assert_allclose(result, ds.expected, atol=1e-6, rtol=0)


def test_fpca_on_a_fold_halves_the_error_of_dineof():
    data, signal = observed_at(FOLD.nodes, FLAT)
    ours = data.stpca.fit(method="fpca", mesh=FOLD, local=False).reconstruct()
    dineof = data.stpca.fit(method="dineof", local=False).reconstruct()
    assert rmse(ours, signal) <= 0.5 * rmse(dineof, signal)


@pytest.mark.parametrize("call", ["smooth", "fill"])
def test_nothing_leaks_across_the_fold(call):
    """The lower half is unseen just where the upper half is warm, and is the nearest data."""
    data, _ = observed_at(FOLD.nodes, FLAT, n_steps=8, share=0.2, noise=0.0)
    is_far_from_bend = data.x > 1
    hidden = is_far_from_bend & (data.z < 0)
    warmth = 1 + 0.1 * xr.DataArray(np.arange(8), dims="time")
    data = (0 * data + warmth * (is_far_from_bend & (data.z > 0))).where(~hidden).rename("v")
    options = {"mesh": FOLD, "smoothing": 0.01, "mask": data.x > -1}
    options |= {"n_modes": 1, "robust": False} if call == "fill" else {}
    result = getattr(data.stpca, call)(**options).where(hidden)
    assert result.count() == 8 * hidden.sum()
    assert abs(result).max() < 0.05


def test_scattered_data_are_projected_on_a_closed_surface():
    rng = np.random.default_rng(1)
    directions = rng.normal(size=(420, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = directions * rng.uniform(0.97, 1.03, (420, 1))
    data, signal = observed_at(points, (directions + 1) / 2, n_steps=16, share=0.3, noise=0.1)
    model = data[:, :380].stpca.fit(mesh=meshes.sphere(300), **QUICK)
    predicted, std = model.predict(at_points(points[380:]), return_std=True)
    assert rmse(predicted, signal[:, 380:]) < 0.2 * signal.std()
    assert 0.8 < np.mean(abs(predicted.values - signal[:, 380:]) < 1.645 * std.values) <= 1
    assert model.predict(at_points(3 * points[:2])).isnull().all()


def test_the_mean_over_a_surface_weighs_by_area():
    stretched = FLAT**2
    mesh = xstpca.Mesh(np.column_stack([stretched, stretched[:, 0]]), FOLD.triangles)
    data, _ = observed_at(mesh.nodes, stretched, n_steps=6, share=0.1)
    data = data.copy(data=stretched[:, 0] * np.arange(1, 7)[:, None])
    means = data.stpca.fit(mesh=mesh, n_modes=1, smoothing=0.01).average("space")
    np.testing.assert_allclose(means, 0.5 * np.arange(1, 7), rtol=1e-3)


def test_distance_runs_over_a_ridge():
    x = np.tile(np.arange(21.0), (8, 1))
    mask = grid(np.ones_like(x))
    ridge = grid(np.where(x == 13, 40.0, 0))
    sides = grid(np.where(x < 4, 0, np.where(x > 16, 1, np.nan)))
    draped = xstpca.Mesh.from_mask(mask, ridge)
    assert draped.nodes[:, 2].max() == 40
    flat, over = (
        sides.stpca.smooth(smoothing=0.1, mask=mask, mesh=mesh).sel(x=11).mean()
        for mesh in (xstpca.Mesh.from_mask(mask), draped)
    )
    assert flat > 0.5
    assert abs(over) < 0.1


def test_a_draped_grid_is_filled_and_predicted():
    rng = np.random.default_rng(0)
    flat = meshes.sheet(16, 16)[0]
    data, signal = observed_at(flat, flat, n_steps=12, share=0.3, noise=0.05)
    cube = grid(data.values.reshape(12, 16, 16))
    mask = cube.notnull().any("time")
    mesh = xstpca.Mesh.from_mask(mask, rng.random((16, 16)))
    model = cube.stpca.fit(mesh=mesh, n_modes=3)
    assert rmse(model.fill().values.reshape(12, -1), signal) < 0.1
    at = xr.Dataset(coords={"x": ("site", [3.0]), "y": ("site", [0.0])})
    assert rmse(model.predict(at)[:, 0], signal[:, 3]) < 0.15


def test_spare_nodes_repeated_cells_and_a_fin_do_no_harm():
    data, signal = observed_at(FOLD.nodes, FLAT, n_steps=12, noise=0.1)
    fin = [*FOLD.triangles[300, :2], len(FOLD.nodes)]  # a third triangle on one edge
    nodes = np.vstack([FOLD.nodes, FOLD.nodes[fin[0]] - [0, 0, 0.1], [9, 9, 9]])
    mesh = xstpca.Mesh(nodes, np.vstack([FOLD.triangles, FOLD.triangles[:40, ::-1], fin]))
    assert rmse(data.stpca.fill(mesh=mesh, **QUICK), signal) < 0.15


def test_bad_surfaces_are_named():
    data, _ = observed_at(FOLD.nodes, FLAT, n_steps=6)
    with_flat = xstpca.Mesh(FOLD.nodes, np.vstack([FOLD.triangles, [4, 4, 5]]))
    with pytest.raises(ValueError, match=r"1 triangles of the mesh have no area .* number 1034"):
        data.stpca.fit(mesh=with_flat)
    with pytest.raises(ValueError, match="lies over itself"):
        data.drop_vars("z").stpca.fit(mesh=FOLD)
    with pytest.raises(ValueError, match="1 places lie outside the mesh"):
        data.assign_coords(z=data.z.where(data.node != 7, 5)).stpca.fit(mesh=FOLD)
