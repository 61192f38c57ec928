"""What marks a coordinate as latitude, time, station and so on. CF attributes outrank names."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import xarray as xr

from xstpca.layout.calendars import holds_dates


class Evidence(IntEnum):
    """How clearly a variable is marked as some kind of coordinate; higher is clearer."""

    NONE = 0
    WORD_IN_NAME = 1
    NAME = 2
    AXIS = 3
    CF_ATTRIBUTE = 4


@dataclass(frozen=True)
class _Clues:
    """Each field lists alternatives. ``words`` may be a part of a name, as "lat" is of latCell."""

    names: str
    standard_names: str = ""
    units: str = ""
    axis: str = ""
    words: str = ""

    def evidence(self, name: str, attrs: Mapping) -> Evidence:
        if str(attrs.get("standard_name", "")).lower() in self.standard_names.split():
            return Evidence.CF_ATTRIBUTE
        if str(attrs.get("units", "")).lower() in self.units.split():
            return Evidence.CF_ATTRIBUTE
        if self.axis and str(attrs.get("axis", "")).upper() == self.axis:
            return Evidence.AXIS
        if name.lower() in self.names.split():
            return Evidence.NAME
        words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
        return Evidence.WORD_IN_NAME if words & set(self.words.split()) else Evidence.NONE


_CLUES = {
    "lon": _Clues(
        "lon longitude long lons nav_lon xlong",
        "longitude",
        "degrees_east degree_east degree_e degrees_e degreee degreese",
        words="lon longitude geolon",
    ),
    "lat": _Clues(
        "lat latitude lats nav_lat xlat",
        "latitude",
        "degrees_north degree_north degree_n degrees_n degreen degreesn",
        words="lat latitude geolat",
    ),
    "x": _Clues("x xc easting east rlon", "projection_x_coordinate grid_longitude", axis="X"),
    "y": _Clues("y yc northing north rlat", "projection_y_coordinate grid_latitude", axis="Y"),
    "time": _Clues("time t date datetime times dates valid_time time_counter", "time", axis="T"),
    "station": _Clues("station stations site sites location locations monitor point points"),
    "trajectory": _Clues("traj trajectory trajectories drifter drifters particle particles"),
    "species": _Clues("species pollutant pollutants variable parameter compound component band"),
    "vertical": _Clues(
        "depth z lev level zlev plev height altitude pressure layer",
        "depth height altitude air_pressure",
        axis="Z",
    ),
    "member": _Clues("member realization", "realization"),
}
POSITION_KINDS = ("lon", "lat", "x", "y")


def evidence(kind: str, name: Hashable, attrs: Mapping) -> Evidence:
    if kind == "vertical" and "positive" in attrs:
        return Evidence.CF_ATTRIBUTE
    return _CLUES[kind].evidence(str(name), attrs)


def evidence_in(ds: xr.Dataset, kind: str, name: Hashable) -> Evidence:
    """For a variable of ``ds``, or a dimension that has none."""
    return evidence(kind, name, ds.variables[name].attrs if name in ds.variables else {})


def is_a(ds: xr.Dataset, kind: str, name: Hashable) -> bool:
    return evidence_in(ds, kind, name) >= Evidence.NAME


def is_level(ds: xr.Dataset, dim: Hashable) -> bool:
    return is_a(ds, "vertical", dim) or is_a(ds, "member", dim)


def is_time_axis(ds: xr.Dataset, dim: Hashable, dims: Mapping[str, str]) -> bool:
    """Whether the dimension itself is time, and does not merely have times along it."""
    if "time" in dims:
        return dim in ds[dims["time"]].dims
    return is_a(ds, "time", dim) or (dim in ds.variables and holds_dates(ds[dim]))


def clearest(ds: xr.Dataset, kind: str, names: Sequence[str], role: str) -> str | None:
    """The one name that is most clearly a ``kind``. A tie asks for ``role`` in ``dims``."""
    strengths = {name: evidence_in(ds, kind, name) for name in names if is_a(ds, kind, name)}
    best = [name for name, strength in strengths.items() if strength == max(strengths.values())]
    best = [name for name in best if name in ds.dims] or best
    if len(best) > 1:
        raise ValueError(
            f'{" and ".join(best)} could each be the {kind} coordinate. Pass dims={{"{role}": '
            f'"{best[0]}"}}.'
        )
    return best[0] if best else None
