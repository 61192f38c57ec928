"""Writing Datasets atomically, in one computation, and never over an input."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from xstpca.blocks.schedulers import run
from xstpca.io.atomic import atomic_path
from xstpca.io.files.formats import is_zarr, require_zarr
from xstpca.io.netcdf_output import leading_dim, write_netcdf
from xstpca.layout.packing import PACKING

# A few megabytes: a chunk on disk is read and unpacked whole, even for one of its values.
_MOST_VALUES_PER_CHUNK = 2**20
# How a variable of the input was stored. It is stored so again, and its attributes stay true.
_STORAGE_KEYS = ("dtype", "units", "calendar", "_Encoding", *PACKING)


def check_targets(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse a target that is an input, lies inside one, or is a folder of other things."""
    sources = {_identity(path): path for path in inputs}
    for target in targets:
        resolved = target.resolve()
        for path in (resolved, *resolved.parents):
            source = sources.get(_identity(path)) if path.exists() else None
            if source:
                raise ValueError(f"The output would replace the input {source}. Choose another -o.")
        if target.is_dir():
            if not is_zarr(target):
                raise ValueError(f"{target} is a folder. Name a file, or fill with --per-file.")
            inside = [path for path in sources.values() if resolved in path.resolve().parents]
            if inside:
                raise ValueError(f"The output holds the input {inside[0]}. Choose another -o.")


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name of a file: links, and other letter cases where those are alike."""
    status = path.stat()
    return status.st_dev, status.st_ino


def check_writable(target: Path, overwrite: bool) -> None:
    """Fail now, and not after the fit."""
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(f"{target} exists. Pass --overwrite, or choose another name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} is not writable.")


def write(
    datasets: Mapping[Path, xr.Dataset],
    *,
    zarr: bool,
    overwrite: bool | Collection[Path],
    progress: bool | None,
    label: str = "writing",
) -> None:
    """Compute and write the Datasets together, so that shared work is done once.

    ``overwrite`` may name the only targets that can be replaced.
    """
    replaced = list(datasets) * overwrite if isinstance(overwrite, bool) else overwrite
    with ExitStack() as stack:
        drafts = {
            stack.enter_context(atomic_path(target, target in replaced)): _encoded(ds, zarr)
            for target, ds in datasets.items()
        }
        if zarr:
            _write_zarr(drafts, label, progress)
        else:
            write_netcdf(drafts, label, progress)


def _write_zarr(datasets: Mapping[Path, xr.Dataset], label: str, progress: bool | None) -> None:
    require_zarr()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.filterwarnings("ignore", ".*without any _FillValue", xr.SerializationWarning)
        # Format 2 is the one in which every Zarr reader agrees on text and fill values.
        writes = [
            ds.to_zarr(draft, mode="w-", compute=False, zarr_format=2)
            for draft, ds in datasets.items()
        ]
    run(dask.delayed(list)(writes), label, progress)


def _encoded(ds: xr.Dataset, zarr: bool) -> xr.Dataset:
    ds = ds.copy()
    for name, variable in ds.variables.items():
        _keep_storage(variable, is_axis=name in ds.dims)
    for name, variable in dict(ds.variables).items():
        is_map = variable.ndim > 1 and variable.dtype.kind in "fi"
        if variable.chunks is not None or is_map:
            ds[name] = _for_storage(variable, zarr)
    return ds


def _keep_storage(variable: xr.Variable, is_axis: bool) -> None:
    encoding = {key: value for key, value in variable.encoding.items() if key in _STORAGE_KEYS}
    if variable.dtype.kind in "SUO" and "units" not in encoding:
        encoding = {key: value for key, value in encoding.items() if key not in PACKING}
    if is_axis or encoding.get("_FillValue") is not None:
        encoding.pop("missing_value", None)  # xarray writes every gap as the one fill value
    if is_axis:  # CF allows no gaps there
        encoding["_FillValue"] = None
    elif "dtype" in encoding:
        encoding.setdefault("_FillValue", None)
    variable.encoding = encoding


def _for_storage(variable: xr.Variable, zarr: bool) -> xr.Variable:
    """Equal chunks on disk, and tasks that write whole ones: none is compressed twice."""
    # Where tasks cut a map into tiles, each tile is stored by itself, and waits for no other.
    tiles = {dim: sizes[0] for dim, sizes in variable.chunksizes.items()}
    disk_chunks = _disk_chunks({**variable.sizes, **tiles})
    encoding = dict(variable.encoding)
    variable = variable.copy(deep=False)
    if variable.chunks is not None:
        variable = variable.chunk(_aligned_chunks(variable, disk_chunks))
    shape = tuple(disk_chunks.values())
    compressed = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": shape}
    variable.encoding = encoding | ({"chunks": shape} if zarr else compressed)
    return variable


def _disk_chunks(sizes: Mapping[Hashable, int]) -> dict[Hashable, int]:
    """Whole maps or networks where they fit, and then as many steps as fit and divide ``sizes``."""
    shape = dict(sizes)
    leading = leading_dim(list(sizes))
    shape[leading] = 1
    while math.prod(shape.values()) > _MOST_VALUES_PER_CHUNK:
        longest = max(shape, key=shape.__getitem__)
        shape[longest] = math.ceil(shape[longest] / 2)
    most_steps = min(sizes[leading], _MOST_VALUES_PER_CHUNK // math.prod(shape.values()))
    shape[leading] = max(steps for steps in range(1, most_steps + 1) if sizes[leading] % steps == 0)
    return shape


def _aligned_chunks(
    variable: xr.Variable, disk_chunks: Mapping[Hashable, int]
) -> dict[Hashable, tuple]:
    """The variable's chunk boundaries, moved to the nearest of those on disk."""
    chunks = {}
    for dim, sizes in variable.chunksizes.items():
        edges = np.round(np.cumsum(sizes) / disk_chunks[dim]).astype(int) * disk_chunks[dim]
        edges = np.unique([0, *edges[:-1].clip(max=sum(sizes)), sum(sizes)])
        chunks[dim] = tuple(np.diff(edges).tolist())
    return chunks
