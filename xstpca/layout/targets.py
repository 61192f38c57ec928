"""Read the places and times that a prediction is asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xstpca.geometry.grid import Grid
from xstpca.geometry.layers import Layers
from xstpca.geometry.points import Points
from xstpca.geometry.space import Space
from xstpca.layout.alignment import Destination, is_on_own_grid
from xstpca.layout.axes import Axes, Time
from xstpca.layout.calendars import read_time
from xstpca.layout.detect import Roles, find_time
from xstpca.layout.labels import Labels
from xstpca.layout.new_data import Layout, check_calendar
from xstpca.layout.packing import physical
from xstpca.layout.places import as_covariate
from xstpca.layout.positions import (
    collapse_repeated_positions,
    find_positions,
    to_common_units,
    units_of,
)
from xstpca.layout.side_data import static_covariate
from xstpca.layout.ugrid import without_mesh_attrs

# The time dimension of a result until each point's step is taken from it.
_STEP = "_step"


@dataclass(frozen=True)
class Targets:
    """Points, or a grid, by time.

    ``columns`` holds x, y, any z and then the covariates, NumPy or dask, each (row, column).
    ``point_steps`` is set where each point has a time of its own, and gives its step in ``time``.
    ``covariates`` are those that vary in time, as in a `Cube`.
    """

    columns: list[Any]
    time: Time | None
    labels: Labels
    point_steps: xr.DataArray | None = None
    covariates: Any = None

    @property
    def n_positions(self) -> int:
        return 2 if self.labels.roles.z is None else 3


def target_axes(fitted: Axes, time: Time | None, columns: list[np.ndarray]) -> Axes:
    """One batch of targets as scattered places."""
    n_positions = fitted.space.n_coordinates
    x, y, *z = (np.ravel(column).astype(float) for column in columns[:n_positions])
    space = _like(fitted.space, Points((len(x),), x, y), z)
    covariates = [as_covariate(np.ravel(column)) for column in columns[n_positions:]]
    named = dict(zip(fitted.covariates, covariates, strict=True))
    return Axes(space, time, fitted.species, fitted.has_species, covariates=named)


def _like(fitted: Space, space: Space, z: list[np.ndarray]) -> Space:
    """``space`` with any ``z``, so that distances are as in the ``fitted`` one."""
    heights = z[0].reshape(space.shape) if z else None
    return replace(space, geographic=fitted.geographic, z=heights, z_scale=fitted.z_scale)


def target_space(targets: Targets, fitted: Space) -> Space:
    """All the targets, as a grid or in levels if they form those. Lazy positions are read."""
    roles = targets.labels.roles
    sizes = targets.labels.sizes
    n_levels = 1 if roles.depth_dim is None else sizes[roles.depth_dim]
    x, y, *z = (np.asarray(column, float) for column in targets.columns[: targets.n_positions])
    x, y = x[:, ::n_levels], y[:, ::n_levels]
    horizontal = Grid(x.shape, x, y) if roles.is_grid else Points((x.size,), x.ravel(), y.ravel())
    if n_levels == 1:
        return _like(fitted, horizontal, z)
    layers = Layers.of(_like(fitted, horizontal, []), z[0].reshape(-1, n_levels))
    return replace(layers, z_scale=fitted.z_scale)


def read_targets(at: xr.Dataset | xr.DataArray, fitted: Layout) -> Targets:
    """Without times in ``at``, the targets have the times of the fitted data."""
    if isinstance(at, xr.DataArray):
        at = at.coords.to_dataset()
    if not isinstance(at, xr.Dataset):
        raise TypeError(f"at must be a Dataset of coordinates, not {type(at).__name__}.")
    fitted_labels = fitted.labels
    fitted_roles = fitted_labels.roles
    at = collapse_repeated_positions(at, list(at.dims), {})
    x, y = _positions(at, fitted)
    names = [x] if y is None else [y, x]
    if not any(at[name].ndim for name in names):
        points = {name: ("point", at[name].values[None], at[name].attrs) for name in names}
        at = at.assign_coords(points)
    space = tuple(dict.fromkeys(str(dim) for name in names for dim in at[name].dims))
    if len(space) > 2:
        raise ValueError(f'"{x}" and "{y}" span {space}; at must hold points or a 2-D grid.')
    at, z, depth_dim = _with_z(at, space, fitted_labels)
    names += filter(None, [z])
    space = (*space, *filter(None, [depth_dim]))
    sizes = {dim: at.sizes[dim] for dim in space}
    heights = [] if z is None else [_column(at[z], z, sizes).astype(float)]
    east = _position(at, x, sizes, fitted, fitted_roles.x)
    north = np.zeros(east.shape) if y is None else _position(at, y, sizes, fitted, fitted_roles.y)
    coords = _place_coords(at, names, space, fitted_labels)
    roles = replace(fitted_roles, space=space, x=x, y=y, z=z, depth_dim=depth_dim)

    # Species are those of the fitted data, and so are times unless ``at`` has some.
    inherited_dims = [*fitted_labels.dims_of("time"), *filter(None, [fitted_roles.species])]
    orders = {dim: order for dim, order in fitted_labels.orders.items() if dim in inherited_dims}
    time = fitted.axes.time
    point_steps = None
    time_name = _time_name(at, fitted_roles) if time is not None and time.sample is None else None
    if time_name is not None:
        inherited_dims = [dim for dim in inherited_dims if dim != fitted_roles.time]
        time, time_dim, orders, point_steps = _target_time(at[time_name], space)
        check_calendar(replace(fitted.axes, time=time), fitted.axes)
        roles = replace(roles, time=time_dim, time_coordinate=time_name)
        if time_dim is not None:
            sizes[time_dim] = time.size
        if point_steps is None:
            coords = coords.assign_coords({time_name: at[time_name].variable})
    inherited_coords = {
        name: coordinate.variable
        for name, coordinate in fitted_labels.coords.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(inherited_dims)
    }
    coords = coords.assign_coords(inherited_coords)
    sizes |= {dim: fitted_labels.sizes[dim] for dim in inherited_dims}

    has_fitted_dims = set(space) == set(fitted_roles.space)
    dim_order = fitted_labels.variables[0].dims if has_fitted_dims else space
    dims = _in_input_order(fitted_labels, roles, tuple(dim for dim in dim_order if dim in space))
    variables = tuple(
        replace(variable, dims=dims, attrs=without_mesh_attrs(variable.attrs))
        for variable in fitted_labels.variables
    )
    labels = Labels(roles, variables, sizes, coords, orders, fitted_labels.as_dataset)
    return Targets([east, north, *heights], time, labels, point_steps)


def with_covariates(
    targets: Targets, at: xr.Dataset | xr.DataArray, fitted: Layout, varying: bool, lazy: bool
) -> Targets:
    """Those in ``at``, or else the model's own. Only values need the ``varying`` ones."""
    at = at.coords.to_dataset() if isinstance(at, xr.DataArray) else at
    labels = targets.labels
    to = Destination(labels, targets.time, partial(target_space, targets, fitted.axes.space), "at")
    sizes = {dim: labels.sizes[dim] for dim in labels.roles.space}
    columns = list(targets.columns)
    for name in fitted.axes.covariates:
        array = fitted.side_data.lookup(name, at, labels)
        if array is not None and is_on_own_grid(array, labels):
            columns.append(static_covariate(array, name, to).reshape(columns[0].shape))
        else:
            columns.append(_column(array, name, sizes))
    lazy |= any(variable.chunks for variable in at.variables.values())
    covariates = fitted.side_data.covariates(at, to, lazy) if varying else None
    return replace(targets, columns=columns, covariates=covariates)


