"""Nothing in a coordinate or an attribute costs a finished fit."""

import datetime
from pathlib import Path

import cftime
import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import xstpca
from tests.cubes import QUICK, as_stations, cloudy_cube

DATA = as_stations(cloudy_cube()[0], 6)
TIMES = DATA.indexes["time"]
ATTRIBUTES = {
    "when": datetime.datetime(2020, 1, 2, 3, tzinfo=datetime.UTC),
    "day": datetime.date(2020, 1, 2),
    "stamp": pd.Timestamp("2020-01-02", tz="Europe/Paris"),
    "model day": cftime.Datetime360Day(2000, 2, 30),
    "lag": datetime.timedelta(hours=5),
    "step": pd.Timedelta("3h"),
    "source": Path("a/b.nc"),
    "legend": {1: "one", (2, 3): {"deep": {4, 5}}},
    "phase": 1j,
    7: np.float16(0.5),
}


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(data):
        model = data.stpca.fit(**QUICK)
        model.save(tmp_path / "model.nc")
        loaded = xstpca.load(tmp_path / "model.nc")
        np.testing.assert_allclose(loaded.fill(data), model.fill())
        return loaded.fill()

    return save_and_load


@pytest.mark.parametrize(
    "time",
    [TIMES.tz_localize("America/Chicago"), TIMES.to_period("M"), TIMES.date],
    ids=["zoned", "periods", "dates"],
)
def test_times_come_back_as_they_were(reloaded, time):
    data = DATA.assign_coords(time=time)
    result, given = reloaded(data).indexes["time"], data.indexes["time"]
    assert (result.dtype, result.tolist()) == (given.dtype, given.tolist())


def test_coordinates_and_attributes_come_back_as_they_were(reloaded):
    labels = {
        "band": pd.interval_range(0, 6),
        "kind": pd.Categorical(list("babcab"), list("cba"), ordered=True),
        "pair": pd.Series([(k, "x") for k in range(6)]).to_numpy(),
        "opened": np.array([cftime.DatetimeNoLeap(2000, 1, 1), None] * 3),
        "gain": np.arange(6) * 1j,
        "half": np.arange(6, dtype="f2"),
        "big_endian": np.arange(6, dtype=">i4"),
    }
    data = DATA.assign_coords({name: ("station", values) for name, values in labels.items()})
    data.attrs = ATTRIBUTES
    data.lat.attrs = ATTRIBUTES
    result = reloaded(data)
    assert result.attrs == result.lat.attrs == ATTRIBUTES
    for name in labels:
        assert result[name].dtype == data[name].dtype
        assert result[name].values.tolist() == data[name].values.tolist()


def test_a_zone_without_a_name_keeps_its_instants(reloaded):
    data = DATA.assign_coords(time=TIMES.tz_localize(dateutil.tz.tzoffset("ship", 5400)))
    assert (reloaded(data).indexes["time"] == data.indexes["time"]).all()


def test_what_no_file_can_hold_is_dropped_with_a_warning(reloaded):
    loop = []
    loop.append(loop)
    data = DATA.assign_coords(owner=("station", [object()] * 6))
    data.attrs = {"units": "K", "hook": print, "loop": loop, "table": np.zeros(2, "i4,f4")}
    with pytest.warns(UserWarning, match='"hook", attribute "loop".*"table", coordinate "owner"'):
        result = reloaded(data)
    assert (result.attrs, "owner" in result.coords) == ({"units": "K"}, False)
