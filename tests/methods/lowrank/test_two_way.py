"""Low-rank methods on several variables that are missing together."""

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import as_stations, cloudy_cube, rmse

CLOUDY, TRUE = cloudy_cube(36)
OTHER_CLOUDY, OTHER = (1e3 * cube for cube in cloudy_cube(36, seed=1))
SHARED = xr.Dataset({"a": CLOUDY, "b": OTHER.where(CLOUDY.notnull())})


@pytest.mark.parametrize(
    ("method", "local", "ds"),
    [
        ("dineof", True, SHARED),
        ("dineof", False, SHARED.assign(b=OTHER_CLOUDY)),
        ("pca", False, SHARED),
        ("ppca", False, as_stations(SHARED, 30)),
    ],
)
def test_a_second_variable_does_not_spoil_the_first(method, local, ds):
    true = TRUE.sel(lat=ds.lat, lon=ds.lon)
    alone = rmse(ds.a.stpca.fill(method=method, local=local), true)
    joint = rmse(ds.stpca.fill(["a", "b"], method=method, local=local).a, true)
    assert joint < 1.5 * alone < 0.3 * true.std()


def test_the_modes_stay_by_species_and_apply_elsewhere(tmp_path):
    options = {"method": "pca", "n_modes": 1, "standardize": True, "local": False}
    SHARED.stpca.fit(["a", "b"], place_modes=3, **options).save(tmp_path / "model.nc")
    model = xstpca.load(tmp_path / "model.nc")
    plain = SHARED.stpca.fit(["a", "b"], place_modes=0, **options)
    xr.testing.assert_allclose(model.components(), plain.components())
    xr.testing.assert_allclose(model.inverse_transform(model.scores()), model.reconstruct())
    assert rmse(model.fill(SHARED).a, TRUE) < 0.3 * rmse(plain.fill().a, TRUE)
    elsewhere = SHARED.isel(lat=slice(4))
    np.testing.assert_allclose(model.fill(elsewhere).a, plain.fill(elsewhere).a)
