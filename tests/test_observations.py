"""Every observed value comes back, bit for bit, from every method and layout."""

import warnings

import numpy as np
import pytest
import xarray as xr

from tests.cubes import as_stations, cloudy_cube
from xstpca.methods.registry import METHODS

NEEDS_SPECIES = ("smc", "proprpca-spline", "proprpca-krige", "predpca")
QUICK_OPTIONS = {
    "ppca": {"place_modes": 1},
    "softimpute": {"place_modes": 1},
    "fpca": {"smoothing": 10.0, "period": None},
    "fts": {"correlation": "exponential", "station_nugget": False},
    "dineof": {"time_filter": 0.0},
}


def drawn_data(method, rng):
    """A Dataset of one to three variables, in a layout that the method takes."""
    n_variables = 3 if method in NEEDS_SPECIES else rng.integers(1, 3)
    ds = xr.Dataset({f"v{k}": cloudy_cube(seed=rng.integers(99))[0] for k in range(n_variables)})
    if method in ("fts", "proprpca-krige") or rng.random() < 0.5:
        ds = as_stations(ds, 16)
    if method == "proprpca-krige":
        ds = ds.mean("time")
        ds["v2"][rng.choice(16, 5, replace=False)] = np.nan
    elif rng.random() < 0.5:
        ds = ds.where(ds.time != ds.time[rng.integers(24)])
    if rng.random() < 0.6:
        ds = xr.concat([ds, ds + 1, ds.where(False)], "depth").assign_coords(depth=[0, 5, 9])
        ds["v0"] = ds.v0.where(ds.depth != 5)
    ds = ds.isel({dim: rng.permutation(size) for dim, size in ds.sizes.items()})
    ds = ds.transpose(*rng.permutation(list(ds.dims)).tolist())
    return ds.assign({name: ds[name].astype(rng.choice(["f4", "f8"])) for name in ds})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", METHODS)
def test_every_observed_value_comes_back(method, seed):
    rng = np.random.default_rng([seed, list(METHODS).index(method)])
    ds = drawn_data(method, rng)
    options = {"method": method, "n_modes": 1, "local": seed == 0, **QUICK_OPTIONS.get(method, {})}
    options["pretransform"] = [None, "log", "sqrt"][rng.integers(3)]
    options["standardize"] = bool(rng.integers(2))
    if rng.random() < 0.5:
        options["mask"] = ds.lat > ds.lat.min()
    as_array = len(ds) > 1 and rng.random() < 0.5
    data = ds.to_dataarray("species").to_dataset(name="v") if as_array else ds
    data = data.chunk(dict.fromkeys(data.dims, 7)) if rng.random() < 0.3 else data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = data.stpca.fit("v" if as_array else list(data), **options)
    new = data.fillna(20.0)  # also where nothing was fitted
    results = [xr.merge([result]).compute() for result in (model.fill(), model.fill(new))]
    for given, filled in zip((data, new), results, strict=True):
        for name in given:
            assert (filled[name].dims, filled[name].dtype) == (given[name].dims, given[name].dtype)
            xr.testing.assert_equal(filled[name].where(given[name].notnull()), given[name])
    assert results[0].to_dataarray().count() > data.to_dataarray().count()
