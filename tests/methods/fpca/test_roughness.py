import numpy as np
import pytest
import shapely

import xstpca
from tests import meshes
from tests.reference import palummo
from xstpca.basis import elements
from xstpca.basis.splines import Splines
from xstpca.methods.fpca.roughness import Majoriser, SpatialPenalty, time_bound
from xstpca.methods.fpca.sums import StatisticalUnits


@pytest.mark.parametrize("lumped", [True, False])
@pytest.mark.parametrize("n_splines", [1, 6])
def test_majoriser_inverts_itself_and_bounds_every_unit(lumped, n_splines):
    rng = np.random.default_rng(0)
    mesh = xstpca.Mesh.from_polygon(shapely.Point(0, 0).buffer(1, quad_segs=3), max_nodes=50)
    parts = elements.assemble(mesh.nodes, mesh.triangles, lumped)
    evaluation = meshes.evaluation(mesh, rng.uniform(-0.6, 0.6, (80, 2)))
    splines, smoothing = Splines(n_splines), (0.02, 0.001 * (n_splines > 1))
    units = StatisticalUnits(np.repeat([0, 1, 2], [4, 7, 2]), splines.at(rng.random(13)))
    penalty = SpatialPenalty(parts, evaluation.T @ evaluation)
    system = Majoriser(penalty, splines, time_bound(units, splines.gram()), smoothing)
    size = n_splines * len(mesh.nodes)
    identity = np.eye(size).reshape(size, n_splines, 1, -1)
    data, rough = (
        apply(identity).reshape(size, size) for apply in (system.data_term, system.penalty)
    )

    dense = parts.mass.toarray(), parts.stiffness.toarray(), splines.gram(), splines.gram(2)
    np.testing.assert_allclose(rough, palummo.penalty(*dense, smoothing), atol=1e-8)
    np.testing.assert_allclose(
        system.solve(identity).reshape(size, size) @ (data + rough), np.eye(size), atol=1e-7
    )
    for unit in range(3):
        basis = np.kron(units.time_basis[units.of_step == unit], evaluation.toarray())
        assert np.linalg.eigvalsh(data - basis.T @ basis).min() > -1e-9
