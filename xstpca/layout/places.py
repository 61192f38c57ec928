"""Read what belongs to places: positions, their order, the mask, weights and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstpca.geometry.grid import Grid
from xstpca.geometry.layers import Layers
from xstpca.geometry.points import Points
from xstpca.geometry.space import Space, unwrap_longitude
from xstpca.layout.cube import NoObservationsError
from xstpca.layout.detect import Roles
from xstpca.layout.labels import Labels
from xstpca.layout.packing import physical
from xstpca.layout.positions import to_common_units, units_of

# A little over 90°, as a guard against rounding at the poles.
_MAX_LATITUDE = 90.001
# By judgement, a grid of fewer columns is never taken to circle the globe.
_MIN_PERIODIC_COLUMNS = 8
# Steps around the globe add up to 360°, and all others to 0°; this allows for rounding.
_NEARLY_FULL_CIRCLE = 359
# The step across the seam, over the widest other one: halfway to a missing column, which gives 2.
_MAX_SEAM_RATIO = 1.5
# Coordinates match within this share of their least spacing: above rounding, far below a cell.
_MATCH_SHARE = 0.01
# The same guard against rounding for a single coordinate, which has no spacing.
_MATCH_DISTANCE = 1e-6
# How many stations an error names, to keep it short.
_MAX_LISTED = 5


def _position(ds: xr.Dataset, name: str, from_radians: bool) -> xr.DataArray:
    values = physical(ds[name].variable, name).astype(float)
    return xr.DataArray(values * to_common_units(units_of(ds[name]), from_radians))


def grid_orders(ds: xr.Dataset, roles: Roles, from_radians: bool) -> dict[str, np.ndarray]:
    """The order that makes a grid's axes and any levels ascend, with longitude free of seams."""
    orders = {}
    for name in (roles.x, roles.y):
        if roles.is_grid and name is not None and ds[name].ndim == 1:
            values = _position(ds, name, roles.geographic and from_radians).values
            if roles.geographic and name == roles.x:
                values = unwrap_longitude(values)
            orders[str(ds[name].dims[0])] = np.argsort(values, kind="stable")
    if roles.depth_dim is not None and ds[roles.z].ndim == 1:
        orders[roles.depth_dim] = np.argsort(_heights(ds, roles).values, kind="stable")
    return orders


def _heights(ds: xr.Dataset, roles: Roles) -> xr.DataArray:
    heights = xr.DataArray(physical(ds[roles.z].variable, roles.z).astype(float).compute())
    if roles.depth_dim is None or heights.ndim == 1:
        if not np.isfinite(heights).all():
            raise ValueError(f'"{roles.z}" has gaps. Supply them, or drop those places.')
        if roles.depth_dim is not None and len(np.unique(heights)) < heights.size:
            raise ValueError(f'"{roles.z}" has a level twice. Drop or average the repeats.')
    return heights


def read_space(ds: xr.Dataset, labels: Labels, from_radians: bool) -> Space:
    """With ``from_radians``, latitudes and longitudes whose units say so become degrees."""
    roles = labels.roles
    horizontal = _horizontal_space(ds, labels, from_radians)
    if roles.z is None:
        return horizontal
    heights = _heights(ds, roles)
    dims = [str(dim) for dim in heights.dims] if heights.ndim == 1 else list(roles.space)
    heights = heights.expand_dims(
        {dim: labels.sizes[dim] for dim in dims if dim not in heights.dims}
    )
    z = np.asarray(labels.arrange(heights, dims))
    if roles.depth_dim is None:
        return replace(horizontal, z=z)
    return Layers.of(horizontal, z if z.ndim == 1 else z.reshape(horizontal.size, -1))


def _horizontal_space(ds: xr.Dataset, labels: Labels, from_radians: bool) -> Space:
    roles = labels.roles
    shape = tuple(labels.sizes[dim] for dim in roles.horizontal)
    space_class = Grid if len(shape) == 2 else Points
    if roles.x is None:
        index = np.indices(shape, float, sparse=True)
        y = index[0] if len(shape) == 2 else np.zeros(1)
        return space_class(shape, index[-1], y, located=False)

    def read(name: str) -> np.ndarray:
        dims = [dim for dim in roles.horizontal if dim in ds[name].dims]
        position = _position(ds, name, roles.geographic and from_radians)
        values = np.asarray(labels.arrange(position, dims))
        return values.reshape([labels.sizes[dim] if dim in dims else 1 for dim in roles.horizontal])

    x = read(roles.x)
    y = np.zeros(1) if roles.y is None else read(roles.y)
    if roles.geographic and np.nanmax(np.abs(y)) > _MAX_LATITUDE:
        raise ValueError(
            f'"{roles.y}" reaches {np.nanmax(np.abs(y)):g}, which is no latitude. If latitude and '
            "longitude are swapped, swap them back; if they are projected, name them y and x "
            "and take the degrees out of their attributes."
        )
    if len(shape) == 1 and not np.isfinite(x + y).all():
        dim = roles.space[0]
        stations = labels.coords[dim].values if dim in labels.coords else np.arange(shape[0])
        unlocated = stations[~np.isfinite(x + y)]
        listing = ", ".join(map(str, unlocated[:_MAX_LISTED]))
        raise ValueError(
            f"{len(unlocated)} stations have no position ({listing}). "
            f'Supply "{roles.x}" and "{roles.y}" for them, or drop them.'
        )
    periodic = roles.geographic and _circles_the_globe(x, shape)
    return space_class(shape, x, y, roles.geographic, periodic=periodic)


