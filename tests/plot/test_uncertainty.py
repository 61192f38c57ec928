import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.gaussian import network
from xstpca.validation.metrics import Z90


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    gappy, _ = network(15, 120)
    return xr.Dataset({"a": gappy, "b": 50 + gappy**2}).stpca.fit(["a", "b"], n_modes=1)


def test_calibration_draws_the_diagnostics(model):
    coverage, by_distance = model.plot.calibration().axes
    diagnostics = model.diagnostics
    np.testing.assert_allclose(
        coverage.lines[2].get_ydata(), 100 * diagnostics.coverage_from_quantile
    )
    np.testing.assert_allclose(diagnostics.coverage_from_quantile, diagnostics.nominal, atol=0.06)
    assert set(by_distance.lines[0].get_ydata()) <= set(
        diagnostics.expected_rmse_by_distance.values
    )
    assert "km" in by_distance.get_xlabel()


def test_an_average_is_drawn_with_its_band(model):
    regions = model.fill().lon > 6.5
    (ax,) = model.plot.average(freq="MS", regions=regions.astype(int), species="b").axes
    mean, std = (
        ds.b.sel(region=1)
        for ds in model.average("space", freq="MS", regions=regions.astype(int), return_std=True)
    )
    np.testing.assert_allclose(ax.lines[1].get_ydata(), mean)
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float((mean + Z90 * std).max()))
    assert len(model.plot.average().axes[0].lines[0].get_ydata()) == 120


@pytest.mark.parametrize("pretransform", ["log", None])
def test_the_band_of_a_positive_mean_stays_positive(pretransform):
    lake = xstpca.datasets.lake(2, 10).lswt
    data = np.exp(2 * (lake - lake.mean())).drop_attrs(deep=False)
    data[8:14] = np.nan
    fit = data.stpca.fit(n_modes=1, smoothing=1.0, pretransform=pretransform, robust=False)
    mean, std = fit.average("space", return_std=True)
    assert (mean - Z90 * std).min() < 0
    (ax,) = fit.plot.average().axes
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() >= 0
