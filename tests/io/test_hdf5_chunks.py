"""Chunks that are packed and unpacked outside the library are those that it reads and writes."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from xstpca.io.files.formats import read_raw
from xstpca.io.hdf5_chunks import read_chunks
from xstpca.io.netcdf_output import write_netcdf

VALUES = np.random.default_rng(0).normal(0, 30, (5, 150, 210))
KEY = slice(1, 4), slice(37, None), slice(0, 205)


def write(path, dtype, n_steps=5, **storage):
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip("tyx", (None, 150, 210), strict=True):
            file.createDimension(dim, size)
        file.createVariable("t", "f8", "t")[:] = np.arange(5)
        variable = file.createVariable("v", dtype, tuple("tyx"), chunksizes=(2, 64, 100), **storage)
        variable[:n_steps] = VALUES[:n_steps].astype(dtype)
        variable.set_auto_mask(False)
        return variable[KEY]


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(("dtype", "endian"), [("i1", "native"), (">i2", "big"), ("f8", "native")])
def test_reading(tmp_path, dtype, endian, shuffle):
    expected = write(tmp_path / "a.nc", dtype, zlib=True, shuffle=shuffle, endian=endian)
    with (tmp_path / "a.nc").open("rb") as stream:
        np.testing.assert_array_equal(read_chunks(stream, "v", KEY), expected)


@pytest.mark.parametrize(
    "storage", [{}, {"zlib": True, "fletcher32": True}, {"zlib": True, "n_steps": 2}]
)
def test_other_storage_is_left_to_the_library(tmp_path, storage):
    expected = write(tmp_path / "a.nc", "f4", **storage)
    with (tmp_path / "a.nc").open("rb") as stream:
        assert read_chunks(stream, "v", KEY) is None
    np.testing.assert_array_equal(read_raw(tmp_path / "a.nc", "v", KEY), expected)


def test_a_damaged_chunk_names_its_file(tmp_path):
    path = tmp_path / "a.nc"
    write(path, "f8", zlib=True)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(OSError, match=r"a\.nc: a chunk is damaged"):
        read_raw(path, "v", (slice(0, 5), slice(None), slice(None)))


@pytest.mark.parametrize("chunks", [{"t": 4, "y": 64}, {"t": 3, "y": 50}])
def test_writing_whether_or_not_tasks_hold_whole_chunks(tmp_path, chunks):
    ds = xr.Dataset({"v": (tuple("tyx"), VALUES)}).chunk(chunks)
    ds.v.encoding = {"zlib": True, "shuffle": True, "chunksizes": (2, 64, 100)}
    write_netcdf({tmp_path / "a.nc": ds}, "writing", progress=False)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "a.nc", engine="netcdf4").v, VALUES)
