"""Find the variable to analyse and the role of each of its dimensions."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from xstpca._stored import stored
from xstpca.layout.calendars import holds_dates

DIM_KEYS = ("time", "station", "species", "x", "y")
# Without dates these may be time or samples, which the user must say; they are not species.
_PERIODS = re.compile(r"(hour|day|week|month|season|year|step)s?|doy|day_?of_?year", re.IGNORECASE)


@dataclass(frozen=True)
class _Clues:
    """What marks a coordinate. CF attributes outrank names."""

    names: str
    standard_names: str = ""
    units: str = ""
    axis: str = ""

    def strength(self, name: str, attrs: Mapping) -> int:
        if str(attrs.get("standard_name", "")).lower() in self.standard_names.split():
            return 3
        if str(attrs.get("units", "")).lower() in self.units.split():
            return 3
        if self.axis and str(attrs.get("axis", "")).upper() == self.axis:
            return 2
        return int(name.lower() in self.names.split())


_CLUES = {
    "lon": _Clues(
        "lon longitude long lons nav_lon xlong",
        "longitude",
        "degrees_east degree_east degree_e degrees_e degreee degreese",
    ),
    "lat": _Clues(
        "lat latitude lats nav_lat xlat",
        "latitude",
        "degrees_north degree_north degree_n degrees_n degreen degreesn",
    ),
    "x": _Clues("x xc easting east rlon", "projection_x_coordinate grid_longitude", axis="X"),
    "y": _Clues("y yc northing north rlat", "projection_y_coordinate grid_latitude", axis="Y"),
    "time": _Clues("time t date datetime times dates valid_time time_counter", "time", axis="T"),
    "station": _Clues("station stations site sites location locations monitor point points"),
    "species": _Clues("species pollutant pollutants variable parameter compound component band"),
    "level": _Clues(
        "depth z lev level zlev plev height altitude pressure layer member realization",
        "depth height altitude air_pressure realization",
        axis="Z",
    ),
}


@stored("roles")
class Roles:
    """The names that play each part. ``space`` is (station,) or (row, column)."""

    space: tuple[str, ...]
    x: str | None = None
    y: str | None = None
    geographic: bool = False
    time: str | None = None
    time_coordinate: str | None = None
    sample: str | None = None
    species: str | None = None
    levels: tuple[str, ...] = ()


def choose_variables(
    ds: xr.Dataset, var: str | Sequence[str] | None, others: Sequence[str] = ()
) -> tuple[str, ...]:
    """The names to analyse. ``others`` already have another use, such as the mask."""
    if var is None:
        candidates = [name for name in data_variables(ds) if name not in others]
        if len(candidates) == 1:
            return (candidates[0],)
        if not candidates:
            raise ValueError(f"No numeric data variable among {list(ds.data_vars)}. Pass var=.")
        raise ValueError(
            f"Several variables could be meant: {', '.join(candidates)}. "
            f'Name one, as in var="{candidates[0]}", or pass a list of them.'
        )
    names = (var,) if isinstance(var, str) else tuple(var)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"var must name each variable once, not {list(names)}.")
    for name in names:
        if name not in ds.data_vars:
            raise ValueError(f'No variable "{name}". The variables are {list(ds.data_vars)}.')
        if ds[name].dtype.kind not in "iuf":
            raise TypeError(f'"{name}" holds {ds[name].dtype}, not numbers. Convert it first.')
        if set(ds[name].dims) != set(ds[names[0]].dims):
            raise ValueError(
                f'"{name}" has dimensions {ds[name].dims} but "{names[0]}" has '
                f"{ds[names[0]].dims}. Variables fitted together must share them."
            )
    return names


def data_variables(ds: xr.Dataset) -> list[str]:
    """The measurements: the variables of most dimensions that describe no other variable."""
    described = {
        word
        for variable in ds.variables.values()
        for key in ("bounds", "climatology", "grid_mapping", "ancillary_variables")
        for word in str({**variable.encoding, **variable.attrs}.get(key, "")).split()
    }
    found = {
        str(name): variable.ndim
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "iuf"
        and name not in described
        and not str(name).endswith(("_bnds", "_bounds"))
        and not {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
        and not any(_CLUES[k].strength(str(name), variable.attrs) for k in ("lon", "lat", "x", "y"))
    }
    return [name for name, ndim in found.items() if ndim == max(found.values()) and ndim]


def _best(ds: xr.Dataset, kind: str, names: Sequence[str], key: str) -> str | None:
    """The one name among ``names`` that is most clearly a ``kind``."""
    scores = {
        name: _CLUES[kind].strength(name, ds[name].attrs if name in ds.variables else {})
        for name in names
    }
    top = [name for name in names if scores[name] and scores[name] == max(scores.values())]
    if len(top) > 1:
        top = [name for name in top if name in ds.dims] or top
    if len(top) > 1:
        raise ValueError(
            f'{" and ".join(top)} could each be the {kind} coordinate. Pass dims={{"{key}": '
            f'"{top[0]}"}}.'
        )
    return top[0] if top else None


def find_positions(
    ds: xr.Dataset, over: Sequence[str], dims: Mapping[str, str], geographic: bool | None = None
) -> tuple[str, str, bool] | None:
    """The x and y variables on the dimensions ``over``, and whether they are degrees.

    A projected grid's own axes outrank the 2-D latitudes that come with it.
    """
    names = [
        str(name)
        for name, variable in ds.variables.items()
        if set(variable.dims) <= set(over) and variable.dtype.kind in "iuf"
    ]
    if "x" in dims or "y" in dims:
        if "x" not in dims or "y" not in dims:
            raise ValueError('dims needs both "x" and "y", or neither.')
        x, y = dims["x"], dims["y"]
        return x, y, all(_CLUES[k].strength(n, ds[n].attrs) for k, n in (("lon", x), ("lat", y)))
    degrees = _best(ds, "lon", names, "x"), _best(ds, "lat", names, "y")
    rest = [name for name in names if name not in degrees]
    plane = _best(ds, "x", rest, "x"), _best(ds, "y", rest, "y")
    projected = all(name in ds.dims and ds[name].attrs for name in plane)
    options = [(*degrees, True), (*plane, False)][:: -1 if projected else 1]
    for east, north, in_degrees in options:
        if east and north and geographic in (None, in_degrees):
            return east, north, in_degrees
    return None


def find_time(ds: xr.Dataset, over: Sequence[str], dims: Mapping[str, str]) -> str | None:
    """The time coordinate, or a bare dimension that stands for it."""
    if "time" in dims:
        return dims["time"]
    names = [str(n) for n, v in ds.variables.items() if v.ndim == 1 and v.dims[0] in over]
    names = [name for name in names if name in ds.coords or holds_dates(ds[name])]
    named = _best(ds, "time", list(dict.fromkeys([*over, *names])), "time")
    dated = [name for name in names if holds_dates(ds[name])]
    if named and (named in ds.variables or not dated):
        return named
    if len({ds[name].dims for name in dated}) > 1:
        raise ValueError(f'{" and ".join(dated)} hold dates. Pass dims={{"time": "{dated[0]}"}}.')
    return min(dated, key=lambda name: name not in ds.dims, default=None)


def _find_space(
    ds: xr.Dataset, free: list[str], dims: Mapping[str, str], positions: tuple | None
) -> tuple[str, ...]:
    if "station" in dims:
        return (dims["station"],)
    if positions is not None:
        found = tuple(dict.fromkeys(map(str, (*ds[positions[1]].dims, *ds[positions[0]].dims))))
        if found:
            return found
    pair = [_best(ds, a, free, a) or _best(ds, b, free, a) for a, b in (("y", "lat"), ("x", "lon"))]
    if pair[0] and pair[1]:
        return pair[0], pair[1]
    marked = [v.dims[0] for v in ds.variables.values() if v.ndim and "cf_role" in v.attrs]
    station = _best(ds, "station", free, "station") or next((d for d in marked if d in free), None)
    if station:
        return (str(station),)
    unknown = [dim for dim in free if not _is(ds, "species", dim) and not _is(ds, "level", dim)]
    return tuple(unknown) if len(unknown) <= 2 else ()


def _is(ds: xr.Dataset, kind: str, dim: str) -> bool:
    attrs = ds[dim].attrs if dim in ds.variables else {}
    return bool(_CLUES[kind].strength(dim, attrs)) or (kind == "level" and "positive" in attrs)


def _find_species(
    ds: xr.Dataset, extra: list[str], dims: Mapping[str, str], expected: bool
) -> str | None:
    if "species" in dims:
        return dims["species"]
    named = _best(ds, "species", extra, "species")
    unknown = [dim for dim in extra if ds.sizes[dim] > 1 and not _is(ds, "level", dim)]
    unknown = [dim for dim in unknown if not _PERIODS.fullmatch(dim)]
    likely = [dim for dim in unknown if expected or ds[dim].dtype.kind in "USOT"]
    if not named and len(likely) > 1:
        raise ValueError(
            f'{" and ".join(likely)} could each be the species or the time. Pass dims={{"species": '
            f'"{likely[-1]}", "time": "{likely[0]}"}}, or whichever is right.'
        )
    return named or (likely[0] if likely else None)


def _check_overrides(ds: xr.Dataset, name: str, dims: Mapping[str, str]) -> None:
    for key, value in dims.items():
        if key not in DIM_KEYS:
            raise ValueError(f'dims has no role "{key}". The roles are {", ".join(DIM_KEYS)}.')
        on_data = value in ds.variables and set(ds[value].dims) <= set(ds[name].dims)
        if value not in ds[name].dims and (key in ("station", "species") or not on_data):
            raise ValueError(
                f'dims={{"{key}": "{value}"}}, but "{name}" has no such dimension or coordinate '
                f"(it has {', '.join(map(str, ds[name].dims))})."
            )


def _check_stacking(ds: xr.Dataset, dims: Sequence[str]) -> None:
    """Time stacked with anything else would pass for so many more stations."""
    for dim in dims:
        levels = getattr(ds.indexes.get(dim), "names", ())
        if len(levels) > 1 and any(holds_dates(ds[level]) for level in levels if level in ds):
            raise ValueError(f'"{dim}" stacks {", ".join(levels)}. Pass data.unstack("{dim}").')


def find_roles(
    ds: xr.Dataset,
    names: Sequence[str],
    dims: Mapping[str, str],
    sample_dim: str | None = None,
    by_species: bool = False,
) -> Roles:
    """Sort the dimensions of the variables ``names`` into space, time, species and levels.

    ``by_species`` says that the method works across species, so a spare dimension must be them.
    """
    name = names[0]
    _check_overrides(ds, name, dims)
    own = [str(dim) for dim in ds[name].dims]
    listing = f"(it has {', '.join(own)})"
    if sample_dim is not None and sample_dim not in own:
        raise ValueError(f'sample_dim="{sample_dim}" is not a dimension of "{name}" {listing}.')
    _check_stacking(ds, own)
    free = [dim for dim in own if dim not in (sample_dim, dims.get("species"))]
    others = ds.drop_vars(names)
    positions = find_positions(others, free, dims)
    placed = {dim for axis in (positions or ())[:2] for dim in ds[axis].dims}
    clock = find_time(ds, [d for d in free if d not in {*placed, dims.get("station")}], dims)
    time = str(ds[clock].dims[0]) if clock and ds[clock].ndim else None
    if time in placed or len(placed) > 2:
        raise ValueError(
            f'The positions of "{name}" change along {time or "a third dimension"}. '
            "Put the data on fixed places first."
        )
    free = [dim for dim in free if dim != time]
    space = _find_space(ds, free, dims, positions)
    if not space:
        raise ValueError(
            f'Cannot tell which dimensions of "{name}" are space {listing}. Pass dims={{"x": ..., '
            '"y": ...} for a grid or dims={"station": ...}; for a single station, add a dimension '
            'with expand_dims("station").'
        )
    extra = [dim for dim in free if dim not in space]
    species = None
    if len(names) == 1:
        species = _find_species(ds, extra, dims, by_species or len(space) == 1)
    levels = tuple(dim for dim in extra if dim != species and ds.sizes[dim] > 1)
    unknown = [dim for dim in levels if not _is(ds, "level", dim)]
    if unknown and time is None and sample_dim is None:
        raise ValueError(
            f'"{name}" has no time dimension {listing}. Pass dims={{"time": "{unknown[0]}"}}.'
        )
    x, y, geographic = positions or (None, None, False)
    return Roles(space, x, y, geographic, time, clock, sample_dim, species, levels)
