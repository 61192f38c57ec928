"""Make gaps of the values that a file marks as unusable and xarray leaves in."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xstpca._machine import memory_limit
from xstpca._runtime import warn

_UNDECODED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


def clean(ds: xr.Dataset, name: str, quality: Mapping[str, float]) -> xr.DataArray:
    """Variable ``name`` unpacked, NaN outside its valid range and below the wanted quality."""
    array = ds[name]
    if array.chunks is None and not array.variable._in_memory and array.nbytes > memory_limit() / 8:
        array = array.chunk("auto")
    array = unpacked(array)
    low, high = _valid_range(array)
    if np.isfinite([low, high]).any():
        values = xr.apply_ufunc(
            _within,
            array.variable,
            kwargs={"low": low, "high": high},
            dask="parallelized",
            output_dtypes=[_within(np.zeros(0, array.dtype), low, high).dtype],
        )
        array = array.copy(data=values.data)
    for flag, least in quality.items():
        good = _flag(ds, flag, least, array).variable >= least
        array = array.copy(data=array.variable.where(good).transpose(*array.dims).data)
    return array


def unpacked(array: xr.DataArray) -> xr.DataArray:
    """``array`` as xarray would have decoded it, if it was opened without that."""
    if not _UNDECODED & set(array.attrs) or array.dtype.kind not in "iuf":
        return array
    variable = array.variable.to_base_variable()
    variable.encoding = {k: v for k, v in variable.encoding.items() if k not in variable.attrs}
    decoded = xr.decode_cf(xr.Dataset({"_": variable}), decode_times=False, decode_timedelta=False)
    result = xr.DataArray(decoded["_"].variable, coords=array.coords, name=array.name)
    result.encoding = decoded["_"].encoding
    return result


def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    # Python floats compare in the values' own precision, so a float32 0.1 is not above 0.1.
    with np.errstate(over="ignore"):
        return np.where((values < low) | (values > high), np.nan, values)


def _flag(ds: xr.Dataset, flag: str, least: object, array: xr.DataArray) -> xr.DataArray:
    if flag not in ds.variables:
        raise ValueError(f'quality names "{flag}", which is not among {list(ds.data_vars)}.')
    if not isinstance(least, Real) or ds[flag].dtype.kind not in "biuf":
        raise TypeError(
            f'quality keeps values where "{flag}" is at least a number, and {least!r} or the flag '
            "is not one. For any other rule, make gaps yourself with where()."
        )
    if not set(ds[flag].dims) <= set(array.dims):
        raise ValueError(
            f'Flag "{flag}" has dimensions {ds[flag].dims}, but "{array.name}" has {array.dims}.'
        )
    return clean(ds, flag, {})


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    """The limits in the units of ``array``. CF gives those of packed data in packed units."""
    attrs, encoding = array.attrs, array.encoding
    given = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    if not given:
        return -np.inf, np.inf
    limits, stated = _limits(array), np.asarray(given[0]).dtype
    stored = np.dtype(encoding.get("dtype", array.dtype))
    if stated.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
        limits = np.where(
            np.isfinite(limits) & (limits < 0), limits + 256.0**stated.itemsize, limits
        )
    if "scale_factor" in encoding or "add_offset" in encoding:
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        # Half a step of slack, so that rounding in the unpacking cannot exclude a limit itself.
        slack = np.array([-0.5, 0.5]) * (stored.kind in "iu")
        if stated.kind in "iu" or stored.kind == "f":
            limits = np.sort((limits + slack) * scale + offset)
        else:
            limits = limits + slack * abs(scale)
    elif stated.kind in "iu" and stated.itemsize <= 2 and stored.kind == "f" and not encoding:
        warn(
            f'The valid range of "{array.name}", {limits[0]:g} to {limits[1]:g}, is for '
            "a packing that the array no longer carries, and is not applied. Pass the variable as "
            "it was opened, or correct or delete its valid_min, valid_max and valid_range."
        )
        return -np.inf, np.inf
    return float(limits[0]), float(limits[1])


def _limits(array: xr.DataArray) -> np.ndarray:
    def numbers(value: Any) -> list[float]:
        words = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
        return [float(word) for word in words]

    attrs = array.attrs
    ends = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    given = [attrs["valid_range"]] if "valid_range" in attrs else ends
    try:
        low, high = (number for value in given for number in numbers(value))
    except ValueError:
        raise ValueError(
            f'The valid range of "{array.name}" is {given}, which is not two numbers. '
            "Correct or delete its valid_min, valid_max or valid_range."
        ) from None
    return np.array([low, high])
