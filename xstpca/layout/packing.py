"""The one rule from stored numbers to physical values, for any variable of any file.

A stored number is a gap if it is a fill value or lies outside the valid range. Otherwise it is
unpacked: read as unsigned where ``_Unsigned`` says so, scaled, and offset. xarray does a part of
this on opening, and moves the attributes that it used to ``encoding``; the rest is done here.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn

SCALING = ("scale_factor", "add_offset")
PACKING = (*SCALING, "_FillValue", "missing_value", "_Unsigned")
VALID_RANGE = ("valid_range", "valid_min", "valid_max")
# CF's two names, and those of GDAL, rasterio, STAC loaders and HDF products.
_GAP_ATTRIBUTE = re.compile(r"_?(no_?data(_?val(ue|s))?|(fill|missing|bad_?)_?value)", re.I)
# What netCDF leaves in cells that were never written. Bytes have none: they use all their values.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def describes_storage(attribute: Hashable) -> bool:
    """Whether an attribute speaks of the stored numbers, and so would be false of a result."""
    return attribute in (*PACKING, *VALID_RANGE, "actual_range") or _names_gap(attribute)


def _names_gap(attribute: Hashable) -> bool:
    return _GAP_ATTRIBUTE.fullmatch(str(attribute)) is not None


def without_storage(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if not describes_storage(key)}


@dataclass(frozen=True)
class GapRule:
    """The gaps that are left in unpacked values: beyond two limits, or at one of some codes."""

    low: float
    high: float
    codes: tuple[float, ...]
    tolerance: float

    @classmethod
    def of(cls, variable: xr.Variable, name: Hashable) -> GapRule:
        """The rule for a ``variable`` that is already `unpacked`."""
        storage = _Storage.of(variable)
        if _has_stale_range(variable, storage):
            low, high = _stated_limits(variable.attrs, name)
            warn(
                f'The valid range of "{name}", {low:g} to {high:g}, is for '
                "a packing that the array no longer carries, and is not applied. Pass the variable "
                "as it was opened, or correct or delete its valid_min, valid_max and valid_range."
            )
        low, high = _valid_range(variable, storage, name)
        codes = storage.to_physical(np.array(_gap_codes(variable, storage), float))
        tolerance = storage.half_step * storage.is_scaled
        return cls(low - tolerance, high + tolerance, tuple(codes.tolist()), tolerance)

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def marks(self, values: np.ndarray) -> np.ndarray:
        # Python floats compare in the values' own precision, so a float32 0.1 is not above 0.1.
        gaps = np.zeros(values.shape, bool)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.has_limits:
                gaps |= (values < self.low) | (values > self.high)
            for code in self.codes:
                gaps |= abs(values - code) <= self.tolerance if self.tolerance else values == code
        return gaps

    def apply(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """``values`` as floats of ``dtype`` with a quiet NaN in every gap; uncopied if they are."""
        data = np.ma.getdata(values, subok=False)
        gaps = self.marks(data)
        if np.ma.isMaskedArray(values):
            gaps |= np.ma.getmaskarray(values)
        if _holds_signalling_nan(data):
            gaps |= np.isnan(data)
        return (np.where(gaps, np.nan, data) if gaps.any() else data).astype(dtype, copy=False)


def _holds_signalling_nan(values: np.ndarray) -> bool:
    """R writes NA as a NaN that raises a floating-point error in every sum that it enters."""
    try:
        with np.errstate(invalid="raise", over="ignore"):
            values.sum(initial=0)
    except FloatingPointError:
        return True
    return False


def physical(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Numbers as floats in physical units, NaN in gaps; lazy if ``variable`` is. Text is kept."""
    if variable.dtype.kind not in "iuf":
        return variable
    variable = unpacked(variable)
    rule = GapRule.of(variable, name)
    dtype = np.dtype(variable.dtype if variable.dtype.kind == "f" else float)
    values = variable.data
    _require_plain_array(getattr(values, "_meta", values), name)
    if variable.chunks is None:
        values = rule.apply(np.asanyarray(values), dtype)
    else:
        values = values.map_blocks(rule.apply, dtype, meta=np.empty((0,) * values.ndim, dtype))
    encoding = {key: value for key, value in variable.encoding.items() if key == "grid_mapping"}
    return xr.Variable(variable.dims, values, without_storage(variable.attrs), encoding)


def _require_plain_array(values: Any, name: Hashable) -> None:
    library = type(values).__module__.partition(".")[0]
    if hasattr(values, "magnitude"):
        raise TypeError(
            f'"{name}" holds quantities with units. Move the units to its attributes first, '
            "as with pint-xarray's data.pint.dequantify()."
        )
    if library not in ("numpy", "pandas"):
        raise TypeError(f'"{name}" holds a {library} array. Convert it with data.as_numpy().')


