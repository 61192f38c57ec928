"""Objects as a JSON document with its numeric arrays set aside, and back.

docs/model-file.md describes the nodes. Decoding builds only classes marked ``@stored``.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xstpca._stored import maps_in, put_together, take_apart
from xstpca.blocks.by_tile import lazy_maps
from xstpca.geometry import tiled_maps
from xstpca.geometry.dense import DenseSpace
from xstpca.geometry.space import tile_height
from xstpca.geometry.tiled_maps import Maps, TiledMaps
from xstpca.io import label_types

_CFTIME_UNITS = "microseconds since 1970-01-01"
# Arrays of up to this size stand in the document itself: they are not worth a variable.
_INLINE_SIZE = 4
# NetCDF allows names of 256 bytes.
_LONGEST_NAME = 200
# Large maps are stored in tiles of this side, of which a tile of a fill needs several.
_TILE_SIDE = 256


class ManifestEncoder:
    """Collects ``variables``, and the names of labels that no file can hold in ``dropped``.

    A ``location`` is the dotted chain of keys that leads to a value. It names the value's variable.
    """

    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}
        self.dropped: list[str] = []
        # That of the last grid, which comes before its maps.
        self._grid_shape: tuple[int, ...] | None = None
        self._ids_of_maps: set[int] = set()
        # Each object is held on to, so that no other can take its id.
        self._encoded: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any, location: str) -> Any:
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value), location)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if id(value) not in self._encoded:
            self._encoded[id(value)] = value, self._compound(value, location)
        return self._encoded[id(value)][1]

    def _encode_values(self, items: Mapping[Any, Any], location: str) -> dict[str, Any]:
        return {str(key): self.encode(item, f"{location}.{key}") for key, item in items.items()}

    def _storable(self, items: Mapping[Any, Any], location: str, kind: str) -> dict[Any, Any]:
        """The user's attributes or coordinates, less those that cannot be encoded."""
        kept = {}
        for key, item in items.items():
            try:
                self.encode(key, location)
                self.encode(item, f"{location}.{key}")
                kept[key] = item
            except (TypeError, ValueError, OverflowError, RecursionError):
                self.dropped.append(f'{kind} "{key}"')
        return kept

    def _compound(self, value: Any, location: str) -> Any:
        if (record := take_apart(value)) is not None:
            tag, fields = record
            self._ids_of_maps.update(map(id, maps_in(value)))
            if "attrs" in fields:
                fields["attrs"] = self._storable(fields["attrs"], f"{location}.attrs", "attribute")
            node = {"class": tag, "fields": self._encode_values(fields, location)}
            if isinstance(value, DenseSpace):  # after any space that it holds
                self._grid_shape = value.shape[0], value.width
            return node
        if isinstance(value, xr.Dataset):
            return {"dataset": self._encode_values(self._dataset_parts(value, location), location)}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) for key in value):
                return {"dict": self._encode_values(value, location)}
            return {"pairs": self.encode(list(value.items()), location)}
        if isinstance(value, tuple | list):
            items = list(self._encode_values(dict(enumerate(value)), location).values())
            return {"tuple" if isinstance(value, tuple) else "list": items}
        if sparse.issparse(value):
            csr = sparse.csr_array(value)
            return {"csr": self.encode((csr.data, csr.indices, csr.indptr, csr.shape), location)}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if (described := label_types.describe(value)) is not None:
            type_name, parts = described
            return {"label": type_name, "parts": self.encode(parts, location)}
        if isinstance(value, TiledMaps) or self._are_large_maps(value):
            return {"maps": self._set_maps_aside(value, location)}
        if type(value) is np.ndarray or hasattr(value, "dask"):
            return self._array(value, location)
        raise TypeError(f"A model file cannot hold the {type(value).__name__} at {location}.")

    def _dataset_parts(self, ds: xr.Dataset, location: str) -> dict[str, Any]:
        stacked = {
            str(dim): list(index.names)
            for dim, index in ds.indexes.items()
            if isinstance(index, pd.MultiIndex) and dim in ds.dims
        }
        flat = ds.reset_index(list(stacked))
        variables = {}
        for name, variable in flat.variables.items():
            values = _values(variable)
            attrs = self._storable(variable.attrs, f"{location}.{name}", "attribute")
            variables[name] = variable.dims, values, attrs
        variables = self._storable(variables, f"{location}.variables", "coordinate")
        return {
            "variables": variables,
            "coords": [name for name in flat.coords if name in variables],
            "stacked": {
                dim: names for dim, names in stacked.items() if set(names) <= set(variables)
            },
            "attrs": self._storable(ds.attrs, f"{location}.attrs", "attribute"),
        }

    def _array(self, values: Any, location: str) -> dict[str, Any]:
        kind = values.dtype.kind
        node: dict[str, Any] = {"dtype": values.dtype.str, "shape": list(values.shape)}
        is_long_double = kind == "f" and values.dtype.itemsize > 8
        if kind == "V" or is_long_double:
            raise TypeError(f"A model file cannot hold the {values.dtype} at {location}.")
        if kind == "O" and (calendar := _calendar_of(values)):
            node["calendar"] = calendar
            values = np.asarray(cftime.date2num(values, _CFTIME_UNITS, calendar), np.int64)
        elif kind in "OUSTc":  # objects, text and complex numbers
            items = [self.encode(item, location) for item in np.ravel(values).tolist()]
            return node | {"items": items, "dtype": "O" if kind == "T" else node["dtype"]}
        else:
            values = values.astype(_stored_type(values.dtype), copy=False)
        if values.size <= _INLINE_SIZE:
            return node | {"items": np.ravel(np.asarray(values)).tolist()}
        return node | {"variable": self._set_aside(values, location)}

    def _are_large_maps(self, value: Any) -> bool:
        is_of_grid = self._grid_shape is not None and id(value) in self._ids_of_maps
        return is_of_grid and value.shape[1] > 1 and value.nbytes > tiled_maps.MOST_HELD_BYTES

    def _set_maps_aside(self, maps: Maps, location: str) -> str:
        """In tiles, which are read from where they lie as they are written."""
        grid_shape = maps.grid_shape if isinstance(maps, TiledMaps) else self._grid_shape
        assert grid_shape is not None
        unit = tile_height(_TILE_SIDE, grid_shape[1])
        name = self._set_aside(lazy_maps(maps, grid_shape, unit), location)
        chunks = 1, *(min(side, unit) for side in grid_shape)
        # Deflate has a checksum of its own, and without another the tiles are packed in parallel.
        self.variables[name].encoding |= {
            "fletcher32": False,
            "shuffle": True,
            "chunksizes": chunks,
        }
        return name

    def _set_aside(self, values: Any, location: str) -> str:
        name = re.sub(r"[^\w.]", "_", location, flags=re.ASCII)[-_LONGEST_NAME:].strip(".")
        while name in self.variables:
            name += "_"
        dims = [f"n{size}_{axis}" for axis, size in enumerate(values.shape)]
        encoding = {"zlib": True, "complevel": 1, "fletcher32": True, "_FillValue": None}
        self.variables[name] = xr.Variable(dims, values, encoding=encoding)
        return name


