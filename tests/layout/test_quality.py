import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import QUICK, cloudy_cube
from xstpca.layout.clean import clean
from xstpca.layout.quality import checked_quality

ZERO_IS_BEST = {"flag_values": np.int8([0, 1, 2, 3]), "flag_meanings": "BEST GOOD QUESTIONABLE BAD"}
AS_NASA_WRITES = {"flag_masks": np.int8([0, 1, 2, 3]), "flag_meanings": "BEST GOOD POOR BAD"}
GHRSST = {
    "flag_values": "0b, 1b, 2b, 3b",
    "flag_meanings": "no_data low_quality acceptable_quality best_quality",
}
BITS = {"flag_masks": np.int8([1, 2, -128]), "flag_meanings": "LAND CLDICE GLINT"}
FIELDS = {
    "flag_masks": np.uint8([3, 3, 4]),
    "flag_values": np.uint8([0, 1, 4]),
    "flag_meanings": "clear cloudy shadow",
}


def kept(flags, attrs, rule):
    ds = xr.Dataset({"v": ("time", np.ones(len(flags))), "q": ("time", flags, attrs)})
    quality = checked_quality({"q": rule})
    eager, lazy = (clean(data, "v", quality) for data in (ds, ds.chunk(time=3)))
    xr.testing.assert_identical(eager, lazy.compute())
    return np.flatnonzero(eager.notnull()).tolist()


@pytest.mark.parametrize(
    ("flags", "attrs", "rule", "expected"),
    [
        ([0, 1, 2, 3], ZERO_IS_BEST, {"max": 1}, [0, 1]),
        ([0, 1, 2, 3], ZERO_IS_BEST, {"max": "good"}, [0, 1]),
        ([0, 1, 2, 3], AS_NASA_WRITES, {"keep": ["BEST", 2]}, [0, 2]),
        ([0, 1, 2, 3], ZERO_IS_BEST, {"clear": "BAD"}, [0, 1, 2]),
        ([0, 1, 2, 3], GHRSST, 2, [2, 3]),
        ([0, 1, 2, 3], GHRSST, {"min": "acceptable_quality"}, [2, 3]),
        ([0, 1, 2, 3], {}, {"min": 1, "max": 2}, [1, 2]),
        ([0, -1, 9, 1], {"_FillValue": -1, "valid_max": 5}, {"max": 10}, [0, 3]),
        (np.int8([0, 1, 3, -128]), BITS, {"clear": ["CLDICE"]}, [0, 1, 3]),
        (np.int8([0, 1, 3, -128]), BITS, {"clear": ["GLINT", 2]}, [0, 1]),
        ([0.0, 2, np.nan, 1], BITS, {"clear": ["CLDICE"]}, [0, 3]),
        ([0, 1, 4, 5], FIELDS, {"keep": ["clear"]}, [0, 2]),
        ([0, 1, 4, 5], FIELDS, {"keep": ["clear"], "clear": ["shadow"]}, [0]),
        (np.array([b"1", b"4", b"2", b" "]), {}, {"keep": [1, 2]}, [0, 2]),
    ],
)
def test_rules(flags, attrs, rule, expected):
    assert kept(flags, attrs, rule) == expected


@pytest.mark.parametrize(
    ("attrs", "rule"),
    [
        (ZERO_IS_BEST, 1),
        (AS_NASA_WRITES, 1),
        ({"comment": "0 = best, 3 = worst"}, 1),
        (GHRSST, {"max": 2}),
    ],
)
def test_a_rule_that_keeps_the_worst_draws_a_warning(attrs, rule):
    with pytest.warns(UserWarning, match='drops the best values of "q"'):
        assert len(kept([0, 1, 2, 3], attrs, rule)) == 3


def test_a_least_value_of_bits_draws_a_warning():
    with pytest.warns(UserWarning, match='holds bits.*"clear"'):
        kept([0, 1, 2, 3], BITS, 1)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"clear": ["CLOUD"]}, "Its meanings are LAND, CLDICE, GLINT"),
        ({"below": 2}, "min, max, keep, clear"),
        ({"max": [1, 2]}, "one value"),
        ({"keep": []}, "a list of values"),
        ([0, 1], "at least a number"),
    ],
)
def test_mistakes(rule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kept([0, 1], BITS, rule)


def test_a_saved_model_applies_its_rule(tmp_path):
    cloudy, true = cloudy_cube()
    flag = xr.where(cloudy.isnull(), 3, 0).assign_attrs(ZERO_IS_BEST)
    ds = xr.Dataset({"v": true.where(cloudy.notnull(), -5), "q": flag})
    ds.stpca.fit("v", quality={"q": {"keep": ["BEST"]}}, **QUICK).save(tmp_path / "model.nc")
    filled = xstpca.load(tmp_path / "model.nc").fill(ds)
    xr.testing.assert_allclose(filled, cloudy.stpca.fill(**QUICK))
