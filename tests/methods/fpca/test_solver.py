import numpy as np
import pytest
import shapely
import xarray as xr

import xstpca
from tests import meshes
from tests.reference import palummo
from xstpca.basis import elements
from xstpca.basis.splines import Splines
from xstpca.methods.fpca import scores as fpca_scores

SMOOTHING = (2e-3, 2e-5)


class Case:
    """Ten units of five steps at scattered stations, with the paper's dense matrices."""

    def __init__(self, n_steps=5):
        rng = np.random.default_rng(3)
        self.mesh = xstpca.Mesh.from_polygon(shapely.box(0, 0, 1, 1), max_nodes=14)
        xy, time = rng.random((30, 2)), np.linspace(0, 1, n_steps)
        shapes = [
            np.outer(np.cos(k * time + 1), np.cos(k * xy[:, 0] + xy[:, 1])) for k in (1, 3, 5)
        ]
        values = np.tensordot(rng.standard_normal((10, 3)) * [3, 2, 1], shapes, 1) + 5
        values += 0.1 * rng.standard_normal(values.shape)
        values[rng.random(values.shape) < 0.3] = np.nan
        coords = {"time": time, "x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])}
        self.array = xr.DataArray(values, coords, ("unit", "time", "station"))
        splines = Splines(n_steps + 2 if n_steps > 1 else 1)
        parts = elements.assemble(self.mesh.nodes, self.mesh.triangles, lumped=False)
        in_space = meshes.evaluation(self.mesh, xy).toarray()
        self.basis = np.kron(splines.at(time), in_space)
        self.roughness = palummo.penalty(
            parts.mass.toarray(),
            parts.stiffness.toarray(),
            splines.gram(),
            splines.gram(2),
            SMOOTHING,
        )
        data = values.reshape(10, -1)
        self.mean = self.basis @ palummo.smooth_mean(data, self.basis, self.roughness)
        self.centred = data - self.mean

    def fast(self, n_modes):
        return self.array.stpca.fit(
            method="fpca", sample_dim="unit", n_modes=n_modes, smoothing=SMOOTHING, mesh=self.mesh,
            local=False, tol=1e-15, max_iter=5000,
        )  # fmt: skip

    def literal(self, n_modes, project=False):
        signal, history = palummo.majorise_minimise(
            self.centred, self.basis, self.roughness, n_modes, project
        )
        return (self.mean + signal @ self.basis.T).reshape(self.array.shape), history


@pytest.mark.parametrize("n_steps", [1, 5])
@pytest.mark.parametrize(("n_modes", "project"), [(1, False), (3, True)])
def test_fast_path_equals_the_dense_algorithm(n_steps, n_modes, project):
    case = Case(n_steps)
    model, (expected, history) = case.fast(n_modes), case.literal(n_modes, project)
    np.testing.assert_allclose(model.mean().values.ravel(), case.mean, rtol=1e-6)
    np.testing.assert_allclose(model.reconstruct(), expected, atol=1e-5)
    scale = float(case.array.std()) ** 2
    assert model._state.diagnostics["objective"][1][-1] * scale == pytest.approx(
        history[-1], rel=1e-8
    )


def test_joint_modes_reach_a_lower_objective_than_the_papers_deflation():
    case = Case()
    model, (expected, history) = case.fast(3), case.literal(3)
    reached = model._state.diagnostics["objective"][1][-1] * float(case.array.std()) ** 2
    assert 0.97 * history[-1] < reached <= history[-1]
    assert np.sqrt(np.mean((model.reconstruct().values - expected) ** 2)) < 0.05 * case.array.std()


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("period", [None, "year"])
def test_objective_never_rises(period, shrink):
    ds = xstpca.datasets.lake(7, 12)
    options = {"period": period, "shrink": shrink, "n_modes": 3, "smoothing": 300.0, "tol": 1e-8}
    objective = ds.stpca.fit("lswt", local=False, max_iter=2000, **options).diagnostics.objective
    assert objective.size > 5
    assert (objective.diff("iteration") <= 0).all()


def test_scores_over_time_equal_the_dense_conditional_mean():
    rng = np.random.default_rng(0)
    n, rank = fpca_scores.STEPS_EACH_SIDE + 1, 2
    days = np.cumsum(rng.uniform(0.5, 3, n))
    fields = rng.standard_normal((n, 6, rank + 1))
    fields[2] = 0
    info = fields[..., :rank].mT @ fields
    dynamics = fpca_scores.ScoreDynamics(
        np.array([[0.3, -1.0]]), np.array([2.0, 0.5]), np.array([4.0, 1.0]), 1.5
    )
    covariance, likelihood = np.zeros((2, n, rank, n, rank))
    for k in range(rank):
        covariance[:, k, :, k] = dynamics.variance[k] * np.exp(
            -abs(days - days[:, None]) / dynamics.correlation_time[k]
        )
    likelihood[range(n), :, range(n)] = info[..., :rank] / 1.5
    prior = np.linalg.inv(covariance.reshape(n * rank, -1))
    loads = info[..., rank].ravel() / 1.5 + prior @ np.tile(dynamics.seasonal[0], n)
    expected = np.linalg.solve(prior + likelihood.reshape(n * rank, -1), loads)
    np.testing.assert_allclose(
        dynamics.scores(info, days, np.ones((n, 1))).ravel(), expected, atol=1e-8
    )
