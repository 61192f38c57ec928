"""Find the variable to analyse and the role of each of its dimensions."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from xstpca._stored import stored
from xstpca.layout import ugrid
from xstpca.layout.calendars import holds_dates
from xstpca.layout.clues import POSITION_KINDS, clearest, is_a, is_level, is_time_axis
from xstpca.layout.positions import Positions, find_positions

DIM_KEYS = ("time", "station", "species", "x", "y", "z")
# Without dates these may be time or samples, which the user must say; they are not species.
_PERIODS = re.compile(r"(hour|day|week|month|season|year|step)s?|doy|day_?of_?year", re.IGNORECASE)


@stored("roles")
class Roles:
    """The names that play each part. ``space`` is (station,) or (row, column).

    A profile has its depths as stations, with ``x`` their coordinate and no ``y``. Where ``z`` has
    a dimension of its own, that is the ``depth_dim``, and the last of ``space``.
    """

    space: tuple[str, ...]
    x: str | None = None
    y: str | None = None
    geographic: bool = False
    time: str | None = None
    time_coordinate: str | None = None
    sample: str | None = None
    species: str | None = None
    levels: tuple[str, ...] = ()
    z: str | None = None
    depth_dim: str | None = None

    @property
    def horizontal(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.space if dim != self.depth_dim)

    @property
    def is_grid(self) -> bool:
        return len(self.horizontal) == 2

    def rows_and_columns(self, sizes: Mapping[Any, int]) -> tuple[int, int]:
        """Any levels lie side by side, within the columns."""
        n_rows, *others = (sizes[dim] for dim in self.space)
        return n_rows, math.prod(others)


def choose_variables(
    ds: xr.Dataset, var: str | Sequence[str] | None, reserved: Sequence[str] = ()
) -> tuple[str, ...]:
    """The names to analyse. Those ``reserved`` have another use, such as the mask."""
    if var is None:
        candidates = [name for name in data_variables(ds) if name not in reserved]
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
    auxiliary = {
        word
        for variable in ds.variables.values()
        for key in ("bounds", "climatology", "grid_mapping", "ancillary_variables")
        for word in str({**variable.encoding, **variable.attrs}.get(key, "")).split()
    }
    auxiliary |= set(map(str, ugrid.structure_names(ds)))
    ndims = {
        str(name): variable.ndim
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "iuf"
        and name not in auxiliary
        and not str(name).endswith(("_bnds", "_bounds"))
        and not {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
        and not any(is_a(ds, kind, name) for kind in POSITION_KINDS)
    }
    return [name for name, ndim in ndims.items() if ndim == max(ndims.values()) and ndim]


def find_time(ds: xr.Dataset, over: Sequence[str], dims: Mapping[str, str]) -> str | None:
    """The time coordinate, or a bare dimension that stands for it."""
    if "time" in dims:
        return dims["time"]
    names = [
        str(name)
        for name, variable in ds.variables.items()
        if variable.ndim == 1 and variable.dims[0] in over
    ]
    names = [name for name in names if name in ds.coords or holds_dates(ds[name])]
    named = clearest(ds, "time", list(dict.fromkeys([*over, *names])), "time")
    dated = [name for name in names if holds_dates(ds[name])]
    if named and (named in ds.variables or not dated):
        return named
    if len({ds[name].dims for name in dated}) > 1:
        raise ValueError(f'{" and ".join(dated)} hold dates. Pass dims={{"time": "{dated[0]}"}}.')
    return min(dated, key=lambda name: name not in ds.dims, default=None)


def _find_space(
    ds: xr.Dataset, free_dims: list[str], dims: Mapping[str, str], position_dims: tuple[str, ...]
) -> tuple[str, ...]:
    if "station" in dims:
        return (dims["station"],)
    space = position_dims or _space_without_positions(ds, free_dims)
    if all(ds.sizes[dim] == 1 for dim in space):
        # At a single place the neighbours are above and below.
        depths = [dim for dim in free_dims if ds.sizes[dim] > 1 and is_a(ds, "vertical", dim)]
        return tuple(depths[:1]) or space
    return space


def _space_without_positions(ds: xr.Dataset, free_dims: list[str]) -> tuple[str, ...]:
    row = clearest(ds, "y", free_dims, "y") or clearest(ds, "lat", free_dims, "y")
    column = clearest(ds, "x", free_dims, "x") or clearest(ds, "lon", free_dims, "x")
    if row and column:
        return row, column
    with_cf_role = [
        variable.dims[0]
        for variable in ds.variables.values()
        if variable.ndim and "cf_role" in variable.attrs
    ]
    station = clearest(ds, "station", free_dims, "station")
    if not station:
        station = next((str(dim) for dim in with_cf_role if dim in free_dims), None)
    if station:
        return (station,)
    unclaimed = [dim for dim in free_dims if not is_a(ds, "species", dim) and not is_level(ds, dim)]
    return tuple(unclaimed) if len(unclaimed) <= 2 else ()


def _find_species(
    ds: xr.Dataset, extra_dims: list[str], dims: Mapping[str, str], is_expected: bool
) -> str | None:
    if "species" in dims:
        return dims["species"]
    named = clearest(ds, "species", extra_dims, "species")
    unclaimed = [dim for dim in extra_dims if ds.sizes[dim] > 1 and not is_level(ds, dim)]
    unclaimed = [dim for dim in unclaimed if not _PERIODS.fullmatch(dim)]
    likely = [dim for dim in unclaimed if is_expected or ds[dim].dtype.kind in "USOT"]
    if not named and len(likely) > 1:
        raise ValueError(
            f'{" and ".join(likely)} could each be the species or the time. Pass dims={{"species": '
            f'"{likely[-1]}", "time": "{likely[0]}"}}, or whichever is right.'
        )
    return named or (likely[0] if likely else None)


def check_overrides(ds: xr.Dataset, name: str, dims: Mapping[str, str]) -> None:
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
            has_members = any(is_a(ds, "member", level) for level in levels)
            pooling_remedy = f'sample_dim="{dim}" for one set of modes, or ' if has_members else ""
            raise ValueError(
                f'"{dim}" stacks {", ".join(levels)}. Pass {pooling_remedy}data.unstack("{dim}").'
            )


def _check_fixed(
    ds: xr.Dataset, name: str, position_dims: tuple[str, ...], dims: Mapping[str, str]
) -> None:
    """Refuse places that move: along time, or as the samples of a trajectory."""
    if position_dims == (dims.get("station"),):
        return
    feature_type = str(ds.attrs.get("featureType", "")).lower()
    is_declared = feature_type.startswith("trajectory") or any(
        variable.attrs.get("cf_role") == "trajectory_id" for variable in ds.variables.values()
    )
    has_tracks = len(position_dims) == 2 and any(
        is_a(ds, kind, dim) for dim in position_dims for kind in ("trajectory", "station")
    )
    time_dims = [dim for dim in position_dims if is_time_axis(ds, dim, dims)]
    if time_dims or has_tracks or len(position_dims) > 2 or (is_declared and position_dims):
        raise ValueError(
            f'The positions of "{name}" change with time, as on a trajectory (they lie along '
            f"{', '.join(position_dims)}), and only fixed places can be fitted. Average the "
            "values into the cells of a grid first. If the places barely move, give each its mean "
            "position."
        )


def _coordinates(
    ds: xr.Dataset, space: tuple[str, ...], positions: Positions | None
) -> tuple[str | None, str | None, bool]:
    """x, y and whether they are degrees. One position for many places locates none of them."""
    is_single = all(ds.sizes[dim] == 1 for dim in space)
    if positions is not None and (is_single or set(positions.dims(ds)) & set(space)):
        return positions.x, positions.y, positions.geographic
    dim = space[0]
    is_profile = len(space) == 1 and dim in ds.variables and is_a(ds, "vertical", dim)
    if is_profile and ds[dim].dtype.kind in "iuf":
        return dim, None, False
    return None, None, False


def _on_mesh(ds: xr.Dataset, name: str, dims: Mapping[str, str]) -> Positions | None:
    """Those that a mesh in the file gives, unless the user names others."""
    found = None if "x" in dims or "y" in dims else ugrid.mesh_of(ds, name)
    positions = None if found is None else found[0].positions_on(found[1])
    return positions if positions is not None and positions.x in ds.variables else None


def _find_z(
    ds: xr.Dataset,
    name: str,
    dims: Mapping[str, str],
    free_dims: list[str],
    position_dims: tuple[str, ...],
) -> tuple[str | None, str | None]:
    """The coordinate, and any dimension of its own. One level or one profile makes no volume."""
    if "z" not in dims:
        return None, None
    z = dims["z"]
    given = f'dims={{"z": "{z}"}}'
    if ds[z].dtype.kind not in "iuf":
        raise TypeError(f"{given}, but that holds {ds[z].dtype}. Give it depths or heights.")
    if not position_dims and any(ds.sizes[dim] > 1 for dim in set(free_dims) - set(ds[z].dims)):
        raise ValueError(
            f'{given} needs horizontal positions too. Give "{name}" lat and lon, or x and y.'
        )
    own_dims = [str(dim) for dim in ds[z].dims if dim not in position_dims and ds.sizes[dim] > 1]
    if len(own_dims) > 1 or not set(own_dims) <= set(free_dims):
        raise ValueError(
            f"{given}, but that varies along {', '.join(own_dims)}, and only fixed depths can be "
            "fitted. Give its mean over time, or name the dimension of the levels."
        )
    if ds[z].size == 1 or all(ds.sizes[dim] == 1 for dim in position_dims):
        return None, None
    if not own_dims and len(position_dims) == 2:
        raise ValueError(
            f"{given} is a map, with no dimension of its own. For distances over that terrain, "
            f'pass mesh=xstpca.Mesh.from_mask(mask, elevation=data["{z}"]) instead.'
        )
    return z, own_dims[0] if own_dims else None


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
    check_overrides(ds, name, dims)
    data_dims = [str(dim) for dim in ds[name].dims]
    listing = f"(it has {', '.join(data_dims)})"
    if sample_dim is not None and sample_dim not in data_dims:
        raise ValueError(f'sample_dim="{sample_dim}" is not a dimension of "{name}" {listing}.')
    _check_stacking(ds, [dim for dim in data_dims if dim != sample_dim])
    free_dims = [dim for dim in data_dims if dim not in (sample_dim, dims.get("species"))]
    positions = _on_mesh(ds, name, dims) or find_positions(ds.drop_vars(names), free_dims, dims)
    position_dims = () if positions is None else positions.dims(ds)
    _check_fixed(ds, name, position_dims, dims)
    place_dims = {*position_dims, dims.get("station")}
    time_coordinate = find_time(ds, [dim for dim in free_dims if dim not in place_dims], dims)
    time = None
    if time_coordinate and ds[time_coordinate].ndim:
        time = str(ds[time_coordinate].dims[0])
    free_dims = [dim for dim in free_dims if dim != time]
    z, depth_dim = _find_z(ds, name, dims, free_dims, position_dims)
    free_dims = [dim for dim in free_dims if dim != depth_dim]
    space = _find_space(ds, free_dims, dims, position_dims)
    if not space:
        raise ValueError(
            f'Cannot tell which dimensions of "{name}" are space {listing}. Pass dims={{"x": ..., '
            '"y": ...} for a grid or dims={"station": ...}; for a single station, add a dimension '
            'with expand_dims("station").'
        )
    extra_dims = [dim for dim in free_dims if dim not in space]
    species = None
    if len(names) == 1:
        species = _find_species(ds, extra_dims, dims, by_species or len(space) == 1)
    levels = tuple(dim for dim in extra_dims if dim != species and ds.sizes[dim] > 1)
    unclaimed = [dim for dim in levels if not is_level(ds, dim)]
    if unclaimed and time is None and sample_dim is None:
        raise ValueError(
            f'"{name}" has no time dimension {listing}. Pass dims={{"time": "{unclaimed[0]}"}}.'
        )
    x, y, geographic = _coordinates(ds, space, positions)
    space = (*space, *filter(None, [depth_dim]))
    return Roles(
        space, x, y, geographic, time, time_coordinate, sample_dim, species, levels, z, depth_dim
    )
