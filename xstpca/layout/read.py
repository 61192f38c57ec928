"""From an xarray object to a ``Cube`` and the ``Labels`` that lead back."""

from __future__ import annotations

from dataclasses import field, replace
from typing import Any

import numpy as np
import xarray as xr

from xstpca._stored import stored
from xstpca.layout import places, ugrid
from xstpca.layout.axes import Axes, Time
from xstpca.layout.calendars import read_time, repeat_for_samples
from xstpca.layout.clean import clean
from xstpca.layout.cube import Cube
from xstpca.layout.detect import Roles, check_overrides, find_roles
from xstpca.layout.labels import RESULT_DIMS, Labels, Variable
from xstpca.layout.positions import STORED_DIMS, collapse_repeated_positions
from xstpca.layout.ragged import on_common_times
from xstpca.layout.scaling import Scaling

UNNAMED = "data"


@stored("reading")
class Reading:
    """How a data set was read, so that new data can be read alike.

    ``external`` names the covariates that were passed as arrays. Models of format 1 took positions
    as they stood, and so are without ``from_radians``.
    """

    names: tuple[str, ...]
    as_dataset: bool = False
    unnamed: bool = False
    dims: dict[str, str] = field(default_factory=dict)
    sample_dim: str | None = None
    by_species: bool = False
    quality: dict[str, Any] = field(default_factory=dict)
    total: str | None = None
    external: tuple[str, ...] = ()
    from_radians: bool = False

    def with_fixed_positions(self, ds: xr.Dataset) -> xr.Dataset:
        ds = ugrid.with_centres(ds, self.names[0])
        check_overrides(ds, self.names[0], self.dims)
        measured = {name: ds.variables[name] for name in self.names}
        others = ds.drop_vars(self.names)
        collapsed = collapse_repeated_positions(others, ds[self.names[0]].dims, self.dims)
        return ds if collapsed is others else collapsed.assign(measured)

    def roles(self, ds: xr.Dataset) -> Roles:
        roles = find_roles(ds, self.names, self.dims, self.sample_dim, self.by_species)
        for dim in ds[self.names[0]].dims:
            if dim in RESULT_DIMS or (dim == "species" and self.as_dataset and ds.sizes[dim] > 1):
                raise ValueError(
                    f'Results use the dimension name "{dim}". Rename yours first, '
                    f'as with data.rename({dim}="my_{dim}").'
                )
        return roles


def as_dataset(data: xr.Dataset | xr.DataArray, name: str | None = None) -> xr.Dataset:
    """``data`` as a Dataset with no ragged series; a DataArray under ``name``, or else its own."""
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name=name or (UNNAMED if data.name is None else str(data.name)))
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"Expected an xarray Dataset or DataArray, not {type(data).__name__}.")
    return on_common_times(data)


def read(
    ds: xr.Dataset,
    reading: Reading,
    *,
    mask: Any = None,
    weights: Any = None,
    pretransform: Any = None,
    orders: dict[str, np.ndarray] | None = None,
    like: Roles | None = None,
) -> tuple[Cube, Labels]:
    """Put the data in the package's order, reading no value of it.

    ``orders`` imposes an order on some dimensions, in place of the one that would be chosen.
    Data that are laid out ``like`` a model's take their positions from the same variables.
    """
    roles = reading.roles(ds)
    if like is not None and _can_take_positions(ds, roles, like):
        roles = replace(roles, x=like.x, y=like.y, geographic=like.geographic)
    if roles.levels:
        raise ValueError(f'Select one entry of "{roles.levels[0]}" first, as with isel.')
    arrays = [clean(ds, name, reading.quality) for name in reading.names]
    labels = _labels(ds, arrays, reading, roles, orders or {})
    space = places.read_space(ds, labels, reading.from_radians)
    species = reading.names
    if roles.species is not None:
        names = labels.arrange(ds[roles.species], [roles.species])
        species = tuple(str(name) for name in np.asarray(names))
    domain = None if mask is None else places.read_mask(ds, mask, labels)
    if domain is not None:
        domain &= space.has_position
    axes = Axes(
        space=space,
        time=_time(ds, labels),
        species=species,
        has_species=roles.species is not None or reading.as_dataset,
        domain=domain,
        weights=None if weights is None else places.read_weights(ds, weights, labels, space),
    )
    stack = [_four_axes(array, labels) for array in arrays]
    values = stack[0] if len(stack) == 1 else np.concatenate(stack, axis=1)
    cube = Cube(values, axes, Scaling.of(pretransform, species))
    if reading.total is not None:
        cube = _as_shares(cube, ds, reading.total, labels)
    return cube, labels