def _with_z(
    at: xr.Dataset, space: tuple[str, ...], fitted: Labels
) -> tuple[xr.Dataset, str | None, str | None]:
    """``at``, its z, and any dimension that this has to itself. By default, the fitted levels."""
    z = fitted.roles.z
    if z is None:
        return at, None, None
    if z not in at.variables:
        depth_dim = fitted.roles.depth_dim
        levels = fitted.coords[z] if depth_dim in fitted.coords.dims else None
        if levels is None or levels.dims != (depth_dim,):
            raise ValueError(f'at needs the third coordinate, "{z}"; it has {list(at.variables)}.')
        at = at.assign_coords({z: levels.variable})
    own_dims = [str(dim) for dim in at[z].dims if dim not in space]
    if len(own_dims) > 1:
        raise ValueError(f'"{z}" in at may have one dimension of its own, not {own_dims}.')
    return at, z, own_dims[0] if own_dims else None


def _place_coords(
    at: xr.Dataset, position_names: list[str], space: tuple[str, ...], fitted: Labels
) -> xr.Dataset:
    """The coordinates of ``at`` on ``space``, and the fitted data's projection if it lacks that."""
    coords = at.set_coords(position_names).coords.to_dataset()
    coords = coords.drop_dims([dim for dim in coords.dims if dim not in space])
    mappings = set(fitted.variables[0].mapping_names)
    absent = mappings & (set(fitted.coords.coords) - set(coords.coords))
    return coords.assign_coords(
        {name: fitted.coords.variables[name] for name in absent if not fitted.coords[name].ndim}
    )


