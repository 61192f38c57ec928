"""Files that fit together, as one lazy Dataset."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from xstpca.io.files.chunks import chunk_shape, time_chunks
from xstpca.io.files.formats import open_file
from xstpca.io.files.headers import Header
from xstpca.io.files.stack import PACKING, VALID, FileStack, unpack
from xstpca.io.files.times import Times, decode_times

_OF_ONE_FILE = (
    "source",
    "original_shape",
    "chunksizes",
    "preferred_chunks",
    "contiguous",
    "chunks",
)


def open_decoded(header: Header) -> xr.Dataset:
    """One file as xarray decodes it, less the times that it can't."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # on falling back to cftime
        try:
            return open_file(header.path, decode_timedelta=False)
        except ValueError:
            return open_file(header.path, decode_times=False, decode_timedelta=False)


def chunk_each(ds: xr.Dataset, time_dim: str | None) -> xr.Dataset:
    """Make every data variable that is not yet lazy so."""
    for name, array in ds.data_vars.items():
        if array.chunks is None and array.ndim and array.dtype.kind in "iufb":
            ds[name] = array.variable.chunk(_chunks(array.variable, time_dim))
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
    bounds = {field.attrs.get("bounds") for field in header.fields.values()}
    fields = {n: f for n, f in fields.items() if f.dims and n not in {*header.grid, *bounds}}
    located = {dim for name in header.grid for dim in header.fields[name].dims}
    # A colour palette has dimensions of its own, without coordinates.
    return [name for name, field in fields.items() if located & set(field.dims)] or list(fields)


def stack_files(
    ds: xr.Dataset, headers: Sequence[Header], times: Sequence[xr.Variable], names: Sequence[str]
) -> xr.Dataset:
    """`ds`, which is one of the files, with the variables `names` running through them all."""
    own: Times = headers[0].times  # type: ignore[assignment]
    dim = own.dim or own.name
    lengths = [len(part) for part in times]
    axis = xr.Variable(dim, np.concatenate(times), times[0].attrs)
    if "calendar" in times[0].encoding:
        axis.encoding["calendar"] = times[0].encoding["calendar"]
    stacked = {
        name: _stack_variable(name, ds.variables[name], headers, dim, lengths)
        for name in names
        if ds.variables[name].dtype.kind in "iuf" and name != own.attrs.get("bounds")
    }
    for name in set(names) - set(stacked):  # bounds, dates and labels: small, and read now
        stacked[name] = _load_variable(name, headers, dim)
    if axis.attrs.get("bounds") not in stacked:
        axis.attrs.pop("bounds", None)
    elif "units" in times[0].encoding:  # bounds must be written in their axis' units
        axis.encoding |= {"units": times[0].encoding["units"], "dtype": "float64"}
    variables = {n: stacked.get(str(n), v) for n, v in ds.variables.items()} | {own.name: axis}
    coords = {name: variables.pop(name) for name in [own.name, *ds.coords] if name in variables}
    combined = xr.Dataset(variables, coords, ds.attrs)
    if len(headers) > 1:
        for name in ("time_coverage_start", "time_coverage_end", "start_time", "stop_time"):
            combined.attrs.pop(name, None)
    return combined


def _load_variable(name: str, headers: Sequence[Header], dim: str) -> xr.Variable:
    parts = []
    for header in headers:
        field, own = header.fields[name], header.times
        if own is not None and name == own.attrs.get("bounds"):
            with open_file(header.path, decode_cf=False) as raw:
                clock = {key: own.attrs[key] for key in ("units", "calendar") if key in own.attrs}
                parts.append(xr.Variable(field.dims, decode_times(raw[name].values, clock).data))
        else:
            with open_decoded(header) as ds:
                parts.append(ds.variables[name].load())
    return xr.Variable.concat(parts, dim)


def _stack_variable(
    name: str, one: xr.Variable, headers: Sequence[Header], dim: str, lengths: list[int]
) -> xr.Variable:
    sizes = ({} if dim in one.dims else {dim: 1}) | dict(one.sizes) | {dim: sum(lengths)}
    fields = [header.fields[name] for header in headers]
    packings = {
        str([field.dtype, *(field.attrs.get(key) for key in PACKING + VALID)]): field
        for field in fields
    }
    dtypes = [unpack(np.zeros(1, field.dtype), field.attrs).dtype for field in packings.values()]
    attrs = dict(one.attrs)
    encoding = {key: value for key, value in one.encoding.items() if key not in _OF_ONE_FILE}
    applies_range = len(packings) > 1 and any(key in f.attrs for f in fields for key in VALID)
    if len(packings) > 1:
        attrs = {key: value for key, value in attrs.items() if key not in VALID}
        encoding = {key: encoding[key] for key in encoding if key not in (*PACKING, "dtype")}
    stack = FileStack(
        name=name,
        paths=tuple(str(header.path.resolve()) for header in headers),
        starts=np.cumsum([0, *lengths]),
        shape=tuple(sizes.values()),
        dtype=np.result_type(*dtypes, *[np.float32] * applies_range),
        axis=list(sizes).index(dim),
        is_new_axis=dim not in one.dims,
        applies_range=applies_range,
    )
    stored = one.encoding.get("preferred_chunks", {})
    shape = chunk_shape(sizes, stored, dim, max(4, stack.dtype.itemsize))
    chunks = shape | {dim: time_chunks(lengths, shape[dim])}
    versions = [header.path.stat().st_mtime_ns for header in headers]
    token = hashlib.sha256(repr((stack.paths, versions, chunks)).encode()).hexdigest()[:32]
    variable = xr.Variable(tuple(sizes), LazilyIndexedArray(stack), attrs, encoding)
    return variable.chunk(chunks, from_array_kwargs={"name": f"read-{name}-{token}"})
