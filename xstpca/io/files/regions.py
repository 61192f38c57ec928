"""Where on Earth a file lies, so that files of different regions are never stacked in time."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xstpca.layout.clues import POSITION_KINDS, evidence_in, is_a
from xstpca.layout.packing import physical
from xstpca.layout.positions import to_common_units, units_of

# One grid stored in single and in double precision is the same grid.
_SINGLE_PRECISION = 2e-7
# A guard against rounding near zero, where a relative tolerance allows none.
_ABSOLUTE_TOLERANCE = 1e-9
# Attributes of a projection that are prose, or whose spelling depends on the writer's version.
_DESCRIPTIONS = re.compile(r"long_name|comment|description|units|coordinates|_.*|.*wkt|spatial_ref")
_PROJECTION_ID = re.compile(r'^\w+\["([^"]*)"')
_EXTENTS = re.compile(r"geospatial_(lat|lon)_(min|max)|(north|south|east|west)ernmost_\w+", re.I)


@dataclass(frozen=True)
class Region:
    """A file's ``coordinates`` in physical units, and the attributes that place them.

    The ``placement`` is the projection; for a file without positions, also its stated extent.
    """

    coordinates: Mapping[str, xr.Variable]
    placement: Mapping[str, Any]

    def difference(self, typical: Region) -> str:
        """What sets this region apart from the ``typical`` one; empty if nothing does."""
        if set(self.coordinates) != set(typical.coordinates):
            return (
                f"its coordinates are {sorted(self.coordinates)}, not {sorted(typical.coordinates)}"
            )
        for name, expected in typical.coordinates.items():
            if fault := _coordinate_difference(self.coordinates[name], expected):
                return f'"{name}" {fault}'
        for name in self.placement.keys() & typical.placement.keys():
            value = self.placement[name]
            expected = typical.placement[name]
            if not _are_alike(np.asarray(value), np.asarray(expected)):
                return f"its {name} is {value}, not {expected}"
        return ""


def region_of(raw: xr.Dataset, time_dim: Hashable | None) -> Region:
    """The region of an undecoded Dataset."""
    mappings = _named_in(raw, "grid_mapping")
    listed = _named_in(raw, "coordinates")
    coordinates = {}
    for name, variable in raw.variables.items():
        is_position = any(is_a(raw, kind, name) for kind in POSITION_KINDS)
        is_likely_position = any(evidence_in(raw, kind, name) for kind in POSITION_KINDS)
        is_level = not variable.ndim and is_a(raw, "vertical", name)
        is_listed = name in listed and (is_likely_position or is_level)
        locates = name in raw.dims or "cf_role" in variable.attrs or is_position or is_listed
        if locates and time_dim not in variable.dims and not _is_incidental(raw, name, listed):
            coordinates[str(name)] = physical(variable.to_base_variable().load(), name)
    placement: dict[str, Any] = {}
    for name in mappings & set(map(str, raw.variables)):
        placement |= _projection(raw.variables[name].attrs)
    if not any(is_a(raw, kind, name) for kind in POSITION_KINDS for name in raw.variables):
        placement |= {str(k): v for k, v in raw.attrs.items() if _EXTENTS.fullmatch(str(k))}
    return Region(coordinates, placement)


def _named_in(raw: xr.Dataset, attribute: str) -> set[str]:
    texts = [str(variable.attrs.get(attribute, "")) for variable in raw.variables.values()]
    return set(" ".join(texts).replace(":", " ").split())


def _is_incidental(raw: xr.Dataset, name: Hashable, listed: set[str]) -> bool:
    """Whether a lone number, such as a satellite's own latitude, does not place the data."""
    is_plain = str(name).lower() in ("lat", "lon", "latitude", "longitude")
    return not raw.variables[name].ndim and name not in listed and not is_plain


def _projection(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    parameters = {key: value for key, value in attrs.items() if not _DESCRIPTIONS.fullmatch(key)}
    if match := _PROJECTION_ID.match(str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))):
        parameters["projection"] = match[1]
    return parameters


def _coordinate_difference(given: xr.Variable, expected: xr.Variable) -> str:
    if given.shape != expected.shape:
        return f"has {given.size} values, not {expected.size}"
    units = units_of(given)
    expected_units = units_of(expected)
    if to_common_units(units, False, expected_units) != 1:
        return f"is in {units}, not {expected_units}"
    if _are_alike(given.values, expected.values):
        return ""
    if given.dtype.kind == expected.dtype.kind == "f":
        return f"runs from {_ends(given.values)}, not {_ends(expected.values)}"
    return "has other labels"


def _are_alike(values: np.ndarray, expected: np.ndarray) -> bool:
    if values.shape != expected.shape:
        return False
    if values.dtype.kind not in "iuf" or expected.dtype.kind not in "iuf":
        return np.array_equal(values, expected)
    if np.array_equal(values, expected, equal_nan=True):
        return True
    # Whole numbers, such as stations' codes, differ by 1 and not by rounding.
    are_integers = (values % 1 == 0).all() and (expected % 1 == 0).all()
    close = np.allclose(
        values, expected, rtol=_SINGLE_PRECISION, atol=_ABSOLUTE_TOLERANCE, equal_nan=True
    )
    return bool(close and not are_integers)


def _ends(values: np.ndarray) -> str:
    return f"{values.flat[0]:.7g} to {values.flat[-1]:.7g}"
