"""The model file: arrays as NetCDF variables, and a JSON manifest that says how they nest."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn
from xstpca._version import __version__
from xstpca.io.atomic import atomic_path
from xstpca.io.files.formats import open_stored
from xstpca.io.manifest import ManifestEncoder, decode
from xstpca.io.netcdf_output import write_netcdf
from xstpca.io.saved_maps import SavedMaps


def _with_kinds_of_space(node: Any) -> Any:
    """Format 1 had one record for grids and for stations, which their shape told apart."""
    if isinstance(node, list):
        return [_with_kinds_of_space(item) for item in node]
    if not isinstance(node, dict):
        return node
    if node.get("class") == "space" and "fields" in node:
        is_grid = len(node["fields"]["shape"]["tuple"]) == 2
        return node | {"class": "grid" if is_grid else "points"}
    return {key: _with_kinds_of_space(item) for key, item in node.items()}


def _unchanged(node: Any) -> Any:
    """A format that only added records and fields, for an earlier release to refuse by number."""
    return node


FORMAT_ATTRIBUTE = "xstpca_format_version"
FORMAT_VERSION = 4
# MIGRATIONS[n] turns the manifest of format n into one of format n + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: _with_kinds_of_space,
    2: _unchanged,
    3: _unchanged,
}

# Observations of more than this size stay in the file until they are used.
_LAZY_BYTES = 256_000_000


def write(content: Any, path: str | os.PathLike, overwrite: bool, attrs: dict[str, str]) -> None:
    """Save ``content``, which is made of stored classes, containers and arrays."""
    with atomic_path(path, overwrite) as draft:
        encoder = ManifestEncoder()
        manifest = json.dumps(encoder.encode(content, "")).encode("ascii")
        manifest_bytes = xr.Variable(
            "manifest_byte", np.frombuffer(manifest, np.uint8), encoding={"zlib": True}
        )
        file_attrs = {
            "title": "A fitted xstpca model. Open it with xstpca.load.",
            FORMAT_ATTRIBUTE: FORMAT_VERSION,
            "xstpca_version": __version__,
            "manifest_crc32": f"{zlib.crc32(manifest):08x}",
        }
        file = xr.Dataset(
            {"manifest": manifest_bytes, **encoder.variables}, attrs=file_attrs | attrs
        )
        write_netcdf({draft: file}, "saving", progress=False)
    if encoder.dropped:
        warn(
            f"The model is saved without the {', '.join(dict.fromkeys(encoder.dropped))}, which "
            "a file cannot hold. To keep them, make them text or numbers before the fit."
        )


def read(path: str | os.PathLike) -> Any:
    """What ``write`` saved, from this or any earlier format."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"No model file at {path}.")
    remedy = "Copy it again, or fit and save the model again."
    try:
        file = open_stored(path, is_wanted_now=lambda variable: not _stays_lazy(variable))
    except (OSError, RuntimeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a NetCDF file. {remedy}") from error
    version = file.attrs.get(FORMAT_ATTRIBUTE)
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
        return decode(manifest, partial(_array, path, file))
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}). {remedy}") from error


def _stays_lazy(variable: xr.Variable) -> bool:
    """Maps are the only variables with a checksum from their compression alone."""
    return variable.nbytes > _LAZY_BYTES or not variable.encoding.get("fletcher32", True)


def _array(path: Path, file: xr.Dataset, name: str, as_maps: bool) -> Any:
    variable = file.variables[name]
    if as_maps:
        return SavedMaps(path, name, variable.shape, variable.dtype)
    holds_observations = variable.ndim == 4 and ".observations." in f".{name}"
    if holds_observations and _stays_lazy(variable):
        return variable.chunk("auto").data
    return variable.values
