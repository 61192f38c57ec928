"""Writing Datasets atomically, in one computation, and never over an input."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xstpca.blocks.schedulers import run
from xstpca.io.atomic import atomic_path
from xstpca.io.files.formats import is_zarr, require_zarr

_STORED_VALUES = 2**20  # in one stored chunk
_CLOCK = ("units", "calendar", "dtype")


def check_targets(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse a target that is an input, lies inside one, or is a folder of other things."""
    sources = {_identity(path): path for path in inputs}
    for target in targets:
        real = target.resolve()
        for path in (real, *real.parents):
            if path.exists() and (source := sources.get(_identity(path))):
                raise ValueError(f"The output would replace the input {source}. Choose another -o.")
        if target.is_dir():
            if not is_zarr(target):
                raise ValueError(f"{target} is a folder. Name a file, or fill with --per-file.")
            if inside := [path for path in sources.values() if real in path.resolve().parents]:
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
    overwrite: bool,
    progress: bool | None,
    label: str = "writing",
) -> None:
    """Compute and write the Datasets together, so that shared work is done once."""
    with ExitStack() as stack:
        writes = []
        for target, ds in datasets.items():
            draft = stack.enter_context(atomic_path(target, overwrite)).absolute()
            writes.append(_begin(ds, draft, zarr))
        try:
            run(dask.delayed(list)(writes), label, progress)
        except RuntimeError as error:
            if "NetCDF:" not in str(error):
                raise
            raise OSError(f"Writing {target} failed ({error}). Is the disk full?") from None


def _begin(ds: xr.Dataset, draft: Path, zarr: bool) -> Any:
    """Write all but the lazy values, and return the task that writes those."""
    ds = ds.copy()
    for name, variable in ds.variables.items():
        kept = _CLOCK if "units" in variable.encoding else ()
        variable.encoding = {k: value for k, value in variable.encoding.items() if k in kept}
        if name in ds.dims:  # CF allows no gaps in an axis
            variable.encoding["_FillValue"] = None
    for name, array in ds.data_vars.items():
        if array.chunks is not None or (array.ndim > 1 and array.dtype.kind in "fi"):
            ds[name] = _for_storage(array.variable, zarr)
    if not zarr:
        return ds.to_netcdf(draft, engine="netcdf4", compute=False)
    require_zarr()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        # Format 2 is the one in which every Zarr reader agrees on text and fill values.
        return ds.to_zarr(draft, mode="w-", compute=False, zarr_format=2)


def _for_storage(variable: xr.Variable, zarr: bool) -> xr.Variable:
    """Equal chunks on disk, and tasks that write whole ones: none is compressed twice."""
    # Where tasks cut a map into tiles, each tile is stored by itself, and waits for no other.
    tiles = {dim: sizes[0] for dim, sizes in variable.chunksizes.items()}
    stored = _stored_shape({**variable.sizes, **tiles})
    encoding = dict(variable.encoding)
    if variable.chunks is not None:
        variable = variable.chunk(_aligned(variable, stored))
    shape = tuple(stored.values())
    compressed = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": shape}
    variable.encoding = encoding | ({"chunks": shape} if zarr else compressed)
    return variable


def _leading(dims: Sequence[Hashable]) -> Hashable:
    """Time, as far as names tell; a wrong guess costs only speed and memory."""
    return next((dim for dim in dims if re.search("time|date|^t$", str(dim), re.I)), dims[0])


def _stored_shape(sizes: Mapping[Hashable, int]) -> dict[Hashable, int]:
    """Whole maps or networks where they fit, and then as many steps as fit and divide ``sizes``."""
    shape = dict(sizes)
    leading = _leading(list(sizes))
    shape[leading] = 1
    while math.prod(shape.values()) > _STORED_VALUES:
        longest = max(shape, key=shape.__getitem__)
        shape[longest] = math.ceil(shape[longest] / 2)
    room = min(sizes[leading], _STORED_VALUES // math.prod(shape.values()))
    shape[leading] = max(steps for steps in range(1, room + 1) if sizes[leading] % steps == 0)
    return shape


def _aligned(variable: xr.Variable, stored: Mapping[Hashable, int]) -> dict[Hashable, tuple]:
    """The variable's chunk boundaries, moved to the nearest stored ones."""
    chunks = {}
    for dim, sizes in variable.chunksizes.items():
        edges = np.round(np.cumsum(sizes) / stored[dim]).astype(int) * stored[dim]
        edges = np.unique([0, *edges[:-1].clip(max=sum(sizes)), sum(sizes)])
        chunks[dim] = tuple(np.diff(edges).tolist())
    return chunks
