import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xstpca  # noqa: F401
from xstpca.layout.ragged import on_common_times

DAYS = pd.date_range("2020-01-01", periods=3).to_numpy()
STATIONS = {"lat": ("site", [1.0, 2, 3]), "lon": ("site", [5.0, 6, 7])}
EXPECTED = [[1, np.nan, 2], [np.nan] * 3, [np.nan, 4, 3]]


def contiguous():
    counts = ("site", [2, 0, 2], {"sample_dimension": "obs"})
    time = ("obs", DAYS[[0, 2, 2, 1]])
    return xr.Dataset({"pm": ("obs", [1, 2, 3, 4]), "n": counts}, STATIONS | {"time": time})


def indexed():
    index = ("obs", [2, 0, 2, 0], {"instance_dimension": "site"})
    time = ("obs", DAYS[[1, 0, 2, 2]])
    return xr.Dataset({"pm": ("obs", [4.0, 1, 3, 2]), "i": index, "time": time}, STATIONS)


def padded():
    time = DAYS[[[0, 2], [0, 0], [2, 1]]]
    time[1] = "NaT"
    return xr.Dataset(
        {"pm": (("site", "obs"), [[1, 2], [np.nan] * 2, [3, 4]])},
        STATIONS | {"time": (("site", "obs"), time)},
        {"featureType": "timeSeries"},
    ).transpose()


@pytest.mark.parametrize("form", [contiguous, indexed, padded, lambda: indexed().chunk()])
def test_every_form_gives_station_by_time(form):
    ds = on_common_times(form())
    assert (list(ds), ds.pm.dims) == (["pm"], ("site", "time"))
    np.testing.assert_array_equal(ds.pm, EXPECTED)
    np.testing.assert_array_equal(ds.time, DAYS)
    np.testing.assert_allclose(form().stpca.gaps().by_place, [1 / 3, 1, 1 / 3])


def test_two_samples_at_one_time_are_both_kept():
    ds = on_common_times(contiguous().assign_coords(time=("obs", DAYS[[0, 0, 0, 1]])))
    np.testing.assert_array_equal(ds.time, DAYS[[0, 0, 1]])
    np.testing.assert_array_equal(ds.pm[::2], [[1, 2, np.nan], [3, np.nan, 4]])


@pytest.mark.parametrize("cut", [{"obs": slice(3)}, {"site": slice(1, None)}])
def test_cut_series_are_refused(cut):
    with pytest.raises(ValueError, match="can't be cut"):
        on_common_times(contiguous().isel(cut))


def test_real_ragged_file(data_dir):
    with xr.open_dataset(next(data_dir.glob("conventions/TUW*"))) as raw:
        second = raw.isel(obs=slice(457, 457 + 415))
        ds = on_common_times(raw)
        assert ds.sm.count() == raw.sm.count()
        np.testing.assert_array_equal(ds.sm[1].sel(time=second.time), second.sm)
