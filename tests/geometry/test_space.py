"""What grids, points and meshes all answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import Delaunay

from xstpca.geometry import cell_making
from xstpca.geometry.grid import Grid
from xstpca.geometry.points import Points

GRID = Grid((9, 11), 2.0 * np.arange(11)[None], 1.5 * np.arange(9)[:, None])
POINTS = Points.at(GRID.xy(), geographic=False)
MESH = cell_making.at_nodes(POINTS, Delaunay(GRID.xy()).simplices)
DENSE = {
    "grid": GRID,
    "mesh": MESH,
    "bins": cell_making.as_bins(POINTS),
}
CENTRE = 4 * 11 + 5
every_space = pytest.mark.parametrize("space", [POINTS, *DENSE.values()], ids=["stations", *DENSE])


def neighbours_of(space, place):
    ends = space.graph(np.arange(space.size)).ends
    return set(ends[(ends == place).any(axis=1)].ravel()) - {place}


@pytest.mark.parametrize("kind", DENSE)
def test_neighbours_are_close(kind):
    around = {place - CENTRE for place in neighbours_of(DENSE[kind], CENTRE)}
    assert {-11, -1, 1, 11} <= around <= {-12, -11, -10, -1, 1, 10, 11, 12}


@every_space
def test_an_inner_place_stands_for_about_one_cell(space):
    inner = np.arange(99).reshape(9, 11)[1:-1, 1:-1].ravel()
    assert space.areas(inner).mean() == pytest.approx(2.0 * 1.5, rel=0.1)


@every_space
def test_a_third_coordinate_counts_in_the_lags(space):
    raised = replace(space, z=np.arange(99.0).reshape(space.shape))
    np.testing.assert_array_equal(raised.points(np.array([CENTRE])), [[10, 6, CENTRE]])
    assert not raised.matches(space)


@pytest.mark.parametrize("n_axes", [2, 3])
def test_scattered_places_stand_for_less_where_they_crowd(n_axes):
    points = np.random.default_rng(0).random((4000, n_axes))
    points[:3000, 0] -= 1
    z = points[:, 2] if n_axes == 3 else None
    areas = cell_making.scattered(Points((4000,), *points.T[:2], z=z)).areas(np.arange(4000))
    assert areas[3000:].mean() / areas[:3000].mean() == pytest.approx(3, rel=0.15)


def test_height_on_the_sphere_is_in_metres():
    mast = Points((2,), np.full(2, 30.0), np.full(2, 50.0), geographic=True, z=np.array([0, 300]))
    assert np.linalg.norm(np.diff(mast.points(), axis=0)) == pytest.approx(0.3)


def test_a_periodic_grid_joins_its_first_and_last_column():
    assert 10 in neighbours_of(replace(GRID, periodic=True), 0)
    assert 10 not in neighbours_of(GRID, 0)


def test_the_areas_of_a_mesh_add_up_to_its_own():
    assert MESH.areas(np.arange(99)).sum() == pytest.approx(20 * 12)
