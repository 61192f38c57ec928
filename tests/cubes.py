"""Small gappy cubes, and ways to watch what dask does with them."""

from collections import Counter

import dask.array as da
import numpy as np
import xarray as xr

import xstpca

FIXED = {"period": None, "n_modes": 3, "smoothing": 500.0, "local": False}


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
