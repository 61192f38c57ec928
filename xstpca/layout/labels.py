"""The way back from arrays in the package's order to the user's dimensions and coordinates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from typing import Any

import numpy as np
import xarray as xr

from xstpca._stored import stored
from xstpca.layout.axes import Part
from xstpca.layout.calendars import dates_like
from xstpca.layout.detect import Roles
from xstpca.layout.packing import without_storage
from xstpca.layout.ugrid import MESH_ATTRS

Data = xr.DataArray | xr.Dataset

# The dimensions that results add.
RESULT_DIMS = ("mode", "cycle", "phase")
# An order of up to this many runs is taken by slices. A judgement: it covers a reversed axis, and
# longitudes that are cut at a seam.
_MAX_SLICED_RUNS = 4
_MOST_SHUFFLED_BYTES = 2**25


def reorder(values: Any, axis: int, order: np.ndarray) -> Any:
    """``values`` taken in ``order`` along ``axis``; by slices where that keeps chunks whole."""
    before = (slice(None),) * axis
    for step in (1, -1):
        runs = np.split(order, np.flatnonzero(np.diff(order) != step) + 1)
        if len(runs) <= _MAX_SLICED_RUNS:
            pieces = [values[(*before, slice(run.min(), run.max() + 1))] for run in runs]
            pieces = [piece[(*before, slice(None, None, step))] for piece in pieces]
            return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=axis)
    return values[(*before, order)]


def _shuffled(values: Any, axis: int, order: np.ndarray) -> Any:
    """Lazy ``values`` in any ``order``. Chunks span that axis, so each is shuffled on its own."""
    import dask.array as da

    if values.numblocks[axis] > 1:
        chunks = values.rechunk({axis: -1}).chunksize
        is_large = np.prod(chunks) * values.dtype.itemsize > _MOST_SHUFFLED_BYTES
        wanted = dict.fromkeys(range(values.ndim) if is_large else (), "auto") | {axis: -1}
        values = values.rechunk(wanted, block_size_limit=_MOST_SHUFFLED_BYTES)
    axes = tuple(range(values.ndim))
    indices = da.from_array(order, -1), (axis,)
    return da.blockwise(np.take, axes, values, axes, *indices, axis=axis, meta=values._meta)


def _evenly_chunked(array: xr.DataArray) -> xr.DataArray:
    """Lazy ``array`` in chunks of one size but for the last, so that Zarr can store it."""
    uneven = {
        dim: max(sizes)
        for dim, sizes in array.variable.chunksizes.items()
        if min(sizes[:-1], default=sizes[0]) < max(sizes)
    }
    return array.copy(data=array.variable.chunk(uneven).data) if uneven else array


@stored("variable")
class Variable:
    """What a result inherits from one input variable."""

    name: str | None
    dims: tuple[str, ...]
    dtype: str
    attrs: dict[str, Any]

    @classmethod
    def of(cls, array: xr.DataArray, name: str | None) -> Variable:
        attrs = without_storage(array.attrs)
        attrs.pop("coordinates", None)  # xarray writes it afresh, from the result's own
        if "grid_mapping" in array.encoding:
            attrs["grid_mapping"] = array.encoding["grid_mapping"]
        dtype = "float32" if array.dtype in (np.float32, np.float16) else "float64"
        return cls(name, tuple(map(str, array.dims)), dtype, attrs)

    @property
    def map_attrs(self) -> dict[str, Any]:
        """The attributes that point to the projection and the mesh, for a map to take over."""
        keys = "grid_mapping", *MESH_ATTRS * ("mesh" in self.attrs)
        return {key: value for key, value in self.attrs.items() if key in keys}

    @property
    def mapping_names(self) -> list[str]:
        """The variables that it names, also in CF's long form "crs: x y"."""
        return str(self.attrs.get("grid_mapping", "")).replace(":", " ").split()


