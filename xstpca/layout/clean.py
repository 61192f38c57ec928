"""Make gaps of the values that a file marks as unusable and xarray leaves in."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xstpca._runtime import memory_limit

_UNDECODED = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def clean(ds: xr.Dataset, name: str, quality: Mapping[str, float]) -> xr.DataArray:
    """Variable ``name`` unpacked, NaN outside its valid range and below the wanted quality."""
    array = ds[name]
    if array.chunks is None and not array.variable._in_memory and array.nbytes > memory_limit() / 8:
        array = array.chunk("auto")
    if _UNDECODED & set(array.attrs):
        decoded = xr.decode_cf(xr.Dataset({name: array.variable}), decode_times=False)[name]
        array = xr.DataArray(decoded.variable, coords=array.coords, name=name)
    low, high = _valid_range(array)
    if np.isfinite([low, high]).any():
        array = array.copy(data=array.where((array >= low) & (array <= high)).data)
    for flag, least in quality.items():
        if flag not in ds.variables:
            raise ValueError(f'quality names "{flag}", which is not among {list(ds.data_vars)}.')
        array = array.copy(data=array.where(ds[flag] >= least).transpose(*array.dims).data)
    return array


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    """The limits in the units of ``array``. CF gives those of packed data in packed units."""
    attrs, encoding = array.attrs, array.encoding
    default = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    given = attrs.get("valid_range", default)
    limits = np.array(given, float)
    packed = "scale_factor" in encoding or "add_offset" in encoding
    if packed and any(np.asarray(limit).dtype.kind in "iu" for limit in given):
        # Half a step of slack, so that rounding in the unpacking cannot exclude a limit itself.
        limits = (limits + np.array([-0.5, 0.5])) * encoding.get("scale_factor", 1)
        limits = np.sort(limits + encoding.get("add_offset", 0))
    return float(limits[0]), float(limits[1])
