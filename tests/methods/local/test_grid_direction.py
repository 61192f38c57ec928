"""A local field with a direction, as `fit` finds it."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import xstpca
from tests.cubes import grid, rmse
from tests.streaks import streaks

TRUTH = grid(streaks((48, 48), angle=130, ratio=3))
CLOUDS = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((48, 48)), 2) > 0.06
CLOUDY = TRUTH.where(~CLOUDS)
OPTIONS = {"mask": TRUTH.notnull(), "smoothing": 1e4}


@pytest.fixture(scope="module")
def model():
    return CLOUDY.stpca.fit(**OPTIONS)


def test_a_diagonal_direction_is_found_and_fills_better(model):
    settings = model.params["local_field"]
    assert settings["angle"] == pytest.approx(130, abs=7)
    assert settings["anisotropy"] > 2
    # As an earlier release gave them.
    earlier = {k: v for k, v in settings.items() if k not in ("anisotropy", "angle", "variance")}
    isotropic = CLOUDY.stpca.fit(**OPTIONS, local_field=earlier)
    assert isotropic.params["local_field"]["anisotropy"] == 1
    assert rmse(model.fill(), TRUTH) < 0.85 * rmse(isotropic.fill(), TRUTH)


def test_the_direction_does_not_depend_on_the_order_of_the_axes(model):
    other = CLOUDY.isel(y=slice(None, None, -1)).transpose("x", "y").stpca.fit(**OPTIONS)
    assert other.params["local_field"] == model.params["local_field"]
    xr.testing.assert_allclose(other.fill().sortby("y").transpose("y", "x"), model.fill())


def test_the_direction_is_saved_and_repeated(model, tmp_path):
    model.save(tmp_path / "model.nc")
    xr.testing.assert_allclose(xstpca.load(tmp_path / "model.nc").fill(CLOUDY), model.fill())
    xr.testing.assert_allclose(CLOUDY.stpca.fit(**model.params).fill(), model.fill())


@pytest.mark.parametrize("wrong", [{"anisotropy": 0}, {"angle": np.inf}, {"variance": 0}])
def test_impossible_settings_are_refused(model, wrong):
    with pytest.raises(ValueError, match="local_field must be"):
        CLOUDY.stpca.fit(**OPTIONS, local_field=model.params["local_field"] | wrong)
