"""What a default fit does or says where the user may not have thought of something."""

import numpy as np
import pytest
import xarray as xr

from tests.networks import weather

QUICK = {"method": "pca", "n_modes": 1, "impute_modes": 1}


def test_a_station_without_data_is_named_and_the_remedy_fills_it():
    truth = weather(30, 10)
    data = truth.where(truth.station != "S04")
    with pytest.warns(UserWarning, match=r'1 station .* \(S04\).*mask=data\["x"\].notnull\(\)'):
        assert data.stpca.fill(**QUICK).sel(station="S04").isnull().all()
    filled = data.stpca.fill(mask=data["x"].notnull(), **QUICK)
    assert (filled - truth).sel(station="S04").std() < 0.6


def test_species_in_different_units_are_standardised_unless_the_user_says_no():
    ds = xr.Dataset({"co": weather(10, 12), "no2": 1000 * weather(10, 12, noise=0.4)})
    ds["co"].attrs["units"] = "ppm"
    ds["no2"].attrs["units"] = "ppb"
    options = {"var": ["co", "no2"], "n_modes": 1, "local": False}
    model = ds.stpca.fit(**options)
    assert model.params["standardize"] is True
    np.testing.assert_allclose(model.components(), 0.5**0.5, atol=0.1)
    assert ds.stpca.fit(standardize=False, **options).params["standardize"] is False
    ds["co"].attrs["units"] = "ppb"
    assert ds.stpca.fit(**options).params["standardize"] is False


def test_trends_of_another_method_say_which_has_them():
    model = weather(10, 6).stpca.fit(local=False, **QUICK)
    with pytest.raises(AttributeError, match=r'"pca" model, and only "fts" has trends'):
        model.trends()
    assert not hasattr(model, "trends")
