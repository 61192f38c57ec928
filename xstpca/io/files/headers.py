"""What each file of an archive holds, and which files don't belong with the rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xstpca.io.files.formats import check_length, open_file
from xstpca.io.files.times import Times, find_times

_POSITIONS = ("lat", "lon", "latitude", "longitude")


@dataclass(frozen=True)
class Field:
    """A variable without its values. `shape` leaves out time."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Header:
    """One file. Files on the same grid share one `grid` object."""

    path: Path
    times: Times | None
    fields: Mapping[str, Field]
    grid: Mapping[str, np.ndarray]


def read_headers(paths: Sequence[Path]) -> tuple[list[Header], dict[Path, str]]:
    """The headers of the readable files, and what is wrong with the others."""
    headers, faults = [], {}
    grids: list[Mapping[str, np.ndarray]] = []
    for path in paths:
        try:
            check_length(path)
            with open_file(path, decode_cf=False) as raw:
                headers.append(_read_header(raw, path, grids))
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            cause = getattr(error, "strerror", None) or error
            faults[path] = f"is truncated, damaged or not NetCDF ({cause})"
            if isinstance(error, PermissionError):
                faults[path] = f"can't be read ({cause})"
    return headers, faults


def _read_header(raw: xr.Dataset, path: Path, grids: list[Mapping[str, np.ndarray]]) -> Header:
    times = find_times(raw, path)
    time_dim = times.dim if times else None
    fields, grid = {}, {}
    for name, variable in raw.variables.items():
        shape = tuple(size for dim, size in variable.sizes.items() if dim != time_dim)
        dims = tuple(map(str, variable.dims))
        fields[str(name)] = Field(dims, shape, variable.dtype, variable.attrs)
        known_as = str(variable.attrs.get("standard_name", name)).lower()
        locates = name in raw.dims or known_as in _POSITIONS or "cf_role" in variable.attrs
        if locates and time_dim not in dims:
            grid[str(name)] = variable.to_numpy()
    shared = next((known for known in grids if not _grid_difference(grid, known)), grid)
    if shared is grid:
        grids.append(grid)
    return Header(path, times, fields, shared)


def _grid_difference(grid: Mapping[str, np.ndarray], usual: Mapping[str, np.ndarray]) -> str:
    if set(grid) != set(usual):
        return f"its coordinates are {sorted(grid)}, not {sorted(usual)}"
    for name, expected in usual.items():
        found = grid[name]
        if found.shape != expected.shape:
            return f'"{name}" has {found.size} values, not {expected.size}'
        if np.array_equal(found, expected):
            continue
        if found.dtype.kind in "iuf" and expected.dtype.kind in "iuf":
            # One grid stored in single and in double precision is the same grid.
            if np.allclose(found, expected, rtol=2e-7, atol=1e-9, equal_nan=True):
                continue
            return f'"{name}" runs from {_ends(found)}, not {_ends(expected)}'
        return f'"{name}" has other labels'
    return ""


def _ends(values: np.ndarray) -> str:
    return f"{values.flat[0]:.7g} to {values.flat[-1]:.7g}"


def typical(headers: Sequence[Header]) -> Header:
    """The first file of the commonest sort: the odd one out may well come first."""

    def sort(header: Header) -> tuple[object, ...]:
        fields = sorted((n, f.shape, _units(f)) for n, f in header.fields.items())
        return id(header.grid), header.times and header.times.kind, tuple(fields)

    sorts = [sort(header) for header in headers]
    return headers[sorts.index(Counter(sorts).most_common(1)[0][0])]


def _units(field: Field) -> str:
    units = str(field.attrs.get("units", ""))
    return "dates" if " since " in units else units


def misfits(header: Header, usual: Header, names: Sequence[str]) -> Iterator[str]:
    """The ways in which a file can't be stacked with the usual one, for these variables."""
    if header.times is None or usual.times is None:
        yield "has no time variable, and no date in its attributes or its name"
        return
    if not header.times.values.size:
        yield "has no time steps"
    if header.grid is not usual.grid:
        yield f"is on another grid: {_grid_difference(header.grid, usual.grid)}"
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
