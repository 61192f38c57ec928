"""Opening one NetCDF file or Zarr store, and noticing when it is damaged."""

from __future__ import annotations

import importlib.util
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.core import indexing

from xstpca.io import netcdf
from xstpca.io.files.remote import RemotePath, Source
from xstpca.io.hdf5_chunks import is_hdf5, read_chunks


def is_zarr(path: Source) -> bool:
    names = "zarr.json", ".zgroup"
    if isinstance(path, RemotePath):
        return any(map(path.holds, names))
    return any((path / name).is_file() for name in names)


def require_zarr() -> None:
    if importlib.util.find_spec("zarr") is None:
        raise ImportError('Zarr stores need the zarr package: pip install "xstpca[zarr]".')


def _open_zarr(path: Source) -> xr.Dataset:
    require_zarr()
    store = path.store() if isinstance(path, RemotePath) else path
    return xr.open_dataset(store, engine="zarr", consolidated=False, cache=False, decode_cf=False)


@contextmanager
def briefly_opened(path: Source) -> Iterator[xr.Dataset]:
    """The file as it is stored, to be read inside the block. No other may be opened there."""
    if path.is_dir():
        yield _open_zarr(path)
        return
    if isinstance(path, RemotePath):
        with path.open() as stream:
            if is_hdf5(stream):  # of which only the parts that are needed are fetched
                stream.seek(0)
                store = xr.backends.H5NetCDFStore.open
                with netcdf.library_lock(), closing(store(stream, lock=False)) as opened:
                    yield xr.open_dataset(opened, decode_cf=False, cache=False)
                return
    with _reading(path, with_text=True) as handle:
        yield xr.open_dataset(netcdf.store_of(handle), decode_cf=False, cache=False)


def _reading(path: Source, with_text: bool = False) -> AbstractContextManager[netCDF4.Dataset]:
    if isinstance(path, RemotePath):
        return netcdf.reading_image(path.read_bytes())
    return netcdf.reading(path, with_text)


def open_stored(
    path: Source, is_wanted_now: Callable[[xr.Variable], bool] | None = None
) -> xr.Dataset:
    """The file as it is stored, and closed again. Each later read of its numbers opens it anew."""
    if path.is_dir():
        return _open_zarr(path)
    variables = {}
    with briefly_opened(path) as raw:
        for name, variable in raw.variables.items():
            is_label = name in raw.dims or not variable.ndim or variable.dtype.kind not in "iuf"
            if is_label or (is_wanted_now is not None and is_wanted_now(variable)):
                values: Any = variable.to_numpy()
            else:
                stored = _StoredArray(path.resolve(), str(name), variable.shape, variable.dtype)
                values = indexing.LazilyIndexedArray(stored)
            encoding = variable.encoding | {
                "source": str(path.absolute() if isinstance(path, Path) else path)
            }
            variables[name] = xr.Variable(variable.dims, values, variable.attrs, encoding)
        return xr.Dataset(variables, attrs=raw.attrs)


@dataclass(frozen=True, repr=False)
class _StoredArray(xr.backends.BackendArray):
    path: Source
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return read_raw(self.path, self.name, key)


def read_raw(path: Source, name: str, key: tuple[slice, ...]) -> np.ndarray:
    """Part of a numeric variable as it is stored. Safe in any thread."""
    try:
        if not path.is_dir():
            with path.open("rb") as stream:
                if (values := read_chunks(stream, name, key)) is not None:
                    return values
        if path.is_dir() or isinstance(path, RemotePath):
            with briefly_opened(path) as raw:
                return raw.variables[name][key].to_numpy()
        with netcdf.reading(path) as file:
            stored = file[name]
            stored.set_auto_maskandscale(False)
            return np.asarray(stored[key or ...])
    except (OSError, RuntimeError, IndexError, KeyError) as error:
        raise OSError(f'"{name}" can\'t be read from {path}: {error}') from None


def check_length(path: Source) -> None:
    """Refuse a classic NetCDF file that is cut short: the library would read zeros from it."""
    if path.is_dir():
        return
    with path.open("rb") as stream:
        magic = stream.read(4)
        size = stream.seek(0, os.SEEK_END)
    if magic[:3] != b"CDF":
        return
    with _reading(path) as file:
        version = magic[3]
        needed = _classic_length(file, offset_bytes=4 if version == 1 else 8)
    if size < needed:
        raise OSError(f"it has {size:,} of at least {needed:,} bytes")


def _classic_length(file: netCDF4.Dataset, offset_bytes: int) -> int:
    """A lower bound, which is exact unless the writer left room to spare.

    The numbers are the bytes of the tags and counts in the format's header, 4 for each.
    """

    def padded(n_bytes: int) -> int:
        return 4 * math.ceil(n_bytes / 4)

    def attribute_bytes(owner: Any) -> int:
        values = owner.__dict__
        sizes = [len(v) if isinstance(v, str | bytes) else v.nbytes for v in values.values()]
        return 8 + sum(12 + padded(len(name)) for name in values) + sum(map(padded, sizes))

    total = 24 + attribute_bytes(file) + sum(8 + padded(len(name)) for name in file.dimensions)
    for name, variable in file.variables.items():
        total += 16 + offset_bytes + padded(len(name)) + 4 * variable.ndim
        total += attribute_bytes(variable)
        total += math.prod(variable.shape) * variable.dtype.itemsize
    return total