def _can_take_positions(ds: xr.Dataset, roles: Roles, like: Roles) -> bool:
    names = [name for name in (like.x, like.y) if name is not None]
    are_there = all(
        name in ds.variables and set(ds[name].dims) <= set(like.space) for name in names
    )
    return are_there and roles.space == like.space


def _labels(
    ds: xr.Dataset,
    arrays: list[xr.DataArray],
    reading: Reading,
    roles: Roles,
    imposed: dict[str, np.ndarray],
) -> Labels:
    first = arrays[0]
    for dim, size in first.sizes.items():
        if size == 0:
            raise ValueError(f'"{first.name}" is empty along "{dim}". Check the selection.')
    orders = places.grid_orders(ds, roles, reading.from_radians)
    if roles.time is not None:
        orders[roles.time] = np.argsort(read_time(ds[roles.time_coordinate]).days, kind="stable")
    orders |= imposed
    orders = {dim: order for dim, order in orders.items() if (np.diff(order) != 1).any()}
    variables = tuple(
        Variable.of(array, None if reading.unnamed else str(array.name)) for array in arrays
    )
    coord_names = roles.x, roles.y, roles.z, roles.time_coordinate, *variables[0].mapping_names
    with_coords = ds.set_coords([name for name in coord_names if name in ds.data_vars])
    coords = with_coords[reading.names[0]].coords.to_dataset()
    if not roles.is_grid and roles.space[0] in orders:  # results are then chunked in another way
        coords = coords.compute()
    sizes = {str(dim): size for dim, size in first.sizes.items()}
    stored_dims = {
        str(name): tuple(dim for dim in variable.encoding[STORED_DIMS] if dim in sizes)
        for name, variable in coords.variables.items()
        if STORED_DIMS in variable.encoding
    }
    return Labels(roles, variables, sizes, coords, orders, reading.as_dataset, stored_dims)


def _time(ds: xr.Dataset, labels: Labels) -> Time | None:
    roles = labels.roles
    time = None
    if roles.time_coordinate is not None:
        time = read_time(ds[roles.time_coordinate])
        time = time.take(labels.orders.get(str(roles.time), slice(None)))
    if roles.sample is not None:
        return repeat_for_samples(time or Time(np.zeros(1)), labels.sizes[roles.sample])
    return time


def _four_axes(array: xr.DataArray, labels: Labels) -> Any:
    """The values as floats of shape (time, species, row, column)."""
    roles = labels.roles
    time_dims = labels.dims_of("time")
    values = labels.arrange(array, [*time_dims, *filter(None, [roles.species]), *roles.space])
    if len(time_dims) == 2:
        values = values.reshape(-1, *values.shape[2:])
    if len(roles.space) == 3:
        values = values.reshape(*values.shape[:-2], -1)
    has_axes = bool(time_dims), roles.species is not None, True, len(roles.space) > 1
    values = values[tuple(slice(None) if has_axis else None for has_axis in has_axes)]
    return values.astype(labels.dtype, copy=False)


def _as_shares(cube: Cube, ds: xr.Dataset, name: str, labels: Labels) -> Cube:
    if name not in ds.variables:
        raise ValueError(f'total="{name}" is not among {list(ds.data_vars)}.')
    roles = labels.roles
    if roles.species in ds[name].dims:
        raise ValueError(f'total="{name}" must not vary along "{roles.species}".')
    wanted = [*labels.dims_of("time"), *roles.space]
    total = clean(ds, name, {})
    total = total.expand_dims({dim: labels.sizes[dim] for dim in wanted if dim not in total.dims})
    total = _four_axes(total, replace(labels, roles=replace(roles, species=None)))
    # A total of zero gives an infinite share, which is then refused by name and count.
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = cube.values / total
    return replace(cube, values=shares, total=total, measured=cube.values)
