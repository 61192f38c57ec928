"""Small gappy cubes, and ways to watch what dask does with them."""

from collections import Counter

import dask.array as da
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xstpca
from xstpca.geometry import space, tiled_maps
from xstpca.methods.fpca import mesh_basis
from xstpca.validation import sample

FIXED = {"period": None, "n_modes": 3, "smoothing": 500.0, "local": False}
QUICK = {"method": "pca", "n_modes": 2, "impute_modes": 2, "local": False}


def small_lake(n_years=3, size=16, **options):
    ds = xstpca.datasets.lake(n_years, size, **options)
    return ds.assign(lswt=ds.lswt.astype(float))


def rmse(a, b):
    return float(np.sqrt(((a - b) ** 2).mean()))


def gap_error(filled, ds):
    return rmse(filled.where(ds.lswt.isnull()), ds.truth)


def counted(array, chunks):
    """`array` made lazy, and a count of the reads of each chunk."""
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy = array.chunk(chunks)
    return lazy.copy(
        data=da.map_blocks(read, lazy.data, meta=np.empty((0,) * array.ndim, array.dtype))
    ), reads


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("something was computed")


def grid(values, **coords):
    """A (time, y, x) or (y, x) array with unit spacing."""
    dims = ("time", "y", "x")[-values.ndim :]
    own = {dim: np.arange(size, dtype=float) for dim, size in zip(dims, values.shape, strict=True)}
    return xr.DataArray(values, own | coords, dims, name="v")


def _smooth_noise(shape, width, rng):
    noise = gaussian_filter(rng.normal(size=shape), width)
    return (noise - noise.mean()) / noise.std()


def cloudy_cube(n_steps=24, n_rows=8, n_columns=9, seed=0):
    """(cloudy, true): months of a seasonal cycle on a mean map, with weather and noise."""
    rng = np.random.default_rng(seed)
    shape = n_steps, n_rows, n_columns
    season = 3 * np.cos(np.pi * np.arange(n_steps) / 6)[:, None, None]
    values = 20 + season + 2 * _smooth_noise(shape[1:], 2, rng)
    values = values + 0.5 * _smooth_noise(shape, (1, 3, 3), rng) + rng.normal(0, 0.05, shape)
    coords = {
        "time": xr.date_range("2010-01-01", periods=n_steps, freq="MS"),
        "lat": 50 + 0.2 * np.arange(n_rows),
        "lon": 3 + 0.2 * np.arange(n_columns),
    }
    true = xr.DataArray(values, coords, name="v")
    return true.where(_smooth_noise(shape, (0, 1.5, 1.5), rng) > -0.6), true


def as_stations(cube, count=12):
    """Some pixels of a cube as a network."""
    rng = np.random.default_rng(0)
    pixels = rng.choice(cube.sizes["lat"] * cube.sizes["lon"], count, replace=False)
    rows, columns = (xr.DataArray(k, dims="station") for k in divmod(pixels, cube.sizes["lon"]))
    return cube.isel(lat=rows, lon=columns).assign_coords(station=[f"s{k}" for k in range(count)])


def fine_patterns(n_steps=30, shape=(40, 60)):
    """(cloudy, patterns, mean): one broad pattern, one of a few pixels, and a rough mean."""
    rng = np.random.default_rng(0)
    patterns = np.stack([_smooth_noise(shape, width, rng) for width in (8, 1.2)])
    mean = 10 + _smooth_noise(shape, 0.7, rng)
    scores = rng.normal(size=(n_steps, 2)) * [1.5, 1]
    values = mean + np.tensordot(scores - scores.mean(axis=0), patterns, 1)
    values += rng.normal(0, 0.1, values.shape)
    values[_smooth_noise(values.shape, (0, 4, 4), rng) > 0.3] = np.nan
    values[:, :6, :9] = np.nan
    return grid(values), patterns, mean


def as_large(monkeypatch):
    """Make small grids take the paths of large ones: tiles, a sample, and maps on disk."""
    monkeypatch.setattr(sample, "SAMPLE_VALUES", 30_000)
    monkeypatch.setattr(space, "BAND_PLACES", 600)
    monkeypatch.setattr(tiled_maps, "MOST_HELD_BYTES", 1000)
    monkeypatch.setattr(mesh_basis, "MAX_NODES", 150)