def _values(variable: xr.Variable) -> Any:
    """A NumPy array, or pandas' own where NumPy would lose the type."""
    if isinstance(variable.dtype, pd.api.extensions.ExtensionDtype) and variable.ndim == 1:
        return variable.to_index().array
    return variable.to_numpy()


def _calendar_of(values: np.ndarray) -> str | None:
    """The calendar, if all values are dates of that one."""
    calendars = {isinstance(item, cftime.datetime) and item.calendar for item in values.flat}
    if len(calendars) != 1:
        return None
    return calendars.pop() or None


def _stored_type(dtype: np.dtype) -> np.dtype:
    """The nearest type that NetCDF has."""
    if dtype.kind == "b":
        return np.dtype(np.int8)
    if dtype.kind in "Mm":
        return np.dtype(np.int64)
    if dtype.kind == "f" and dtype.itemsize == 2:
        return np.dtype(np.float32)
    return dtype.newbyteorder("=")


def decode(node: Any, read: Callable[..., Any]) -> Any:
    """The object that ``node`` describes. ``read(name, as_maps)`` gives a variable."""

    def decode_values(items: dict[str, Any]) -> dict[str, Any]:
        return {key: decode(item, read) for key, item in items.items()}

    match node:
        case {"class": tag, "fields": fields}:
            return put_together(tag, decode_values(fields))
        case {"dataset": encoded}:
            parts = decode_values(encoded)
            ds = xr.Dataset(parts["variables"], attrs=parts["attrs"]).set_coords(parts["coords"])
            return ds.set_index(parts["stacked"]) if parts["stacked"] else ds
        case {"dict": items}:
            return decode_values(items)
        case {"pairs": pairs}:
            return dict(decode(pairs, read))
        case {"tuple": items}:
            return tuple(decode(item, read) for item in items)
        case {"list": items}:
            return [decode(item, read) for item in items]
        case {"csr": parts}:
            *arrays, shape = decode(parts, read)
            return sparse.csr_array(tuple(arrays), shape=shape)
        case {"bytes": text}:
            return bytes.fromhex(text)
        case {"label": kind, "parts": parts}:
            return label_types.build(kind, decode(parts, read))
        case {"maps": name}:
            return read(name, as_maps=True)
        case {"scalar": array}:
            return decode(array, read)[()]
        case {"dtype": _}:
            return _decode_array(node, read)
    return node


def _decode_array(node: dict[str, Any], read: Callable[..., Any]) -> Any:
    if "variable" in node:
        values = read(node["variable"], as_maps=False)
        if not isinstance(values, np.ndarray):
            return values
    else:
        values = np.fromiter((decode(item, read) for item in node["items"]), object)
    if "calendar" in node:
        values = cftime.num2date(values.astype(np.int64), _CFTIME_UNITS, node["calendar"])
    elif np.dtype(node["dtype"]).kind in "Mm":
        values = values.astype(np.int64)
    elif node["dtype"] == "|b1" and values.dtype == np.int8:
        values = values.view(bool)  # so that all who have a mask of the grid share it
    return np.asarray(values).astype(node["dtype"], copy=False).reshape(node["shape"])
