"""Files that fit together, as one lazy Dataset."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from xstpca.io.files.chunks import chunk_shape, time_chunks
from xstpca.io.files.formats import open_stored
from xstpca.io.files.headers import FileHeader, VariableHeader
from xstpca.io.files.remote import Source, version_of
from xstpca.io.files.stack import FileStack, decode
from xstpca.io.files.times import FileTimes, decode_times
from xstpca.layout.packing import describes_storage, without_storage

_PER_FILE_ENCODING = (
    "source",
    "original_shape",
    "chunksizes",
    "preferred_chunks",
    "contiguous",
    "chunks",
)
# Chunks are sized as if values were at least float32, since a fit turns them into floats.
_MIN_ITEMSIZE = 4


def open_decoded(path: Source) -> xr.Dataset:
    """One file as xarray decodes it, less the times that it can't. It holds no handle."""
    raw = open_stored(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # on falling back to cftime
        try:
            return xr.decode_cf(raw, decode_timedelta=False)
        except ValueError:
            return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def _token(paths: Sequence[Source], chunks: object) -> str:
    """A name for dask that changes with the files."""
    versions = [
        (
            str(path.resolve()),
            path.stat().st_mtime_ns if isinstance(path, Path) else version_of(path),
        )
        for path in paths
    ]
    return hashlib.sha256(repr((versions, chunks)).encode()).hexdigest()[:32]


def chunk_each(ds: xr.Dataset, time_dim: str | None, source: Source) -> xr.Dataset:
    """Make every data variable that is not yet lazy so. They come from the file ``source``."""
    for name, array in ds.data_vars.items():
        if array.chunks is None and array.ndim and array.dtype.kind in "iufb":
            chunks = _chunks(array.variable, time_dim)
            task_name = f"read-{name}-{_token([source], chunks)}"
            ds[name] = array.variable.chunk(chunks, from_array_kwargs={"name": task_name})
    return ds


def _chunks(variable: xr.Variable, time_dim: str | None) -> dict[Hashable, int]:
    stored = variable.encoding.get("preferred_chunks", {})
    itemsize = max(_MIN_ITEMSIZE, variable.dtype.itemsize)
    return chunk_shape(variable.sizes, stored, time_dim, itemsize)


def varying_names(header: FileHeader) -> list[str]:
    """The variables that change from file to file."""
    if header.times is None:
        return []
    dims_of = {name: v.dims for name, v in header.variables.items() if name != header.times.name}
    if header.times.dim is not None:
        return [name for name, dims in dims_of.items() if header.times.dim in dims]
    coordinates = header.region.coordinates
    bounds = {variable.attrs.get("bounds") for variable in header.variables.values()}
    arrays = [
        name for name, dims in dims_of.items() if dims and name not in {*coordinates, *bounds}
    ]
    located_dims = {dim for name in coordinates for dim in header.variables[name].dims}
    # A colour palette has dimensions of its own, without coordinates.
    return [name for name in arrays if located_dims & set(dims_of[name])] or arrays


def stack_files(
    ds: xr.Dataset,
    headers: Sequence[FileHeader],
    times: Sequence[xr.Variable],
    names: Sequence[str],
) -> xr.Dataset:
    """`ds`, which is one of the files, with the variables `names` running through them all."""
    first_times: FileTimes = headers[0].times  # type: ignore[assignment]
    dim = first_times.dim or first_times.name
    lengths = [len(file_times) for file_times in times]
    axis = xr.Variable(dim, np.concatenate(times), without_storage(times[0].attrs))
    axis.encoding = {k: v for k, v in times[0].encoding.items() if k in ("units", "calendar")}
    if "units" in axis.encoding:  # later times may be no whole number of the first file's units
        axis.encoding["dtype"] = "float64"
    stacked = {
        name: _stack_variable(name, ds.variables[name], headers, dim, lengths)
        for name in names
        if ds.variables[name].dtype.kind in "iuf" and name != first_times.attrs.get("bounds")
    }
    for name in set(names) - set(stacked):  # bounds, dates and labels: small, and read now
        stacked[name] = _load_variable(name, headers, dim, axis)
    if axis.attrs.get("bounds") not in stacked:
        axis.attrs.pop("bounds", None)
    variables = {name: stacked.get(str(name), v) for name, v in ds.variables.items()}
    variables[first_times.name] = axis
    coord_names = [first_times.name, *ds.coords]
    coords = {name: variables.pop(name) for name in coord_names if name in variables}
    combined = xr.Dataset(variables, coords, ds.attrs)
    if len(headers) > 1:
        for name in ("time_coverage_start", "time_coverage_end", "start_time", "stop_time"):
            combined.attrs.pop(name, None)
    return combined


def _load_variable(
    name: str, headers: Sequence[FileHeader], dim: str, axis: xr.Variable
) -> xr.Variable:
    if name != axis.attrs.get("bounds"):
        per_file = [open_decoded(header.path).variables[name].load() for header in headers]
        return xr.Variable.concat(per_file, dim)
    stored = []
    for header in headers:
        assert header.times is not None
        time_attrs = {k: v for k, v in header.times.attrs.items() if k in ("units", "calendar")}
        stored.append((open_stored(header.path)[name].values, time_attrs))
    dims = headers[0].variables[name].dims
    per_file = [xr.Variable(dims, dates.data) for dates in decode_times(stored)]
    bounds = xr.Variable.concat(per_file, dim)
    bounds.encoding = dict(axis.encoding)  # they must be written in their axis' units
    return bounds


def _stack_variable(
    name: str, template: xr.Variable, headers: Sequence[FileHeader], dim: str, lengths: list[int]
) -> xr.Variable:
    """The variable through all files, lazily. ``template`` is the same variable in one of them."""
    is_new_axis = dim not in template.dims
    sizes: dict[Hashable, int] = {dim: 1} if is_new_axis else {}  # a new axis comes first
    sizes |= dict(template.sizes)
    sizes[dim] = sum(lengths)
    per_file = [header.variables[name] for header in headers]
    stored_as = [_packing(in_file) for in_file in per_file]
    by_packing = dict(zip(stored_as, per_file, strict=True))
    packings = by_packing.values()
    packings_differ = len(packings) > 1
    dtypes = [
        decode(np.zeros(1, packing.dtype), packing.attrs, name, packings_differ).dtype
        for packing in packings
    ]
    attrs = {key: value for key, value in template.attrs.items() if key != "actual_range"}
    encoding = {
        key: value for key, value in template.encoding.items() if key not in _PER_FILE_ENCODING
    }
    if packings_differ:
        attrs = without_storage(attrs)
        encoding = {key: v for key, v in without_storage(encoding).items() if key != "dtype"}
    stack = FileStack(
        name=name,
        paths=tuple(header.path.resolve() for header in headers),
        packings=tuple(by_packing[packing].attrs for packing in stored_as),
        starts=np.cumsum([0, *lengths]),
        shape=tuple(sizes.values()),
        dtype=np.result_type(*dtypes),
        axis=list(sizes).index(dim),
        is_new_axis=is_new_axis,
        packings_differ=packings_differ,
    )
    stored = template.encoding.get("preferred_chunks", {})
    shape = chunk_shape(sizes, stored, dim, max(_MIN_ITEMSIZE, stack.dtype.itemsize))
    chunks = shape | {dim: time_chunks(lengths, shape[dim])}
    token = _token([header.path for header in headers], chunks)
    variable = xr.Variable(tuple(sizes), LazilyIndexedArray(stack), attrs, encoding)
    return variable.chunk(chunks, from_array_kwargs={"name": f"read-{name}-{token}"})


def _packing(variable: VariableHeader) -> str:
    """The same for variables that are stored alike."""
    keys = sorted(key for key in variable.attrs if describes_storage(key) and key != "actual_range")
    storage = [(key, np.ravel(variable.attrs[key]).tolist()) for key in keys]
    return repr([variable.dtype, *storage])
