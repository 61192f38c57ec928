import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.gaussian import UNTUNED, cube, network, places
from xstpca.uncertainty.bounds import automatic_limits

NORMAL = np.random.default_rng(0).normal(size=5000)
OPEN = -np.inf, np.inf


@pytest.mark.parametrize(
    ("values", "units", "limits"),
    [
        (20 * np.exp(0.6 * NORMAL), "ug m-3", (0, None)),
        (np.maximum(NORMAL, 0), "mm", (0, None)),
        (np.r_[8 * np.exp(0.6 * NORMAL), -2.5, -0.4], "ug m-3", (-2.5, None)),
        ((0.5 + NORMAL).clip(0, 1), "1", (0, 1)),
        ((50 + 100 * NORMAL).clip(0, 100), "%", (0, 100)),
        (1 - 0.05 * np.exp(0.5 * NORMAL), "", (None, 1)),
        (0.05 * np.exp(0.5 * NORMAL), "", (0, None)),
        (26 + NORMAL, "", (None, None)),
        (24 + np.exp(0.5 * NORMAL), "", (None, None)),
        (6 + 2.5 * NORMAL, "", (None, None)),
        (np.exp(0.6 * NORMAL) - 1, "", (None, None)),
        *(
            (4 * np.exp(0.6 * NORMAL), units, (None, None))
            for units in ("degrees_C", "degree_F", "degrees F", "degF", "Celsius", "C", "°F", "℃")
        ),
        (4 * np.exp(0.6 * NORMAL), "mg C", (0, None)),
        (NORMAL, "", (None, None)),
    ],
)
def test_limits_are_taken_only_where_values_crowd_against_them(values, units, limits):
    assert automatic_limits(values, (values.min(), values.max()), OPEN, units) == limits


@pytest.fixture(scope="module")
def rain():
    gappy, _ = network(20, 80)
    return (10 * gappy).clip(0)


@pytest.mark.parametrize("options", [{}, {"pretransform": "log1p"}, {"standardize": True}])
def test_no_result_goes_below_a_floor(rain, options):
    options = options | UNTUNED
    assert rain.stpca.fill(bounds=None, **options).min() < 0
    model = rain.stpca.fit(**options)
    assert model.params["bounds"] == (0, None)
    at = places([5.5, 7.9], [45.5, 47.9])
    for result in (model.fill(), model.predict(at), model.quantile(0.01), model.sample(3, at=at)):
        assert result.min() == 0
    xr.testing.assert_identical(rain.stpca.fill(**model.params), model.fill())


def test_a_declared_range_holds_in_packed_units_and_after_loading(tmp_path):
    cloudy, _ = cube(24, 10)
    cover = cloudy.clip(9.5, 10.5).assign_attrs(valid_range=np.array([-50, 50], "i2"))
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -999}
    cover.to_netcdf(tmp_path / "cover.nc", encoding={"v": packing})
    ds = xr.load_dataset(tmp_path / "cover.nc")
    ds.stpca.fit("v").save(tmp_path / "model.nc")
    model = xstpca.load(tmp_path / "model.nc")
    assert model.params["bounds"] == (9.5, 10.5)
    filled = model.fill(ds.chunk(time=7))
    assert (float(filled.min()), float(filled.max())) == (9.5, 10.5)


def test_given_limits_go_by_species_and_leave_observations_alone(rain):
    ds = xr.Dataset({"a": rain, "b": 20 - rain})
    model = ds.stpca.fit(["a", "b"], bounds={"b": (5, 20)}, n_modes=1)
    assert model.params["bounds"] == {"a": (0, None), "b": (5, 20)}
    filled = model.fill()
    gaps = filled.b.where(ds.b.isnull())
    assert (float(gaps.min()), float(gaps.max())) == (5, 20)
    assert ds.b.min() < 5
    xr.testing.assert_equal(filled.where(ds.notnull()), ds)


@pytest.mark.parametrize("bounds", [0, (1, 0), (0, 1, 2), "positive", ("0", 1), {"x": (0, 1)}])
def test_bad_limits_are_refused(rain, bounds):
    with pytest.raises(ValueError, match="bounds"):
        rain.stpca.fit(bounds=bounds)


@pytest.mark.parametrize(("lowest", "remedy"), [(0, "log1p"), (-0.5, "asinh"), (-3, "asinh")])
def test_the_remedy_for_a_log_works(rain, lowest, remedy):
    data = rain + lowest
    with pytest.raises(ValueError, match=f'Use pretransform="{remedy}"'):
        data.stpca.fit(pretransform="log")
    filled = data.stpca.fill(pretransform=remedy, **UNTUNED)
    assert filled.notnull().all()
    xr.testing.assert_equal(filled.where(data.notnull()), data)


def test_limits_in_other_units_than_the_data_are_named(rain):
    with pytest.warns(UserWarning, match="100% of .* lies outside its bounds"):
        rain.stpca.fit(bounds=(273, None), n_modes=1, local=False)
