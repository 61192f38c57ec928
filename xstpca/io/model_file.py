"""The model file: arrays as NetCDF variables, and a JSON manifest that says how they nest.

docs/model-file.md describes the format. Reading builds only classes marked ``@stored``.
"""

from __future__ import annotations

import dataclasses
import json
import os
import re
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xstpca import __version__
from xstpca._stored import CLASSES, TAGS
from xstpca.io.atomic import atomic_path

FORMAT_VERSION = 1
# MIGRATIONS[n] turns the manifest of format n into one of format n + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

_LAZY_BYTES = 256_000_000
_CFTIME_UNITS = "microseconds since 1970-01-01"


class _Writer:
    """Turns objects into JSON, setting their numeric arrays aside as variables."""

    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}
        self.seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any, path: str) -> Any:
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value), path)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if id(value) not in self.seen:
            self.seen[id(value)] = value, self._compound(value, path)
        return self.seen[id(value)][1]

    def _each(self, items: Mapping[Any, Any], path: str) -> dict[str, Any]:
        return {str(key): self.encode(item, f"{path}.{key}") for key, item in items.items()}

    def _compound(self, value: Any, path: str) -> Any:
        if type(value) in TAGS:
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
            return {"class": TAGS[type(value)], "fields": self._each(fields, path)}
        if isinstance(value, xr.Dataset):
            return {"dataset": self._each(_dataset_parts(value), path)}
        if isinstance(value, Mapping):
            return {"dict": self._each(value, path)}
        if isinstance(value, tuple | list):
            items = list(self._each(dict(enumerate(value)), path).values())
            return {"tuple" if isinstance(value, tuple) else "list": items}
        if sparse.issparse(value):
            csr = sparse.csr_array(value)
            return {"csr": self.encode((csr.data, csr.indices, csr.indptr, csr.shape), path)}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if hasattr(value, "dtype") and hasattr(value, "shape"):
            return self._array(value, path)
        raise TypeError(f"A model file cannot hold the {type(value).__name__} at {path}.")

    def _array(self, value: Any, path: str) -> dict[str, Any]:
        node: dict[str, Any] = {"dtype": value.dtype.str, "shape": list(value.shape)}
        if value.dtype.kind == "O" and value.size and isinstance(value.flat[0], cftime.datetime):
            node["calendar"] = value.flat[0].calendar
            value = np.asarray(cftime.date2num(value, _CFTIME_UNITS, node["calendar"]), np.int64)
        elif value.dtype.kind in "OUST":
            items = [self.encode(item, path) for item in np.ravel(value).tolist()]
            return node | {
                "items": items,
                "dtype": "O" if value.dtype.kind == "T" else node["dtype"],
            }
        elif value.dtype.kind in "Mmb":
            value = value.astype(np.int8 if value.dtype.kind == "b" else np.int64)
        if value.size <= 4:
            return node | {"items": np.ravel(np.asarray(value)).tolist()}
        name = re.sub(r"[^\w.]", "_", path.strip("."), flags=re.ASCII)[-200:].strip(".")
        while name in self.variables:
            name += "_"
        dims = [f"n{size}_{axis}" for axis, size in enumerate(value.shape)]
        encoding = {"zlib": True, "complevel": 1, "fletcher32": True, "_FillValue": None}
        self.variables[name] = xr.Variable(dims, value, encoding=encoding)
        return node | {"variable": name}


def _dataset_parts(ds: xr.Dataset) -> dict[str, Any]:
    stacked = {
        str(dim): list(index.names)
        for dim, index in ds.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in ds.dims
    }
    flat = ds.reset_index(list(stacked))
    variables = {
        name: (tuple(variable.dims), variable.values, dict(variable.attrs))
        for name, variable in flat.variables.items()
    }
    coords = [str(name) for name in flat.coords]
    return {"variables": variables, "coords": coords, "stacked": stacked, "attrs": dict(ds.attrs)}


def _decode(node: Any, file: xr.Dataset) -> Any:
    def each(items: dict[str, Any]) -> dict[str, Any]:
        return {key: _decode(item, file) for key, item in items.items()}

    match node:
        case {"class": tag, "fields": fields}:
            return CLASSES[tag](**each(fields))
        case {"dataset": parts}:
            own = each(parts)
            ds = xr.Dataset(own["variables"], attrs=own["attrs"]).set_coords(own["coords"])
            return ds.set_index(own["stacked"]) if own["stacked"] else ds
        case {"dict": items}:
            return each(items)
        case {"tuple": items}:
            return tuple(_decode(item, file) for item in items)
        case {"list": items}:
            return [_decode(item, file) for item in items]
        case {"csr": parts}:
            *arrays, shape = _decode(parts, file)
            return sparse.csr_array(tuple(arrays), shape=shape)
        case {"bytes": text}:
            return bytes.fromhex(text)
        case {"scalar": array}:
            return _decode(array, file)[()]
        case {"dtype": _}:
            return _decode_array(node, file)
    return node


def _decode_array(node: dict[str, Any], file: xr.Dataset) -> Any:
    if "variable" in node:
        variable = file[node["variable"]]
        if variable.nbytes > _LAZY_BYTES and variable.ndim == 4:
            return variable.chunk("auto").data
        values = variable.values
    else:
        values = np.array([_decode(item, file) for item in node["items"]], object)
    if "calendar" in node:
        values = cftime.num2date(values.astype(np.int64), _CFTIME_UNITS, node["calendar"])
    elif np.dtype(node["dtype"]).kind in "Mm":
        values = values.astype(np.int64)
    return np.asarray(values).astype(node["dtype"], copy=False).reshape(node["shape"])


def write(content: Any, path: str | os.PathLike, overwrite: bool, attrs: dict[str, str]) -> None:
    """Save ``content``, which is made of stored classes, containers and arrays."""
    with atomic_path(path, overwrite) as draft:
        writer = _Writer()
        manifest = json.dumps(writer.encode(content, "")).encode("ascii")
        text = xr.Variable(
            "manifest_byte", np.frombuffer(manifest, np.uint8), encoding={"zlib": True}
        )
        about = {
            "title": "A fitted xstpca model. Open it with xstpca.load.",
            "xstpca_format_version": FORMAT_VERSION,
            "xstpca_version": __version__,
            "manifest_crc32": f"{zlib.crc32(manifest):08x}",
        }
        file = xr.Dataset({"manifest": text, **writer.variables}, attrs=about | attrs)
        file.to_netcdf(draft, engine="netcdf4")


def read(path: str | os.PathLike) -> Any:
    """What ``write`` saved, from this or any earlier format."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"No model file at {path}.")
    remedy = "Copy it again, or fit and save the model again."
    try:
        file = xr.open_dataset(path, engine="netcdf4", decode_cf=False)
    except (OSError, RuntimeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a NetCDF file. {remedy}") from error
    with file:
        version = file.attrs.get("xstpca_format_version")
        if not isinstance(version, int | np.integer):
            raise ValueError(f"{path} is not an xstpca model. Open data with xarray instead.")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
                f"xstpca {__version__} reads. Upgrade xstpca."
            )
        try:
            text = file["manifest"].values.tobytes()
            if f"{zlib.crc32(text):08x}" != file.attrs["manifest_crc32"]:
                raise ValueError("the manifest fails its checksum")
            manifest = json.loads(text)
            for step in range(version, FORMAT_VERSION):
                manifest = MIGRATIONS[step](manifest)
            return _decode(manifest, file)
        except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged ({error}). {remedy}") from error
