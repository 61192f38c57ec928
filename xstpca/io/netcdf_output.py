"""Writing lazy Datasets as NetCDF, with one owner for each file.

Workers that took turns at a file would need a lock between them. It can deadlock, and a worker that
dies in its turn leaves the lock held and the file torn. So the process that opens a file receives
its chunks and writes them all.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xstpca.blocks.delivery import Delivery, deliver
from xstpca.blocks.graph import Graph
from xstpca.blocks.schedulers import active_client
from xstpca.io.netcdf import library_lock, store_of

# On a cluster, each of several files up to this size is written by one task, in parallel.
_ONE_TASK_BYTES = 2**27


def leading_dim(dims: Sequence[Hashable]) -> Hashable:
    """Time, as far as names tell; a wrong guess costs only speed and memory."""
    return next((dim for dim in dims if re.search("time|date|^t$", str(dim), re.I)), dims[0])


def write_netcdf(datasets: Mapping[Path, xr.Dataset], label: str, progress: bool | None) -> None:
    """Compute and write the Datasets together, so that shared work is done once."""
    are_small = all(ds.nbytes <= _ONE_TASK_BYTES for ds in datasets.values())
    if len(datasets) > 1 and are_small and active_client() is not None:
        _write_on_workers(datasets, label, progress)
        return
    with ExitStack() as stack:
        files = [stack.enter_context(_created(path, ds)) for path, ds in datasets.items()]
        deliver([file.deliveries() for file in files], label, progress)


@dataclass
class _OpenFile:
    """Takes the place of xarray's writer: it stores what is in memory, and notes what is lazy."""

    handle: netCDF4.Dataset
    dims: dict[str, tuple[Hashable, ...]]
    lazy: list[tuple[Any, Any]]

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        if hasattr(source, "dask"):
            self.lazy.append((source, target))
        else:
            target[...] = source

    def deliveries(self) -> list[Delivery]:
        deliveries = []
        for source, target in self.lazy:
            dims = self.dims[target.variable_name]
            axis = dims.index(leading_dim(dims)) if dims else None
            deliveries.append(Delivery(source, _Receiver(self.handle, target), axis))
        return deliveries


@dataclass(frozen=True)
class _Receiver:
    handle: netCDF4.Dataset
    target: Any

    def __call__(self, box: tuple[slice, ...], values: np.ndarray) -> None:
        with library_lock():
            # After a failure the file is closed, while other tasks are still finishing.
            if self.handle.isopen():
                self.target[box or ...] = values


@contextmanager
def _created(path: Path, ds: xr.Dataset) -> Iterator[_OpenFile]:
    """The file with all but its lazy values written."""
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.chunks is None or variable.dtype.kind not in "iuf":
            variable.load()  # xarray would read it under the lock, which the read needs too
    with library_lock():
        handle = netCDF4.Dataset(path, "w")
    try:
        dims = {str(name): variable.dims for name, variable in ds.variables.items()}
        file = _OpenFile(handle, dims, lazy=[])
        with library_lock(), warnings.catch_warnings():
            # Packed coordinates have no gaps, and so need no fill value.
            warnings.filterwarnings("ignore", ".*without any _FillValue", xr.SerializationWarning)
            ds.dump_to_store(store_of(handle), writer=file)
        yield file
    finally:
        with library_lock():
            handle.close()


def _write_on_workers(
    datasets: Mapping[Path, xr.Dataset], label: str, progress: bool | None
) -> None:
    graph = Graph(label, lazy=True)
    lazy_names = {
        path: [name for name, variable in ds.variables.items() if variable.chunks is not None]
        for path, ds in datasets.items()
    }
    skeletons = graph.share(
        {path: _skeleton(ds, lazy_names[path]) for path, ds in datasets.items()}
    )
    writes = []
    for path, ds in datasets.items():
        path.touch()
        arrays = [ds.variables[name].data for name in lazy_names[path]]
        values = [graph.read(array, [slice(0, size) for size in array.shape]) for array in arrays]
        writes.append(graph.add(_write_file, path, skeletons, lazy_names[path], *values))
    graph.compute(graph.collect(writes), progress)


@dataclass(frozen=True)
class _Skeleton:
    """A Dataset without its lazy variables, and the dims, attributes and encoding of those."""

    in_memory: xr.Dataset
    lazy: dict[Hashable, tuple[Any, dict, dict]]
    coords: list[Hashable]


def _skeleton(ds: xr.Dataset, names: Sequence[Hashable]) -> _Skeleton:
    lazy = {name: (ds[name].dims, ds[name].attrs, ds[name].encoding) for name in names}
    return _Skeleton(ds.drop_vars(names), lazy, list(ds.coords))


def _write_file(
    path: Path, skeletons: Mapping[Path, _Skeleton], names: Sequence[Hashable], *arrays: np.ndarray
) -> None:
    """A task that can be repeated, since it starts the file afresh."""
    skeleton = skeletons[path]
    variables = {}
    for name, values in zip(names, arrays, strict=True):
        dims, attrs, encoding = skeleton.lazy[name]
        variables[name] = xr.Variable(dims, values, attrs, encoding)
    if path.exists():  # else the run was called off, and has cleared up
        ds = skeleton.in_memory.assign(variables).set_coords(skeleton.coords)
        with _created(path, ds):
            pass
