"""Searches that spare a large grid its whole size, against brute force."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay, distance_matrix

from xstpca.geometry import nearest_pixels, space
from xstpca.geometry.grid import Grid
from xstpca.geometry.location import CellTree
from xstpca.geometry.space import on_sphere

GLOBE = Grid((30, 60), np.arange(0, 360, 6.0)[None], np.linspace(-87, 87, 30)[:, None], True)


def random_points(rng, count):
    return on_sphere(rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count))))


def test_points_on_the_sphere_are_seen_from_its_centre():
    rng = np.random.default_rng(0)
    nodes = random_points(rng, 40)
    triangles = ConvexHull(nodes).simplices
    points = GLOBE.points(np.arange(GLOBE.size))
    triangle, shares, outside = CellTree.of(nodes, triangles, on_sphere=True).locate(points)
    on_mesh = np.einsum("pk,pkx->px", shares, nodes[triangles[triangle]])
    raised = on_mesh / np.linalg.norm(on_mesh, axis=1, keepdims=True) * space.EARTH_RADIUS_KM
    np.testing.assert_allclose(raised, points, atol=1e-2)
    assert not outside.any()


def test_a_point_outside_takes_the_nearest_point_of_the_mesh():
    rng = np.random.default_rng(1)
    nodes = rng.random((60, 2))
    triangles = Delaunay(nodes).simplices[::2]
    points = rng.uniform(-1, 2, (300, 2))
    triangle, shares, outside = CellTree.of(nodes, triangles).locate(points)
    found = np.linalg.norm(
        np.einsum("pk,pkx->px", shares, nodes[triangles[triangle]]) - points, axis=1
    )
    along = np.linspace(0, 1, 200)[:, None, None, None]
    edges = (along * nodes[triangles] + (1 - along) * nodes[np.roll(triangles, 1, 1)]).reshape(
        -1, 2
    )
    nearest = distance_matrix(points, edges).min(axis=1)
    assert 0 < np.count_nonzero(outside) < len(points)
    np.testing.assert_allclose(found, np.where(outside > 0, nearest, 0), atol=2e-3)


def test_the_nearest_pixel_is_found_square_by_square(monkeypatch):
    monkeypatch.setattr(nearest_pixels, "_SQUARE_SIDE", 7)
    rng = np.random.default_rng(2)
    mask = rng.random(GLOBE.size) < 0.05
    points = random_points(rng, 200)
    distance, nearest = nearest_pixels.NearestPixels(GLOBE, mask).nearest(points)
    distances = np.where(mask, distance_matrix(points, GLOBE.points()), np.inf)
    np.testing.assert_array_equal(nearest, distances.argmin(axis=1))
    assert distance == pytest.approx(distances.min(axis=1))


def test_work_by_bands_and_by_lines_equals_that_on_the_whole(monkeypatch):
    monkeypatch.setattr(space, "BAND_PLACES", 200)
    mask = np.random.default_rng(3).random(GLOBE.size) < 0.3
    positions = np.arange(0, mask.sum(), 7)
    np.testing.assert_array_equal(GLOBE.chosen(mask, positions), np.flatnonzero(mask)[positions])
    moved = GLOBE.y.copy()
    moved[3] += 1
    assert GLOBE.matches(Grid(GLOBE.shape, GLOBE.x + 1e-4, GLOBE.y, True))
    assert not GLOBE.matches(Grid(GLOBE.shape, GLOBE.x, moved, True))
