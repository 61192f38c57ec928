"""What grids, points and meshes all answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import Delaunay

from xstpca.geometry.grid import Grid
from xstpca.geometry.points import MeshNodes, Points

GRID = Grid((9, 11), 2.0 * np.arange(11)[None], 1.5 * np.arange(9)[:, None])
POINTS = Points.at(GRID.xy(), geographic=False)
MESH = MeshNodes.of(GRID.xy(), Delaunay(GRID.xy()).simplices, geographic=False)
CENTRE = 4 * 11 + 5
every_space = pytest.mark.parametrize("space", [GRID, POINTS, MESH], ids=["grid", "points", "mesh"])


@every_space
def test_neighbours_are_mutual_and_close(space):
    neighbours = space.neighbours().toarray()
    np.testing.assert_array_equal(neighbours, neighbours.T)
    assert not neighbours.diagonal().any()
    around = set(np.flatnonzero(neighbours[CENTRE]) - CENTRE)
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


def test_height_on_the_sphere_is_along_the_radius():
    mast = Points((2,), np.full(2, 30.0), np.full(2, 50.0), geographic=True, z=np.array([0, 0.3]))
    assert np.linalg.norm(np.diff(mast.points(), axis=0)) == pytest.approx(0.3)


def test_a_periodic_grid_joins_its_first_and_last_column():
    assert replace(GRID, periodic=True).neighbours()[0, 10]
    assert not GRID.neighbours()[0, 10]


def test_the_areas_of_a_mesh_add_up_to_its_own():
    assert MESH.areas(np.arange(99)).sum() == pytest.approx(20 * 12)
