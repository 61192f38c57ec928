"""Files get the digits that the error supports, and observations keep all of theirs."""

import numpy as np
import pytest
import xarray as xr

from tests.cubes import QUICK, cloudy_cube
from xstpca.cli import main
from xstpca.model import digits


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_stays_far_within_the_error(dtype):
    rng = np.random.default_rng(0)
    std = (10 ** rng.uniform(-20, 20, 1000)).astype(dtype)
    values = (std * rng.normal(0, 100, 1000)).astype(dtype)
    rounded = digits.rounded_to_error(values, std)
    assert 1 / 100 < (abs(rounded - values) / std).max() <= 1 / 64
    assert 1 / 400 < abs(digits.rounded_std(std) / std - 1).max() <= 1 / 256
    odd = np.array([0, np.nan, np.inf], dtype)
    np.testing.assert_array_equal(digits.rounded_to_error(values[:3], odd), values[:3])
    np.testing.assert_array_equal(digits.rounded_std(odd), odd)


@pytest.mark.parametrize("pretransform", [None, "log"])
def test_a_map_s_file_is_smaller_and_no_worse(tmp_path, monkeypatch, pretransform):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(digits, "MOST_EXACT_PIXELS", 100)
    data = cloudy_cube(12, 50, 60)[0].astype("float32") / 1000
    data.to_netcdf("in.nc")
    highest = float(data.quantile(0.9))
    data.stpca.fit(**QUICK, pretransform=pretransform, bounds=(None, highest)).save("model.nc")
    for flags in ("-o short.nc", "-o long.nc --all-digits"):
        assert main(f"fill in.nc --model model.nc {flags}".split()) == 0
    short, long = map(xr.load_dataset, ("short.nc", "long.nc"))
    xr.testing.assert_equal(short.v.where(data.notnull()), data)
    xr.testing.assert_equal(short.v_filled == 1, data.isnull() & short.v.notnull())
    assert short.v.where(data.isnull()).max() <= np.float32(highest)
    change = np.log(short.v / long.v) if pretransform else short.v - long.v
    assert 0 < abs(change / long.v_std).max() < 1 / 60
    sizes = [(tmp_path / name).stat().st_size for name in ("short.nc", "long.nc")]
    assert sizes[0] < 0.8 * sizes[1]
