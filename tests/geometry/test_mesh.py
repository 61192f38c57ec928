import numpy as np
import pytest
import shapely
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xstpca import Mesh, datasets
from xstpca.basis import elements
from xstpca.basis.splines import Splines
from xstpca.geometry.space import on_sphere


def area(mesh, geographic=False):
    points = on_sphere(*mesh.nodes.T) if geographic else mesh.nodes
    return elements.assemble(points, mesh.triangles, lumped=True).mass.sum()


def n_pieces(mesh):
    pairs = mesh.triangles.ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()
    return connected_components(sparse.coo_array((np.ones(mesh.triangles.size), pairs)), False)[0]


def test_polygon_with_a_slit_and_a_hole_is_covered_exactly():
    polygon = (
        shapely.box(0, 0, 10, 6) - shapely.box(2, 2.9, 10, 2.95) - shapely.Point(5, 4.5).buffer(0.7)
    )
    mesh = Mesh.from_polygon(polygon, max_nodes=200)
    assert area(mesh) == pytest.approx(polygon.area, rel=1e-9)
    assert shapely.covers(polygon.buffer(1e-9), shapely.polygons(mesh.nodes[mesh.triangles])).all()


def test_small_mask_has_a_node_at_each_pixel_and_a_piece_for_each_body():
    mask = np.zeros((9, 12), bool)
    mask[:4, :5] = mask[4:, 5:7] = mask[8, 7:] = mask[1, 9] = True
    mesh = Mesh.from_mask(mask)
    assert area(mesh) == pytest.approx(mask.sum())
    assert n_pieces(mesh) == 3
    assert set(map(tuple, np.argwhere(mask)[:, ::-1])) <= set(map(tuple, mesh.nodes))


def test_large_mask_keeps_to_the_budget_and_to_the_water():
    lake = datasets.lake(1, 160).lake
    mesh = Mesh.from_mask(lake, max_nodes=900)
    centres = xr.DataArray(mesh.nodes[mesh.triangles].mean(axis=1))
    assert 500 < len(mesh.nodes) <= 900
    assert lake.sel(lon=centres[:, 0], lat=centres[:, 1], method="nearest").mean() > 0.99


@pytest.mark.parametrize("max_nodes", [3000, 300])
def test_global_mask_has_no_seam(max_nodes):
    coords = {"lat": np.linspace(-90, 90, 25), "lon": np.arange(0, 360, 7.5)}
    mesh = Mesh.from_mask(xr.DataArray(np.ones((25, 48)), coords), max_nodes=max_nodes)
    edges, uses = np.unique(
        np.sort(mesh.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)),
        axis=0,
        return_counts=True,
    )
    assert (abs(mesh.nodes[edges[uses == 1], 1]) > 85).all()
    assert area(mesh, True) == pytest.approx(4 * np.pi * 6371**2, rel=0.04)


def test_spline_integrals_are_exact_for_a_cubic():
    splines, phase = Splines(7), np.linspace(0, 1, 30)
    cubic = np.linalg.lstsq(splines.at(phase), phase**3)[0]
    assert cubic @ splines.gram() @ cubic == pytest.approx(1 / 7)
    assert cubic @ splines.gram(2) @ cubic == pytest.approx(12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Mesh([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]]), "subtract 1"),
        (lambda: Mesh([[0, 0, 0, 0]], [[0, 0, 0]]), r"shape \(n, 2\) or \(n, 3\)"),
        (lambda: Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2, 3]]), "Split quadrilaterals"),
        (lambda: Mesh.from_mask(np.ones((4, 4)), np.ones((3, 4))), "elevation has shape"),
        (lambda: Mesh.from_mask(np.ones((2, 2)), [[0, 1], [np.nan, 1]]), "no value at 1 pixels"),
        (lambda: Mesh.from_mask(np.ones((2, 4, 4)), np.ones((4, 4))), "is a volume"),
        (lambda: Mesh.from_ugrid(xr.Dataset()), "No mesh was found"),
        (lambda: Mesh.from_mask(np.zeros((4, 4))), "zero everywhere"),
        (lambda: Mesh.from_mask(np.ones((2, 2, 4, 4))), "two dimensions"),
        (lambda: Mesh.from_polygon(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])), "not valid"),
    ],
)
def test_bad_meshes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