def _positions(at: xr.Dataset, fitted: Layout) -> tuple[str, str | None]:
    roles = fitted.labels.roles
    if roles.x is None:
        raise ValueError(
            "The fitted data had no positions, so there is nowhere to predict at. "
            "Give them lat and lon, or x and y, and fit again."
        )
    names = [name for name in (roles.x, roles.y) if name is not None]
    if all(name in at.variables for name in names):
        return roles.x, roles.y
    positions = find_positions(at, [str(dim) for dim in at.dims], {}, roles.geographic)
    if positions is None or roles.y is None:
        wanted = " and ".join(f'"{name}"' for name in names)
        raise ValueError(f"at needs the positions {wanted}; it has {list(at.variables)}.")
    return positions.x, positions.y


def _position(
    at: xr.Dataset, name: str, sizes: dict[str, int], fitted: Layout, fitted_name: str | None
) -> Any:
    """In the units that the model works in. Without units, a namesake has the fitted one's."""
    labels = fitted.labels
    fitted_units = units_of(labels.coords[fitted_name]) if fitted_name in labels.coords else ""
    units = units_of(at[name]) or (fitted_units if name == fitted_name else "")
    from_radians = labels.roles.geographic and fitted.reading.from_radians
    factor = to_common_units(units, from_radians, fitted_units)
    return _column(at[name], name, sizes).astype(float) * factor


def _column(array: xr.DataArray | None, name: str, sizes: dict[str, int]) -> Any:
    if array is None:
        raise ValueError(f'at lacks the covariate "{name}" that the model was fitted with. Add it.')
    if not set(array.dims) <= set(sizes):
        raise ValueError(f'"{name}" in at must vary along {list(sizes)} only: {array.dims}.')
    values = physical(array.variable, name).set_dims(sizes).transpose(*sizes).data
    return values.reshape(len(values), -1)


def _time_name(at: xr.Dataset, roles: Roles) -> str | None:
    if roles.time_coordinate in at.variables:
        return roles.time_coordinate
    return find_time(at, [str(dim) for dim in at.dims], {})


def _target_time(
    coordinate: xr.DataArray, space: tuple[str, ...]
) -> tuple[Time, str | None, dict[str, np.ndarray], xr.DataArray | None]:
    """The steps in order, their dimension, the order taken, and each point's own step."""
    if coordinate.ndim > 1:
        raise ValueError(
            f'"{coordinate.name}" in at must have one dimension, not {coordinate.dims}.'
        )
    time = read_time(coordinate)
    if not coordinate.ndim:
        return time, None, {}, None
    dim = str(coordinate.dims[0])
    if dim in space:
        _, first, step = np.unique(time.days, return_index=True, return_inverse=True)
        return time.take(first), _STEP, {}, xr.DataArray(step, dims=dim)
    order = np.argsort(time.days, kind="stable")
    return time.take(order), dim, {dim: order}, None


def _in_input_order(fitted: Labels, roles: Roles, space: tuple[str, ...]) -> tuple[str, ...]:
    """The result's dimensions, with time, species and space placed as in the fitted data."""
    stands_for = {
        fitted.roles.sample: (roles.sample,),
        fitted.roles.time: (roles.time,),
        fitted.roles.species: (roles.species,),
    } | dict.fromkeys(fitted.roles.space, space)
    dims = [new_dim for dim in fitted.variables[0].dims for new_dim in stands_for.get(dim, ())]
    return tuple(dim for dim in dict.fromkeys([*dims, roles.time]) if dim is not None)


def at_point_times(result: Any, targets: Targets) -> Any:
    """Reduce a result over all steps to each point's own, where points have times."""
    if targets.point_steps is None or _STEP not in result.dims:
        return result
    dim = targets.point_steps.dims[0]
    points = xr.DataArray(np.arange(targets.point_steps.size), dims=[dim])
    return result.isel({_STEP: targets.point_steps, dim: points})
