"""What a default fit does or says where the user may not have thought of something."""

import numpy as np
import pandas as pd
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


def test_zeros_under_a_log_bring_the_advice_to_standardise_several_species():
    ds = xr.Dataset({"nickel": weather(10, 12).clip(0), "sulfate": 1000 + weather(10, 12)})
    with pytest.raises(ValueError, match=r"which take zeros\. .* under standardize=True"):
        ds.stpca.fit(["nickel", "sulfate"], pretransform="log")
    with pytest.raises(ValueError, match=r"which take zeros\.$"):
        ds.stpca.fit("nickel", pretransform="log")


def test_outliers_in_the_tail_of_skewed_values_come_with_the_advice_to_take_logs():
    data = weather(200, 12, noise=0.5)
    spikes = xr.zeros_like(data)
    spikes[::20, 3] = 100
    with pytest.warns(UserWarning, match='outliers were found.*pretransform="log10"'):
        (np.exp(data) + spikes).stpca.fit(**QUICK)
    with pytest.warns(UserWarning, match=r"outliers were found.*to use them\.$"):
        (data + 10 + spikes).stpca.fit(**QUICK)


def test_a_period_that_the_record_cuts_short_is_named():
    data = weather(365, 6)
    model = data.stpca.fit(local=False, **QUICK)
    assert model.average("time", freq="YS").sizes["time"] == 1
    assert model.average("time", data[20:], freq="MS").sizes["time"] == 12
    with pytest.warns(UserWarning, match="only 20% of the period labelled 2021-01-01"):
        model.average("time", data[-73:], freq="YS")
    with pytest.warns(UserWarning, match="50% of .* 2021-01-01 and 25% of .* 2021-10-01"):
        model.average("time", data[45:-69], freq="QS")


def test_points_with_dates_outside_the_record_are_counted():
    data = weather(730, 6)
    model = data[:500].stpca.fit(local=False, **QUICK)
    dates = ["2021-06-01", "2022-08-01", "2022-08-01"]
    points = pd.DataFrame({"x": 50.0, "y": 50.0, "date": dates})
    with pytest.warns(UserWarning, match="dates of 2 of the 3 points lie outside the record"):
        model.predict(points)
    assert model.quantile(0.5, data, at=points).notnull().all()


def test_an_empty_region_is_told_where_the_places_are():
    data = weather(10, 6).assign_coords(x=("station", np.linspace(200, 250, 6)))
    with pytest.raises(ValueError, match='where "x" runs from 200 to 250 and "y" runs'):
        data.stpca.fit(local=False, **QUICK).average("space", regions=data.x < 0)


def test_trends_of_another_method_say_which_has_them():
    model = weather(10, 6).stpca.fit(local=False, **QUICK)
    with pytest.raises(AttributeError, match=r'"pca" model, and only "fts" has trends'):
        model.trends()
    assert not hasattr(model, "trends")
