"""Daily maps of which a twentieth is seen, and many not at all."""

import numpy as np
import pytest
from scipy import ndimage

from tests.cubes import grid, rmse
from xstpca.methods.fpca import warm_start

MANY_MODES = {"n_modes": 12, "smoothing": 0.1, "shrink": True, "local": False}


@pytest.fixture(scope="module")
def cloudy_and_true():
    rng = np.random.default_rng(1)
    weather, clouds = ndimage.gaussian_filter(rng.standard_normal((2, 150, 12, 12)), (0, 0, 2, 2))
    season = np.cos(np.arange(150) / 10)[:, None, None] * np.linspace(-1, 1, 12)
    truth = grid(season + 0.5 * weather / weather.std())
    clearness = clouds / clouds.std() + rng.standard_normal((150, 1, 1))
    return truth.where(clearness > np.quantile(clearness, 0.95)), truth


def test_the_default_fit_converges(cloudy_and_true):
    cloudy, truth = cloudy_and_true
    model = cloudy.stpca.fit()
    assert model.diagnostics.converged
    assert rmse(model.fill(), truth) < 0.95 * truth.std()


def test_the_ridge_is_what_lets_many_modes_converge(cloudy_and_true, monkeypatch):
    cloudy, _ = cloudy_and_true
    diagnostics = cloudy.stpca.fit(**MANY_MODES).diagnostics
    assert diagnostics.converged
    assert 10 < diagnostics.n_iterations < 150
    monkeypatch.setattr(warm_start, "_MOST_RIDGE", 0.0)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        cloudy.stpca.fit(**MANY_MODES, max_iter=150)
