"""Finite elements in the plane, on surfaces and in volumes, against scikit-fem and exact values."""

import numpy as np
import pytest
import shapely
import skfem
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation
from skfem.models import laplace, mass

from tests import meshes
from xstpca import Mesh
from xstpca.basis import elements
from xstpca.geometry import simplices
from xstpca.geometry.location import CellTree

DISC = Mesh.from_polygon(shapely.Point(0, 0).buffer(2), max_nodes=120)


def assert_same_matrices(points, cells, basis):
    parts = elements.assemble(points, cells, lumped=False)
    np.testing.assert_allclose(parts.mass.toarray(), mass.assemble(basis).toarray(), atol=1e-12)
    stiffness = laplace.assemble(basis).toarray()
    np.testing.assert_allclose(parts.stiffness.toarray(), stiffness, atol=1e-10)


@pytest.mark.parametrize("is_tilted", [False, True])
def test_triangles_equal_scikit_fems(is_tilted):
    planar = skfem.MeshTri(DISC.nodes.T.copy(), DISC.triangles.T.copy())
    tilt = Rotation.from_rotvec([0.4, 1.1, -0.3]).as_matrix()[:2]
    points = DISC.nodes @ tilt if is_tilted else DISC.nodes
    assert_same_matrices(points, DISC.triangles, skfem.Basis(planar, skfem.ElementTriP1()))


def test_tetrahedra_equal_scikit_fems():
    ball = skfem.MeshTet.init_ball(2)
    assert_same_matrices(ball.p.T, ball.t.T, skfem.Basis(ball, skfem.ElementTetP1()))


def helmholtz_error(mesh, exact, eigenvalue, lumped):
    """The L² error of u in u − Δu = (1 + eigenvalue) · exact, which ``exact`` solves."""
    parts = elements.assemble(mesh.nodes, mesh.triangles, lumped)
    load = (1 + eigenvalue) * parts.mass @ exact
    error = spsolve((parts.mass + parts.stiffness).tocsc(), load) - exact
    return np.sqrt(error @ parts.mass @ error)


@pytest.mark.parametrize("lumped", [False, True])
def test_a_spherical_harmonic_converges_at_second_order(lumped):
    errors = []
    for n_nodes in (200, 800, 3200):  # each halves the edges
        mesh = meshes.sphere(n_nodes)
        errors.append(helmholtz_error(mesh, mesh.nodes[:, 0] * mesh.nodes[:, 2], 6, lumped))
    assert (-np.diff(np.log2(errors)) > 1.8).all()


@pytest.mark.parametrize("lumped", [False, True])
def test_a_wave_in_a_cube_converges_at_second_order(lumped):
    errors = []
    for mesh in (meshes.cube(8), meshes.cube(16)):
        exact = np.cos(np.pi * mesh.nodes).prod(axis=1)
        errors.append(helmholtz_error(mesh, exact, 3 * np.pi**2, lumped))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    "mesh",
    [Mesh.from_polygon(shapely.box(0, 0, 1, 1), max_nodes=60), meshes.cube(3)],
    ids=["square", "cube"],
)
def test_evaluation_is_exact_for_planes_and_takes_the_nearest_point_outside(mesh):
    at = np.random.default_rng(0).uniform(-0.1, 1.1, (500, mesh.nodes.shape[1]))
    nearest = at.clip(0, 1)
    np.testing.assert_allclose(meshes.evaluation(mesh, at) @ mesh.nodes, nearest, atol=1e-6)
    outside = CellTree.of(mesh.nodes, mesh.triangles).locate(at).distance_outside
    np.testing.assert_array_equal(outside > 1e-9, (at != nearest).any(axis=1))


def test_points_are_projected_on_a_surface():
    cube = meshes.cube(3)
    surface = Mesh(cube.nodes, simplices.outer_sides(cube.triangles))
    at = np.random.default_rng(0).uniform(-0.5, 1.5, (500, 3))
    at = at[(np.abs(at - 0.5) > 0.5).any(axis=1)]
    projected = meshes.evaluation(surface, at) @ surface.nodes
    np.testing.assert_allclose(projected, at.clip(0, 1), atol=1e-6)
