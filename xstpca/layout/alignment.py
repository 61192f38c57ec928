"""Put an array that comes beside the data on their places and times: a covariate, or errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn
from xstpca.geometry.space import Space
from xstpca.layout.axes import Time
from xstpca.layout.calendars import read_time
from xstpca.layout.detect import find_time
from xstpca.layout.labels import Labels
from xstpca.layout.packing import physical
from xstpca.layout.places import in_order_of
from xstpca.layout.positions import find_positions
from xstpca.layout.read import Reading, read
from xstpca.layout.regridding import Brackets, Regridder, without_gaps

_NAME = "values"
# A covariate whose steps are this share of the data's or less is only sampled, which loses much.
_MUCH_FINER = 0.5


@dataclass(frozen=True)
class Destination:
    """The places and times to put an array on. ``space`` gives the places when they are needed."""

    labels: Labels
    time: Time | None
    space: Callable[[], Space]
    noun: str = "the data"

    @property
    def shape(self) -> tuple[int, int, int]:
        """Steps, rows and columns."""
        n_rows, n_columns = self.labels.roles.rows_and_columns(self.labels.sizes)
        return 1 if self.time is None else self.time.size, n_rows, n_columns


@dataclass(frozen=True)
class _Source:
    """``values`` (time, layer, row, column). Its ``time`` or ``space`` is None if it needs none."""

    values: Any
    time: Time | None
    space: Space | None


def own_time(array: xr.DataArray, labels: Labels) -> str | None:
    """The name of the array's time coordinate, if it has a dimension of its own."""
    dims = [str(dim) for dim in array.dims if dim not in labels.roles.space]
    name = labels.roles.time_coordinate
    if name not in array.coords or not set(array[name].dims) <= set(dims):
        name = find_time(array.coords.to_dataset(), dims, {})
    return name if name in array.coords and array[name].ndim == 1 else None


def varies_in_time(array: xr.DataArray, labels: Labels) -> bool:
    time_dims = set(labels.dims_of("time"))
    if (name := own_time(array, labels)) is not None:
        time_dims |= set(map(str, array[name].dims))
    return any(array.sizes.get(dim, 1) > 1 for dim in time_dims)


def is_on_own_grid(array: xr.DataArray, labels: Labels) -> bool:
    """Whether it has positions on two dimensions, which are not the data's."""
    if array.dtype.kind not in "biuf" or labels.roles.x is None:
        return False
    coords = array.coords.to_dataset()
    positions = find_positions(coords, list(map(str, array.dims)), {}, labels.roles.geographic)
    if positions is None or len(positions.dims(coords)) != 2:
        return False
    return _on_same_places(array, labels) is None or set(positions.dims(coords)) != set(
        labels.roles.horizontal
    )


def _on_same_places(array: xr.DataArray, labels: Labels) -> xr.DataArray | None:
    """In the order of the data, if it lies on their places or on none."""
    try:
        for dim in set(labels.roles.space) & set(array.dims):
            array = in_order_of(array, dim, labels, "")
    except ValueError:
        return None
    for name in (labels.roles.x, labels.roles.y):
        if name in array.coords and name in labels.coords and array[name].ndim:
            own, wanted = array[name].variable, labels.coords[name].variable
            if set(own.dims) != set(wanted.dims):
                return None
            if not np.allclose(own.transpose(*wanted.dims), wanted, rtol=1e-6, equal_nan=True):
                return None
    return array


def aligned(array: xr.DataArray, what: str, to: Destination, interpolate: bool = True) -> Any:
    """Shape (time, layer, row, column), NumPy or dask. The layers are any species that it has.

    Unless told to ``interpolate``, gaps stay, and the array must have the very places and times.
    """
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{what} holds {array.dtype}, and only numbers can vary in time. Give each category "
            "a variable of its own, of zeros and ones."
        )
    values = physical(array.variable, array.name or what).data
    array = array.copy(deep=False, data=values.astype(to.labels.dtype, copy=False))
    array = array.drop_attrs(deep=False)
    source = _on_places(array, what, to)
    if source is None:
        if not interpolate:
            raise ValueError(f"{what} must lie on the places of {to.noun}. Use reindex_like.")
        source = _on_own_places(array, what, to)
    values = without_gaps(source.values) if interpolate else source.values
    steps = _steps(source, what, to, interpolate)
    n_steps, *shape = to.shape
    # Whichever of the two makes the array smaller comes first.
    if steps is not None and n_steps <= len(values):
        values = steps.interpolate(values)
        steps = None
    if source.space is not None:
        values = _regridder(source.space, what, to).interpolate(values, (shape[0], shape[1]))
    if steps is not None:
        values = steps.interpolate(values)
    return np.broadcast_to(values, (n_steps, values.shape[1], *shape))


