"""Components hold what the data hold, however coarse the default mesh."""

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import fine_patterns, rmse
from xstpca.methods.fpca import mesh_basis

DATA, PATTERNS, MEAN = fine_patterns()
SEA = DATA.notnull().any("time").values
OPTIONS = {"n_modes": 2, "smoothing": 1.0}


@pytest.fixture(scope="module")
def model():
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(mesh_basis, "MAX_NODES", 150)
        return DATA.stpca.fit(**OPTIONS)


def spanned_shares(model):
    patterns = PATTERNS[:, SEA].T
    _, left_over, *_ = np.linalg.lstsq(model.components().values[:, SEA].T, patterns)
    return 1 - left_over / (patterns**2).sum(axis=0)


def test_patterns_and_a_mean_finer_than_the_mesh_are_found(model):
    assert model.diagnostics.mesh_nodes <= 150
    assert (spanned_shares(model) > 0.95).all()
    assert rmse(model.mean(), MEAN) < 0.15
    assert 0.95 < model.explained_variance_ratio().sum() <= 1


def test_the_explained_variance_is_that_of_a_pca_of_the_complete_data(model):
    anomalies = (model.fill() - model.mean()).values[:, SEA]
    variances = np.linalg.svd(anomalies, compute_uv=False)[:2] ** 2 / (len(anomalies) - 1)
    np.testing.assert_allclose(model.explained_variance(), variances, rtol=0.05)


def test_they_are_principal_components(model):
    components = model.components().values[:, SEA]
    np.testing.assert_allclose(components @ components.T, np.eye(2), atol=1e-6)
    assert (components.max(axis=1) > -components.min(axis=1)).all()
    products = model.scores().values.T @ model.scores().values
    assert abs(products[0, 1]) < 1e-6 * products[1, 1] < 1e-6 * products[0, 0]


@pytest.mark.parametrize("rotated", [False, True])
def test_all_calls_speak_of_the_same_modes(model, rotated):
    model = model.rotate() if rotated else model
    added_up = model.mean() + xr.dot(model.scores(), model.components(), dim="mode")
    for values in (model.reconstruct(), model.inverse_transform(model.transform(DATA))):
        np.testing.assert_allclose(values, added_up.transpose(*values.dims), atol=1e-5)


def test_the_papers_method_keeps_its_smooth_components(monkeypatch):
    monkeypatch.setattr(mesh_basis, "MAX_NODES", 150)
    mesh = xstpca.Mesh.from_mask(DATA.notnull().any("time"), max_nodes=150)
    for options in ({"local": False}, {"mesh": mesh}):
        broad, fine = spanned_shares(DATA.stpca.fit(**OPTIONS, **options))
        assert broad > 0.8 > 0.6 > fine


def test_the_bootstrap_brackets_the_refined_components(model):
    intervals = model.bootstrap(12).sel(mode=2)
    width = intervals.components_upper - intervals.components_lower
    is_inside = abs(intervals.components - intervals.components_lower - width / 2) <= width / 2
    assert is_inside.values[SEA].mean() > 0.8
    assert width.median() < abs(intervals.components).median()
