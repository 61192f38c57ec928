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
from xstpca.io.files.headers import Header, VariableHeader
from xstpca.io.files.stack import FileStack, decode
from xstpca.io.files.times import Times, decode_times
from xstpca.layout.packing import describes_storage, without_storage

_OF_ONE_FILE = (
    "source",
    "original_shape",
    "chunksizes",
    "preferred_chunks",
    "contiguous",
    "chunks",
)


def open_decoded(path: Path) -> xr.Dataset:
    """One file as xarray decodes it, less the times that it can't. It holds no handle."""
    raw = open_stored(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # on falling back to cftime
        try:
            return xr.decode_cf(raw, decode_timedelta=False)
        except ValueError:
            return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def _token(paths: Sequence[Path], chunks: object) -> str:
    """A name for dask that changes with the files."""
    versions = [(str(path.resolve()), path.stat().st_mtime_ns) for path in paths]
    return hashlib.sha256(repr((versions, chunks)).encode()).hexdigest()[:32]


def chunk_each(ds: xr.Dataset, time_dim: str | None, source: Path) -> xr.Dataset:
    """Make every data variable that is not yet lazy so. They come from the file ``source``."""
    for name, array in ds.data_vars.items():
        if array.chunks is None and array.ndim and array.dtype.kind in "iufb":
            chunks = _chunks(array.variable, time_dim)
            task_name = f"read-{name}-{_token([source], chunks)}"
            ds[name] = array.variable.chunk(chunks, from_array_kwargs={"name": task_name})
    return ds


def _chunks(variable: xr.Variable, time_dim: str | None) -> dict[Hashable, int]:
    stored = variable.encoding.get("preferred_chunks", {})
    return chunk_shape(variable.sizes, stored, time_dim, max(4, variable.dtype.itemsize))


def varying(header: Header) -> list[str]:
    """The variables that change from file to file."""
    if header.times is None:
        return []
    fields = {n: f for n, f in header.fields.items() if n != header.times.name}
    if header.times.dim is not None:
        return [name for name, field in fields.items() if header.times.dim in field.dims]
    grid = header.region.coordinates
    bounds = {field.attrs.get("bounds") for field in header.fields.values()}
    fields = {n: f for n, f in fields.items() if f.dims and n not in {*grid, *bounds}}
    located = {dim for name in grid for dim in header.fields[name].dims}
    # A colour palette has dimensions of its own, without coordinates.
    return [name for name, field in fields.items() if located & set(field.dims)] or list(fields)


def stack_files(
    ds: xr.Dataset, headers: Sequence[Header], times: Sequence[xr.Variable], names: Sequence[str]
) -> xr.Dataset:
    """`ds`, which is one of the files, with the variables `names` running through them all."""
    own: Times = headers[0].times  # type: ignore[assignment]
    dim = own.dim or own.name
    lengths = [len(part) for part in times]
    axis = xr.Variable(dim, np.concatenate(times), without_storage(times[0].attrs))
    axis.encoding = {k: v for k, v in times[0].encoding.items() if k in ("units", "calendar")}
    if "units" in axis.encoding:  # later times may be no whole number of the first file's units
        axis.encoding["dtype"] = "float64"
    stacked = {
        name: _stack_variable(name, ds.variables[name], headers, dim, lengths)
        for name in names
        if ds.variables[name].dtype.kind in "iuf" and name != own.attrs.get("bounds")
    }
    for name in set(names) - set(stacked):  # bounds, dates and labels: small, and read now
        stacked[name] = _load_variable(name, headers, dim, axis)
    if axis.attrs.get("bounds") not in stacked:
        axis.attrs.pop("bounds", None)
    variables = {n: stacked.get(str(n), v) for n, v in ds.variables.items()} | {own.name: axis}
    coords = {name: variables.pop(name) for name in [own.name, *ds.coords] if name in variables}
    combined = xr.Dataset(variables, coords, ds.attrs)
    if len(headers) > 1:
        for name in ("time_coverage_start", "time_coverage_end", "start_time", "stop_time"):
            combined.attrs.pop(name, None)
    return combined


def _load_variable(
    name: str, headers: Sequence[Header], dim: str, axis: xr.Variable
) -> xr.Variable:
    if name != axis.attrs.get("bounds"):
        parts = [open_decoded(header.path).variables[name].load() for header in headers]
        return xr.Variable.concat(parts, dim)
    stored = []
    for header in headers:
        assert header.times is not None
        clock = {k: v for k, v in header.times.attrs.items() if k in ("units", "calendar")}
        stored.append((open_stored(header.path)[name].values, clock))
    dims = headers[0].fields[name].dims
    parts = [xr.Variable(dims, dates.data) for dates in decode_times(stored)]
    bounds = xr.Variable.concat(parts, dim)
    bounds.encoding = dict(axis.encoding)  # they must be written in their axis' units
    return bounds


def _stack_variable(
    name: str, one: xr.Variable, headers: Sequence[Header], dim: str, lengths: list[int]
) -> xr.Variable:
    sizes = ({} if dim in one.dims else {dim: 1}) | dict(one.sizes) | {dim: sum(lengths)}
    fields = [header.fields[name] for header in headers]
    packings = {_packing(field): field for field in fields}.values()
    differ = len(packings) > 1
    dtypes = [decode(np.zeros(1, f.dtype), f.attrs, name, differ).dtype for f in packings]
    attrs = {key: value for key, value in one.attrs.items() if key != "actual_range"}
    encoding = {key: value for key, value in one.encoding.items() if key not in _OF_ONE_FILE}
    if differ:
        attrs = without_storage(attrs)
        encoding = {key: v for key, v in without_storage(encoding).items() if key != "dtype"}
    stack = FileStack(
        name=name,
        paths=tuple(str(header.path.resolve()) for header in headers),
        starts=np.cumsum([0, *lengths]),
        shape=tuple(sizes.values()),
        dtype=np.result_type(*dtypes),
        axis=list(sizes).index(dim),
        is_new_axis=dim not in one.dims,
        packings_differ=differ,
    )
    stored = one.encoding.get("preferred_chunks", {})
    shape = chunk_shape(sizes, stored, dim, max(4, stack.dtype.itemsize))
    chunks = shape | {dim: time_chunks(lengths, shape[dim])}
    token = _token([header.path for header in headers], chunks)
    variable = xr.Variable(tuple(sizes), LazilyIndexedArray(stack), attrs, encoding)
    return variable.chunk(chunks, from_array_kwargs={"name": f"read-{name}-{token}"})


def _packing(field: VariableHeader) -> str:
    """The same for variables that are stored alike."""
    keys = sorted(key for key in field.attrs if describes_storage(key) and key != "actual_range")
    return repr([field.dtype, *((key, np.ravel(field.attrs[key]).tolist()) for key in keys)])
