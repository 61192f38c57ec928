"""What must not change the answer, for every method."""

import numpy as np
import pytest
import xarray as xr

from tests.cases import CASES, case


def rearranged(ds, rng):
    """Another order of dimensions and of places, and longitudes half a turn on."""
    ds = ds.transpose(*reversed(ds[next(iter(ds.data_vars))].dims), ...)
    if "station" in ds.dims:
        ds = ds.isel(station=rng.permutation(ds.sizes["station"]))
    else:
        ds = ds.isel(lat=slice(None, None, -1))
    # The middle of the data lands on the date line.
    turned = (ds.lon - ds.lon.mean() + 360) % 360 - 180
    return ds.assign_coords(lon=ds.lon.copy(data=turned.values))


def restored(result, ds):
    if "lon" in result.dims:
        return result.assign_coords(lon=ds.lon).sortby("lat")
    return result.sel(station=ds.station).drop_vars("lon") if "station" in result.dims else result


def assert_near(found, wanted, share):
    found = found.transpose(*wanted.dims).values
    np.testing.assert_allclose(found, wanted.values, rtol=0, atol=share * float(wanted.std()))


@pytest.mark.parametrize("name", CASES)
def test_order_position_units_and_chunks_do_not_matter(name):
    ds, var, options = case(name)
    ds[var] = ds[var].astype(float)
    untouched = ds.copy(deep=True)
    model = ds.stpca.fit(var, **options)
    filled, std = model.fill(return_std=True)
    xr.testing.assert_identical(ds, untouched)
    xr.testing.assert_equal(filled.where(ds[var].notnull()), ds[var])

    other = rearranged(ds, np.random.default_rng(0))
    gain, offset = (1e3, 0.0) if "pretransform" in options else (1e3, -4e4)
    other[var] = other[var] * gain + offset
    moved = other.chunk({dim: max(4, size // 2) for dim, size in other.sizes.items()})
    again = moved.stpca.fit(var, **options)
    assert again.fill().dims == other[var].dims
    assert_near((restored(again.fill().compute(), ds) - offset) / gain, filled, 1e-3)
    assert_near(restored(again.components(), ds), model.components(), 1e-3)
    if "pretransform" not in options:
        np.testing.assert_allclose(
            restored(again.fill(return_std=True)[1].compute(), ds).transpose(*std.dims) / gain,
            std,
            rtol=1e-2,
        )


@pytest.mark.parametrize("name", ["fpca", "smc", "dineof"])
def test_one_seed_gives_one_answer(name):
    ds, var, options = case(name)
    first, second = (ds.stpca.fit(var, random_state=7, **options) for _ in range(2))
    xr.testing.assert_identical(first.components(), second.components())
    xr.testing.assert_identical(first.fill(), second.fill())