def _circles_the_globe(lon: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether the step from the last column to the first is like any other."""
    if len(shape) != 2 or shape[1] < _MIN_PERIODIC_COLUMNS or lon.shape[1] == 1:
        return False
    row = lon[len(lon) // 2]
    steps = (np.diff(row, append=row[0]) + 180) % 360 - 180
    widest = np.abs(steps[:-1]).max()
    return bool(
        abs(steps.sum()) > _NEARLY_FULL_CIRCLE and abs(steps[-1]) < _MAX_SEAM_RATIO * widest
    )


class TextWithArray(str):
    """What ``params`` shows for an array that was passed beside the data, with the array attached.

    It compares, prints and serialises as its text, and ``fit`` takes it for the array.
    """

    array: Any  # a DataArray, or one for each level

    @classmethod
    def of(cls, text: str, array: Any) -> TextWithArray:
        attached = cls(text)
        attached.array = array
        return attached

    @classmethod
    def resolve(cls, option: Any) -> Any:
        return option.array if isinstance(option, cls) else option


def by_place(ds: xr.Dataset, given: Any, labels: Labels, what: str) -> np.ndarray:
    """A variable of ``ds`` or a DataArray as one value for each place."""
    given = TextWithArray.resolve(given)
    if isinstance(given, str):
        if given not in ds.variables:
            raise ValueError(f'{what} "{given}" is not among {list(ds.variables)}.')
        given = ds[given]
    if not isinstance(given, xr.DataArray):
        raise TypeError(f"{what} must be a name or a DataArray, not {type(given).__name__}.")
    given = given.copy(deep=False, data=physical(given.variable, given.name or what).data)
    space = labels.roles.space
    for dim in labels.dims_of("time"):
        if given.sizes.get(dim, 0) > 1 and _is_constant(given.variable, dim):
            given = given.isel({dim: 0}, drop=True)
    spare = [dim for dim in given.dims if dim not in space and given.sizes[dim] > 1]
    if spare:
        raise ValueError(
            f"{what} has dimensions {given.dims}, but it may vary only along the data's {space}. "
            f'Rename its dimensions to those, or reduce it, as in .max("{spare[0]}").'
        )
    for dim in space:
        if dim in given.dims:
            given = in_order_of(given, dim, labels, what)
    full = given.expand_dims({dim: labels.sizes[dim] for dim in space if dim not in given.dims})
    return np.array(labels.arrange(full, list(space))).ravel()


def _is_constant(variable: xr.Variable, dim: str) -> bool:
    """As a mask is that every file of an archive repeats."""
    first = variable.isel({dim: 0})
    # The last step alone shows most changes, without reading the rest.
    return bool(first.equals(variable.isel({dim: -1})) and variable.broadcast_equals(first))


def in_order_of(array: xr.DataArray, dim: str, labels: Labels, what: str) -> xr.DataArray:
    """``array`` in the order of the data along ``dim``; an error if it lies elsewhere."""
    if dim in array.indexes and dim in labels.coords.indexes:
        wanted = labels.coords.indexes[dim]
        given = array.indexes[dim]
        if given.equals(wanted):
            return array
        if given.is_unique:
            index = given.get_indexer(wanted)
            if (index < 0).any() and wanted.dtype.kind == given.dtype.kind == "f":
                # The same grid, stored once in single and once in double precision.
                tolerance = _MATCH_DISTANCE
                if len(wanted) > 1:
                    tolerance = _MATCH_SHARE * np.abs(np.diff(wanted)).min()
                order = np.argsort(given)
                index = given[order].get_indexer(wanted, method="nearest", tolerance=tolerance)
                index = np.where(index < 0, -1, order[index])
            if (index >= 0).all():
                return array.isel({dim: index})
    elif array.sizes[dim] == labels.sizes[dim]:
        return array
    raise ValueError(
        f'{what} is on another grid: its "{dim}" ({array.sizes[dim]} values) does not match the '
        f"data's ({labels.sizes[dim]} values). Put it on the data's places first, as in "
        '.reindex_like(data, method="nearest").'
    )


def read_mask(ds: xr.Dataset, mask: Any, labels: Labels) -> np.ndarray:
    domain = np.nan_to_num(by_place(ds, mask, labels, "mask").astype(float)) != 0
    if not domain.any():
        raise NoObservationsError("mask is zero everywhere. It must be non-zero inside the domain.")
    return domain


def read_weights(ds: xr.Dataset, weights: Any, labels: Labels, space: Space) -> np.ndarray:
    if isinstance(weights, str) and weights == "coslat" and weights not in ds.variables:
        if not space.geographic:
            raise ValueError('weights="coslat" needs latitudes. Pass the weights as a DataArray.')
        return np.cos(np.radians(space.xy()[:, 1])).clip(0)
    # Infinite weights are made negative, so that one test refuses both.
    values = np.nan_to_num(by_place(ds, weights, labels, "weights").astype(float), posinf=-1)
    if (values < 0).any() or not values.any():
        raise ValueError("weights must be finite, not negative, and positive somewhere.")
    return values


def covariate_arrays(ds: xr.Dataset, covariates: Any) -> dict[str, Any]:
    """The ``covariates`` option as names in ``ds`` or DataArrays, by name."""
    if covariates is None:
        return {}
    if isinstance(covariates, xr.Dataset):
        return {str(name): array for name, array in covariates.data_vars.items()}
    if isinstance(covariates, xr.DataArray):
        return {str(covariates.name or "covariate"): covariates}
    names: Sequence[str] = [covariates] if isinstance(covariates, str) else covariates
    return {str(name): TextWithArray.resolve(name) for name in names}


def as_covariate(values: np.ndarray) -> np.ndarray:
    """Floats, or strings that are empty where the category is missing."""
    if values.dtype.kind in "biuf":
        return values.astype(float)
    return np.where(pd.isna(values), "", values.astype(str))
