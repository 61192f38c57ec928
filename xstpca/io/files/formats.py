"""Opening one NetCDF file or Zarr store, and noticing when it is damaged."""

from __future__ import annotations

import importlib.util
import math
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def require_zarr() -> None:
    if importlib.util.find_spec("zarr") is None:
        raise ImportError('Zarr stores need the zarr package: pip install "xstpca[zarr]".')


def open_file(path: Path, **options: Any) -> xr.Dataset:
    """`xarray.open_dataset` with the right engine, reading no data."""
    if path.is_dir():
        require_zarr()
        return xr.open_dataset(path, engine="zarr", consolidated=False, cache=False, **options)
    return xr.open_dataset(path, engine="netcdf4", cache=False, **options)


def read_raw(path: Path, name: str, key: tuple[slice, ...]) -> tuple[np.ndarray, dict[str, Any]]:
    """Part of a variable as it is stored, and its attributes. Safe to call from any thread."""
    if path.is_dir():
        with open_file(path, decode_cf=False) as ds:
            return ds[name].variable[key].to_numpy(), ds[name].attrs
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
        variable = file[name]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        return np.asarray(variable[key or ...]), variable.__dict__


def check_length(path: Path) -> None:
    """Refuse a classic NetCDF file that is cut short: the library would read zeros from it."""
    if path.is_dir():
        return
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic[:3] != b"CDF":
        return
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
        needed = _classic_length(file, offset_bytes=4 if magic[3] == 1 else 8)
    if (size := path.stat().st_size) < needed:
        raise OSError(f"it has {size:,} of at least {needed:,} bytes")


def _classic_length(file: netCDF4.Dataset, offset_bytes: int) -> int:
    """A lower bound, which is exact unless the writer left room to spare."""

    def padded(n_bytes: int) -> int:
        return 4 * math.ceil(n_bytes / 4)

    def attributes(owner: Any) -> int:
        values = owner.__dict__
        sizes = [len(v) if isinstance(v, str | bytes) else v.nbytes for v in values.values()]
        return 8 + sum(12 + padded(len(name)) for name in values) + sum(map(padded, sizes))

    total = 24 + attributes(file) + sum(8 + padded(len(name)) for name in file.dimensions)
    for name, variable in file.variables.items():
        total += 16 + offset_bytes + padded(len(name)) + 4 * variable.ndim + attributes(variable)
        total += math.prod(variable.shape) * variable.dtype.itemsize
    return total
