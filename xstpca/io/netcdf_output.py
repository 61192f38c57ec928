"""Writing lazy Datasets as NetCDF, with one owner for each file.

Workers that took turns at a file would need a lock between them. It can deadlock, and a worker that
dies in its turn leaves the lock held and the file torn. So the process that opens a file receives
its chunks and writes them all. They come compressed, so that little is left for it to do.
"""

from __future__ import annotations

import errno
import os
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xstpca.blocks.delivery import Delivery, deliver
from xstpca.blocks.graph import Graph, edges_of
from xstpca.blocks.schedulers import active_client
from xstpca.io.hdf5_chunks import ChunkPacker, PackedChunks, dataset_of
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
        groups = [stack.enter_context(_receiving(path, ds)) for path, ds in datasets.items()]
        deliver(groups, label, progress)


@dataclass
class _Writer:
    """Takes the place of xarray's: it stores what is in memory, and notes what is lazy."""

    lazy: dict[str, Any]

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        if hasattr(source, "dask"):
            self.lazy[target.variable_name] = source
        else:
            target[...] = source


def _create(path: Path, ds: xr.Dataset) -> dict[str, Any]:
    """Write all but the lazy values, and return those as they are to be stored."""
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.chunks is None or variable.dtype.kind not in "iuf":
            variable.load()  # xarray would read it under the lock, which the read needs too
    writer = _Writer({})
    with library_lock(), netCDF4.Dataset(path, "w") as handle, warnings.catch_warnings():
        # Packed coordinates have no gaps, and so need no fill value.
        warnings.filterwarnings("ignore", ".*without any _FillValue", xr.SerializationWarning)
        ds.dump_to_store(store_of(handle), writer=writer)
    return writer.lazy


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """The library's lock. Its long reports of a failure become errors about the file."""
    try:
        with library_lock():
            yield
    except (OSError, RuntimeError) as error:
        reported = re.search(r"errno = (\d+)", str(error))
        number = int(reported[1]) if reported else errno.EIO
        raise OSError(number, os.strerror(number), str(path)) from error


def _as_they_are(_: tuple[slice, ...], values: np.ndarray) -> np.ndarray:
    return np.asarray(values)


def _store(
    path: Path, dataset: Any, box: tuple[slice, ...], values: np.ndarray | PackedChunks
) -> None:
    with _writing(path):
        if not dataset:  # after a failure the file is closed, while other tasks are still finishing
            return
        if isinstance(values, np.ndarray):
            dataset[box or ...] = values
            return
        for offset, chunk in values:
            dataset.id.write_direct_chunk(offset, chunk)


@contextmanager
def _receiving(path: Path, ds: xr.Dataset) -> Iterator[list[Delivery]]:
    """Create the file, and hold it open for its lazy values: as HDF5, which takes packed chunks."""
    lazy = _create(path, ds)
    if not lazy:
        yield []
        return
    import h5py

    with _writing(path):
        file = h5py.File(path, "r+", locking=False)
    try:
        deliveries = []
        for name, values in lazy.items():
            with library_lock():
                dataset = dataset_of(file, name)
                if dataset.shape != values.shape:  # along an unlimited dimension
                    dataset.resize(values.shape)
                packer = ChunkPacker.of(dataset)
            pack = packer.pack if packer and packer.fits(edges_of(values)) else _as_they_are
            dims = ds.variables[name].dims
            axis = dims.index(leading_dim(dims)) if dims else None
            deliveries.append(Delivery(values, pack, partial(_store, path, dataset), axis))
        yield deliveries
    finally:
        with _writing(path):
            file.close()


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
        _create(path, ds)
