"""Read the places and times that a prediction is asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstpca.geometry.points import Points
from xstpca.layout.axes import Axes, Time
from xstpca.layout.calendars import read_time
from xstpca.layout.detect import Roles, find_time
from xstpca.layout.labels import Labels
from xstpca.layout.new_data import Layout, check_calendar
from xstpca.layout.packing import physical
from xstpca.layout.places import as_covariate
from xstpca.layout.positions import find_positions, hold_still, to_common_units, units_of

_STEP = "_step"


@dataclass(frozen=True)
class Targets:
    """Points, or a grid, by time.

    ``columns`` holds x, y and then the covariates, NumPy or dask, each of shape (row, column).
    ``pick`` is set where each point has a time of its own: it takes that one from the result.
    """

    columns: list[Any]
    time: Time | None
    labels: Labels
    pick: xr.DataArray | None = None


def target_axes(fitted: Axes, time: Time | None, columns: list[np.ndarray]) -> Axes:
    """One batch of targets as scattered places."""
    x, y, *covariates = (np.ravel(column) for column in columns)
    space = Points((len(x),), x.astype(float), y.astype(float), fitted.space.geographic)
    named = dict(zip(fitted.covariates, map(as_covariate, covariates), strict=True))
    return Axes(space, time, fitted.species, fitted.has_species, covariates=named)


def read_targets(at: xr.Dataset | xr.DataArray, fitted: Layout) -> Targets:
    """Without times in ``at``, the targets have the times of the fitted data."""
    if isinstance(at, xr.DataArray):
        at = at.coords.to_dataset()
    if not isinstance(at, xr.Dataset):
        raise TypeError(f"at must be a Dataset of coordinates, not {type(at).__name__}.")
    own = fitted.labels
    at = hold_still(at, list(at.dims), {})
    x, y = _positions(at, fitted)
    names = [x] if y is None else [y, x]
    if not any(at[name].ndim for name in names):
        points = {name: ("point", at[name].values[None], at[name].attrs) for name in names}
        at = at.assign_coords(points)
    space = tuple(dict.fromkeys(str(dim) for name in names for dim in at[name].dims))
    if len(space) > 2:
        raise ValueError(f'"{x}" and "{y}" span {space}; at must hold points or a 2-D grid.')
    sizes = {dim: at.sizes[dim] for dim in space}
    east = _position(at, x, sizes, fitted, own.roles.x)
    north = np.zeros(east.shape) if y is None else _position(at, y, sizes, fitted, own.roles.y)
    columns = [east, north, *(_column(at, name, sizes) for name in fitted.axes.covariates)]
    placed = at.set_coords(names).coords.to_dataset()
    coords = placed.drop_dims([dim for dim in placed.dims if dim not in space])
    mappings = set(own.variables[0].mapping_names) & set(own.coords.coords) - set(coords.coords)
    coords = coords.assign_coords(
        {n: own.coords.variables[n] for n in mappings if not own.coords[n].ndim}
    )
    roles = replace(own.roles, space=space, x=x, y=y)
    kept = [*own.dims_of("time"), *filter(None, [own.roles.species])]
    time, pick = fitted.axes.time, None
    orders = {dim: order for dim, order in own.orders.items() if dim in kept}
    clock = _clock(at, own.roles) if time is not None and time.sample is None else None
    if clock is not None:
        kept = [dim for dim in kept if dim != own.roles.time]
        time, dim, orders, pick = _target_time(at[clock], space)
        check_calendar(replace(fitted.axes, time=time), fitted.axes)
        roles = replace(roles, time=dim, time_coordinate=clock)
        if dim is not None:
            sizes[dim] = time.size
        if pick is None:
            coords = coords.assign_coords({clock: at[clock].variable})
    inherited = {n: c.variable for n, c in own.coords.coords.items() if set(c.dims) & set(kept)}
    coords = coords.assign_coords({n: v for n, v in inherited.items() if set(v.dims) <= set(kept)})
    sizes |= {dim: own.sizes[dim] for dim in kept}
    shown = space if set(space) != set(own.roles.space) else own.variables[0].dims
    dims = _in_input_order(own, roles, tuple(dim for dim in shown if dim in space))
    variables = tuple(replace(variable, dims=dims) for variable in own.variables)
    labels = Labels(roles, variables, sizes, coords, orders, own.as_dataset)
    return Targets(columns, time, labels, pick)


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
    return _column(at, name, sizes).astype(float) * factor


def _column(at: xr.Dataset, name: str, sizes: dict[str, int]) -> Any:
    if name not in at.variables:
        raise ValueError(f'at lacks the covariate "{name}" that the model was fitted with. Add it.')
    if not set(at[name].dims) <= set(sizes):
        raise ValueError(f'"{name}" in at must vary along {list(sizes)} only: {at[name].dims}.')
    values = physical(at[name].variable, name).set_dims(sizes).transpose(*sizes).data
    return values if len(sizes) == 2 else values[:, None]


def _clock(at: xr.Dataset, roles: Roles) -> str | None:
    if roles.time_coordinate in at.variables:
        return roles.time_coordinate
    return find_time(at, [str(dim) for dim in at.dims], {})


def _target_time(
    clock: xr.DataArray, space: tuple[str, ...]
) -> tuple[Time, str | None, dict[str, np.ndarray], xr.DataArray | None]:
    """The steps in order, their dimension, the order taken, and each point's own step."""
    if clock.ndim > 1:
        raise ValueError(f'"{clock.name}" in at must have one dimension, not {clock.dims}.')
    time = read_time(clock)
    if not clock.ndim:
        return time, None, {}, None
    dim = str(clock.dims[0])
    if dim in space:
        _, first, step = np.unique(time.days, return_index=True, return_inverse=True)
        return time.take(first), _STEP, {}, xr.DataArray(step, dims=dim)
    order = np.argsort(time.days, kind="stable")
    return time.take(order), dim, {dim: order}, None


def _in_input_order(own: Labels, roles: Roles, space: tuple[str, ...]) -> tuple[str, ...]:
    """The result's dimensions, with time, species and space placed as in the fitted data."""
    stands_for = {
        own.roles.sample: (roles.sample,),
        own.roles.time: (roles.time,),
        own.roles.species: (roles.species,),
    } | dict.fromkeys(own.roles.space, space)
    dims = [new for dim in own.variables[0].dims for new in stands_for.get(dim, ())]
    return tuple(dim for dim in dict.fromkeys([*dims, roles.time]) if dim is not None)


def at_own_times(result: Any, targets: Targets) -> Any:
    """Reduce a result over all steps to each point's own, where points have times."""
    if targets.pick is None or _STEP not in result.dims:
        return result
    dim = targets.pick.dims[0]
    points = xr.DataArray(np.arange(targets.pick.size), dims=[dim])
    return result.isel({_STEP: targets.pick, dim: points})