def unpacked(variable: xr.Variable) -> xr.Variable:
    """``variable`` as xarray would have decoded it, if it was opened without that."""
    packing = {key: variable.attrs[key] for key in PACKING if key in variable.attrs}
    # xarray would compare the numbers with a fill value that is text, and find none.
    packing = {
        key: value for key, value in packing.items() if key == "_Unsigned" or not _is_text(value)
    }
    if not packing or variable.dtype.kind not in "iuf":
        return variable
    stored = variable.to_base_variable()
    stored.attrs = packing
    stored.encoding = {key: value for key, value in variable.encoding.items() if key not in packing}
    decoded = xr.decode_cf(xr.Dataset({"_": stored}), decode_times=False, decode_timedelta=False)
    decoded_variable = decoded.variables["_"]
    decoded_variable.attrs = {
        key: value for key, value in variable.attrs.items() if key not in packing
    }
    return decoded_variable


@dataclass(frozen=True)
class _Storage:
    """How an unpacked variable was stored. Unless recorded, ``dtype`` is the present one."""

    dtype: np.dtype
    is_dtype_recorded: bool
    is_unsigned: bool
    is_scaled: bool
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: xr.Variable) -> _Storage:
        encoding = variable.encoding
        return cls(
            np.dtype(encoding.get("dtype", variable.dtype)),
            is_dtype_recorded="dtype" in encoding,
            is_unsigned=str(encoding.get("_Unsigned")).lower() == "true",
            is_scaled=any(key in encoding for key in SCALING),
            scale=float(np.ravel(encoding.get("scale_factor", 1))[0]),
            offset=float(np.ravel(encoding.get("add_offset", 0))[0]),
        )

    @property
    def half_step(self) -> float:
        """More than rounding in the unpacking can move a value, and less than the next one."""
        return abs(self.scale) / 2 if self.dtype.kind in "iu" else 0.0

    def to_physical(self, numbers: np.ndarray) -> np.ndarray:
        if self.is_unsigned:
            wrapped = np.isfinite(numbers) & (numbers < 0)
            numbers = np.where(wrapped, numbers + 256.0**self.dtype.itemsize, numbers)
        return numbers * self.scale + self.offset


def _gap_codes(variable: xr.Variable, storage: _Storage) -> list[float]:
    """The stored numbers that mark gaps, less those that xarray has made NaN."""
    declared = [value for key, value in variable.attrs.items() if _names_gap(key)]
    for key in ("_FillValue", "missing_value"):
        value = variable.encoding.get(key)
        # xarray misses a code that is text, or a double that single precision cannot hold.
        if _is_text(value) or (storage.dtype == "f4" and np.asarray(value).dtype == "f8"):
            declared.append(value)
    codes = [code for value in declared for code in _numbers(value) or [] if np.isfinite(code)]
    # An integer in memory may equal the default by chance; no float does.
    may_be_unwritten = storage.is_dtype_recorded or storage.dtype.kind == "f"
    has_default = variable.encoding.get("_FillValue") is None and not storage.is_unsigned
    type_code = storage.dtype.str[1:]  # without the byte order
    if may_be_unwritten and has_default and type_code in _DEFAULT_FILL:
        codes.append(_DEFAULT_FILL[type_code])
    return codes


def declared_range(variable: xr.Variable, name: Hashable) -> tuple[float, float]:
    """The valid range in physical units, infinite at an end that is not declared."""
    variable = unpacked(variable)
    return _valid_range(variable, _Storage.of(variable), name)


def _range_dtype(variable: xr.Variable) -> np.dtype | None:
    given = [variable.attrs[key] for key in VALID_RANGE if key in variable.attrs]
    return np.asarray(given[0]).dtype if given else None


def _has_stale_range(variable: xr.Variable, storage: _Storage) -> bool:
    """Whether the valid range is that of packed numbers, and the packing has been lost."""
    dtype = _range_dtype(variable)
    is_short_integer = dtype is not None and dtype.kind in "iu" and dtype.itemsize <= 2
    return is_short_integer and storage.dtype.kind == "f" and not variable.encoding


def _valid_range(variable: xr.Variable, storage: _Storage, name: Hashable) -> tuple[float, float]:
    """The limits in physical units. CF gives those of packed data in packed units."""
    limit_dtype = _range_dtype(variable)
    if limit_dtype is None or _has_stale_range(variable, storage):
        return -np.inf, np.inf
    limits = _stated_limits(variable.attrs, name)
    if limit_dtype.kind in "iu" or storage.dtype.kind == "f":
        limits = storage.to_physical(limits)
        if storage.scale < 0:
            limits = limits[::-1]
    return float(limits[0]), float(limits[1])


def _stated_limits(attrs: Mapping[Any, Any], name: Hashable) -> np.ndarray:
    ends = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    given = [attrs["valid_range"]] if "valid_range" in attrs else ends
    limits = [number for value in given for number in _numbers(value) or []]
    if len(limits) != 2:
        raise ValueError(
            f'The valid range of "{name}" is {given}, which is not two numbers. '
            "Correct or delete its valid_min, valid_max or valid_range."
        )
    return np.array(limits)


def _is_text(value: Any) -> bool:
    return isinstance(value, str | bytes)


def _numbers(value: Any) -> list[float] | None:
    """The numbers in an attribute, which may be text; None if it holds something else."""
    words = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    try:
        return [float(word) for word in words]
    except (TypeError, ValueError):
        return None