def _on_places(array: xr.DataArray, what: str, to: Destination) -> _Source | None:
    labels = to.labels
    time_name = own_time(array, labels)
    time = None
    time_dims = list(labels.dims_of("time"))
    if time_name is not None and labels.roles.sample is None:
        time = read_time(array[time_name])
        order = np.argsort(time.days, kind="stable")
        time_dims = [str(array[time_name].dims[0])]
        if (np.diff(order) != 1).any():
            array = array.isel({time_dims[0]: order})
        time = time.take(order)
        orders = {dim: order for dim, order in labels.orders.items() if dim != time_dims[0]}
        labels = replace(labels, orders=orders)
    species_dims = [dim for dim in labels.dims_of("species") if dim in array.dims]
    dims = [*time_dims, *species_dims, *labels.roles.space]
    if any(size > 1 and dim not in dims for dim, size in array.sizes.items()):
        return None
    on_places = _on_same_places(array, labels)
    if on_places is None:
        return None
    for dim in (*species_dims, *(time_dims if time is None else ())):
        if dim in labels.sizes and dim in on_places.dims:
            on_places = in_order_of(on_places, dim, labels, what)
    if len(time_dims) == 2:
        on_places = on_places.expand_dims(
            {d: labels.sizes[d] for d in time_dims if d not in array.dims}
        )
    column_dims = labels.roles.space[1:]
    if set(column_dims) & set(on_places.dims):
        absent = [dim for dim in column_dims if dim not in on_places.dims]
        on_places = on_places.expand_dims({dim: labels.sizes[dim] for dim in absent})
    values = labels.arrange(on_places, [dim for dim in dims if dim in on_places.dims])

    def size(group: list[str] | tuple[str, ...]) -> int:
        return int(np.prod([on_places.sizes.get(dim, 1) for dim in group]))

    space = labels.roles.space
    shape = size(time_dims), size(species_dims), size(space[:1]), size(space[1:])
    return _Source(values.reshape(shape), time, None)


def _on_own_places(array: xr.DataArray, what: str, to: Destination) -> _Source:
    labels = to.labels
    dims = {}
    if (species := labels.roles.species) is not None and species in array.dims:
        array = in_order_of(array, species, labels, what)
        dims["species"] = species
    ds = array.to_dataset(name=_NAME)
    positions = find_positions(ds, list(map(str, array.dims)), {}, labels.roles.geographic)
    if positions is None or labels.roles.x is None:
        kind = "latitudes and longitudes" if labels.roles.geographic else "x and y"
        raise ValueError(
            f"{what} has dimensions {array.dims}, and is not on the places of {to.noun}. To be "
            f"interpolated there, both need positions: give it {kind} as coordinates."
        )
    dims |= {"x": positions.x, "y": positions.y}
    try:
        cube, _ = read(ds, Reading((_NAME,), dims=dims, from_radians=True))
    except ValueError as error:
        raise ValueError(f"In {what}: {error}") from error
    time = cube.axes.time if own_time(array, labels) else None
    return _Source(cube.values, time, cube.axes.space)


def _steps(source: _Source, what: str, to: Destination, interpolate: bool) -> Brackets | None:
    if source.time is None or (to.time is None and source.time.size == 1):
        return None
    if to.time is None or to.time.sample is not None:
        raise ValueError(f"{what} varies in time, and {to.noun} has no times to match. Select one.")
    if source.time.calendar != to.time.calendar:
        raise ValueError(
            f"{what} has its times as {source.time.calendar or 'plain numbers'}, and {to.noun} as "
            f"{to.time.calendar or 'plain numbers'}. Convert them, as with convert_calendar."
        )
    steps = Brackets.of_times(source.time, to.time)
    n_lacking = np.count_nonzero(~steps.covered | (steps.share > 0) & (not interpolate))
    if n_lacking:
        raise ValueError(
            f"{what} does not cover {n_lacking} of the {to.time.size} times of {to.noun}. Give "
            "its values for those times too, or select the times that it covers."
        )
    is_daily = to.time.calendar is not None and to.time.size > 1 and to.time.spacing >= 1
    if interpolate and is_daily and source.time.spacing <= _MUCH_FINER:
        warn(
            f"{what} has several steps a day, and only those at the times of {to.noun} are used. "
            "For daily data, pass its daily means."
        )
    return steps


def _regridder(nodes: Space, what: str, to: Destination) -> Regridder:
    space = to.space()
    regridder = Regridder.of(nodes, space.xy())
    n_outside = np.count_nonzero(~regridder.covered)
    if n_outside and not nodes.is_dense:
        raise ValueError(
            f"{what} is known only at stations, and {n_outside} places of {to.noun} are not "
            "among them. Give its values at those places, or give it on a grid."
        )
    if n_outside == space.size:
        raise ValueError(f"The grid of {what} covers no place of {to.noun}. Check their positions.")
    if n_outside:
        warn(
            f"{n_outside} of the {space.size} places of {to.noun} lie outside the grid of {what}, "
            "and take the values at its edge."
        )
    return regridder
