"""What each file of an archive holds, and which files don't belong with the rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xstpca.io.files.formats import briefly_opened, check_length
from xstpca.io.files.regions import Region, region_of
from xstpca.io.files.remote import Source
from xstpca.io.files.times import FileTimes, find_times


@dataclass(frozen=True)
class VariableHeader:
    """A variable without its values. `shape` leaves out time."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class FileHeader:
    """One file. Files on the same grid share one `region` object."""

    path: Source
    times: FileTimes | None
    variables: Mapping[str, VariableHeader]
    region: Region
    attrs: frozenset[tuple[str, int]]  # the name and a hash of each global attribute


def read_headers(paths: Sequence[Source]) -> tuple[list[FileHeader], dict[Source, str]]:
    """The headers of the readable files, and what is wrong with the others."""
    headers = []
    faults = {}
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


def _read_header(raw: xr.Dataset, path: Source, regions: list[Region]) -> FileHeader:
    times = find_times(raw, path)
    time_dim = times.dim if times else None
    variables = {}
    for name, variable in raw.variables.items():
        shape = tuple(size for dim, size in variable.sizes.items() if dim != time_dim)
        dims = tuple(map(str, variable.dims))
        variables[str(name)] = VariableHeader(dims, shape, variable.dtype, variable.attrs)
    region = region_of(raw, time_dim)
    shared = next((earlier for earlier in regions if not region.difference(earlier)), region)
    if shared is region:
        regions.append(region)
    attrs = frozenset((str(key), hash(repr(value))) for key, value in raw.attrs.items())
    return FileHeader(path, times, variables, shared, attrs)


def typical_header(headers: Sequence[FileHeader]) -> FileHeader:
    """The first file of the commonest sort: the odd one out may well come first."""

    def signature(header: FileHeader) -> tuple[object, ...]:
        variables = sorted((name, v.shape, _units(v)) for name, v in header.variables.items())
        return id(header.region), header.times and header.times.kind, tuple(variables)

    signatures = [signature(header) for header in headers]
    commonest, _ = Counter(signatures).most_common(1)[0]
    return headers[signatures.index(commonest)]


def _units(variable: VariableHeader) -> str:
    units = str(variable.attrs.get("units", ""))
    return "dates" if " since " in units else units


def misfits(header: FileHeader, typical: FileHeader, names: Sequence[str]) -> Iterator[str]:
    """The ways in which a file can't be stacked with the typical one, for these variables."""
    if header.times is None or typical.times is None:
        yield "has no time variable, and no date in its attributes or its name"
        return
    if not header.times.values.size:
        yield "has no time steps"
    if header.region is not typical.region:
        yield f"is on another grid: {header.region.difference(typical.region)}"
    if header.times.kind != typical.times.kind:
        yield f"counts time in {header.times.kind}, not {typical.times.kind}"
    for name in names:
        actual = header.variables.get(name)
        expected = typical.variables[name]
        if actual is None:
            yield f'has no variable "{name}"'
        elif (actual.dims, actual.shape) != (expected.dims, expected.shape):
            yield (
                f'is on another grid: "{name}" has dimensions {actual.dims} and steps of '
                f"{actual.shape}, not {expected.dims} and {expected.shape}"
            )
        elif _units(actual) != _units(expected):
            yield f'gives "{name}" in "{_units(actual)}", not "{_units(expected)}"'
