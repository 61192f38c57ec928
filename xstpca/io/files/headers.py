"""What each file of an archive holds, and which files don't belong with the rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xstpca.io.files.formats import briefly_opened, check_length
from xstpca.io.files.regions import Region, region_of
from xstpca.io.files.times import Times, find_times


@dataclass(frozen=True)
class VariableHeader:
    """A variable without its values. `shape` leaves out time."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Header:
    """One file. Files on the same grid share one `region` object."""

    path: Path
    times: Times | None
    fields: Mapping[str, VariableHeader]
    region: Region
    attrs: frozenset[tuple[str, int]]  # the name and a hash of each global attribute


def read_headers(paths: Sequence[Path]) -> tuple[list[Header], dict[Path, str]]:
    """The headers of the readable files, and what is wrong with the others."""
    headers, faults = [], {}
    regions: list[Region] = []
    for path in paths:
        try:
            check_length(path)
            with briefly_opened(path) as raw:
                headers.append(_read_header(raw, path, regions))
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            cause = getattr(error, "strerror", None) or error
            faults[path] = f"is truncated, damaged or not NetCDF ({cause})"
            if isinstance(error, PermissionError):
                faults[path] = f"can't be read ({cause})"
    return headers, faults


def _read_header(raw: xr.Dataset, path: Path, regions: list[Region]) -> Header:
    times = find_times(raw, path)
    time_dim = times.dim if times else None
    fields = {}
    for name, variable in raw.variables.items():
        shape = tuple(size for dim, size in variable.sizes.items() if dim != time_dim)
        dims = tuple(map(str, variable.dims))
        fields[str(name)] = VariableHeader(dims, shape, variable.dtype, variable.attrs)
    region = region_of(raw, time_dim)
    shared = next((known for known in regions if not region.difference(known)), region)
    if shared is region:
        regions.append(region)
    attrs = frozenset((str(key), hash(repr(value))) for key, value in raw.attrs.items())
    return Header(path, times, fields, shared, attrs)


def typical(headers: Sequence[Header]) -> Header:
    """The first file of the commonest sort: the odd one out may well come first."""

    def sort(header: Header) -> tuple[object, ...]:
        fields = sorted((n, f.shape, _units(f)) for n, f in header.fields.items())
        return id(header.region), header.times and header.times.kind, tuple(fields)

    sorts = [sort(header) for header in headers]
    return headers[sorts.index(Counter(sorts).most_common(1)[0][0])]


def _units(field: VariableHeader) -> str:
    units = str(field.attrs.get("units", ""))
    return "dates" if " since " in units else units


def misfits(header: Header, usual: Header, names: Sequence[str]) -> Iterator[str]:
    """The ways in which a file can't be stacked with the usual one, for these variables."""
    if header.times is None or usual.times is None:
        yield "has no time variable, and no date in its attributes or its name"
        return
    if not header.times.values.size:
        yield "has no time steps"
    if header.region is not usual.region:
        yield f"is on another grid: {header.region.difference(usual.region)}"
    if header.times.kind != usual.times.kind:
        yield f"counts time in {header.times.kind}, not {usual.times.kind}"
    for name in names:
        found, expected = header.fields.get(name), usual.fields[name]
        if found is None:
            yield f'has no variable "{name}"'
        elif (found.dims, found.shape) != (expected.dims, expected.shape):
            yield (
                f'is on another grid: "{name}" has dimensions {found.dims} and steps of '
                f"{found.shape}, not {expected.dims} and {expected.shape}"
            )
        elif _units(found) != _units(expected):
            yield f'gives "{name}" in "{_units(found)}", not "{_units(expected)}"'