@stored("labels")
class Labels:
    """The input without its values.

    ``orders`` holds, for each dimension that was put in another order, the input's positions in
    that order. ``as_dataset`` says that the species came as a list of variables.
    ``stored_dims`` has the dimensions of positions that the input repeats for each step or level.
    """

    roles: Roles
    variables: tuple[Variable, ...]
    sizes: dict[str, int]
    coords: xr.Dataset
    orders: dict[str, np.ndarray]
    as_dataset: bool = False
    stored_dims: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(variable.dtype for variable in self.variables))

    def dims_of(self, role: str) -> tuple[str, ...]:
        """The dimensions that one axis of a ``Part`` unfolds into."""
        roles = self.roles
        dims_by_role = {
            "place": roles.space,
            "time": (roles.sample, roles.time),
            "sample": (roles.sample,),
            "species": ("species" if self.as_dataset else roles.species,),
        }
        return tuple(dim for dim in dims_by_role.get(role, (role,)) if dim is not None)

    def label(self, part: Part, name: str | None = None, **attrs: Any) -> xr.DataArray:
        """``part`` with the input's dimensions, in the input's order, and their coordinates."""
        dims: list[str] = []
        shape: list[int] = []
        for role, size in zip(part.roles, part.values.shape, strict=True):
            unfolded = self.dims_of(role)
            dims += unfolded
            shape += [size] if len(unfolded) == 1 else [self.sizes[dim] for dim in unfolded]
        array = _evenly_chunked(self._restore(part.values.reshape(shape), dims))
        if "place" in part.roles:
            attrs = self.variables[0].map_attrs | attrs
        coords: dict[str, Any] = dict(part.coords)
        if "mode" in dims:
            coords["mode"] = np.arange(1, array.sizes["mode"] + 1)
        if "cycle" in coords and part.period == "day":
            time_coordinate = self.coords[self.roles.time_coordinate]
            coords["cycle"] = dates_like(coords["cycle"].astype(float), time_coordinate)
        if self.as_dataset and "species" in dims:
            coords["species"] = [variable.name for variable in self.variables]
        # The input's dimensions take their old order; new ones stay where they are.
        input_dims = self.variables[0].dims
        in_input_order = iter([dim for dim in input_dims if dim in dims])
        order = [next(in_input_order) if dim in input_dims else dim for dim in dims]
        return array.assign_coords(coords).transpose(*order).rename(name).assign_attrs(attrs)

    def unlabel(self, array: xr.DataArray, roles: tuple[str, ...]) -> Any:
        """The values of ``array`` with one axis for each role, in the package's order."""
        groups = [self.dims_of(role) for role in roles]
        values = self.arrange(array, [dim for group in groups for dim in group])
        shape = [int(np.prod([array.sizes[dim] for dim in group])) for group in groups]
        return values.reshape(shape)

    def arrange(self, array: xr.DataArray, dims: list[str]) -> Any:
        """The values of ``array`` on ``dims``, each in the package's order."""
        squeezed = {dim: 0 for dim in array.dims if dim not in dims and array.sizes[dim] == 1}
        values = array.variable.isel(squeezed).transpose(*dims).data
        for axis, dim in enumerate(dims):
            if dim in self.orders:
                values = self._reordered(values, axis, dim, self.orders[dim])
        return values

    def data(
        self,
        values: Any,
        suffix: str = "",
        attrs: list[Mapping] | None = None,
        first_dim: str | None = None,
    ) -> xr.DataArray | xr.Dataset:
        """Values of shape (time, species, row, column) in the very form of the input.

        ``attrs``, one mapping for each variable, replace the input's. With a ``first_dim``,
        the values have one more axis in front, which gets that name.
        """
        dims = [*self.dims_of("time"), *filter(None, [self.roles.species]), *self.roles.space]
        shape = [self.sizes[dim] for dim in dims]
        new_dims = [] if first_dim is None else [first_dim]
        dims = [*new_dims, *dims]
        shape = [*values.shape[: len(new_dims)], *shape]
        arrays = []
        for k, variable in enumerate(self.variables):
            variable_values = values[..., k, :, :] if self.as_dataset else values
            variable_values = variable_values.reshape(shape).astype(variable.dtype, copy=False)
            squeezed = [dim for dim in variable.dims if dim not in dims]
            array = self._restore(variable_values[(None,) * len(squeezed)], [*squeezed, *dims])
            array = self._with_stored_positions(array)
            array.attrs = dict(variable.attrs if attrs is None else attrs[k])
            array.name = f"{variable.name}{suffix}" if variable.name is not None else None
            arrays.append(_evenly_chunked(array).transpose(*new_dims, *variable.dims))
        return xr.Dataset({array.name: array for array in arrays}) if self.as_dataset else arrays[0]

    def _reordered(self, values: Any, axis: int, dim: str, order: np.ndarray) -> Any:
        are_scattered_places = (dim,) == self.roles.horizontal
        if are_scattered_places and not isinstance(values, np.ndarray):
            return _shuffled(values, axis, order)
        return reorder(values, axis, order)

    def _with_stored_positions(self, array: xr.DataArray) -> xr.DataArray:
        for name, dims in self.stored_dims.items():
            position = self.coords.variables[name]
            position = position if array.chunks is None else position.chunk()
            repeated = position.set_dims({dim: array.sizes[dim] for dim in dims})
            array = array.assign_coords({name: (dims, repeated.data, position.attrs)})
        return array

    def _restore(self, values: Any, dims: list[str]) -> xr.DataArray:
        for axis, dim in enumerate(dims):
            if dim in self.orders:
                values = self._reordered(values, axis, dim, np.argsort(self.orders[dim]))
        coords = self.coords.drop_dims([dim for dim in self.coords.dims if dim not in dims])
        # A coordinate of the input gives way to a dimension of the result that has its name.
        coords = coords.drop_vars([dim for dim in dims if dim not in self.sizes], errors="ignore")
        return xr.DataArray(values, dims=dims, coords=coords.coords)
