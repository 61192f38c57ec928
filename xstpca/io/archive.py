"""Many NetCDF files, or Zarr stores, as one lazy Dataset."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xstpca.io.files.combine import chunk_each, open_decoded, stack_files, varying_names
from xstpca.io.files.formats import is_zarr
from xstpca.io.files.headers import FileHeader, misfits, read_headers, typical_header
from xstpca.io.files.remote import Source
from xstpca.io.files.times import decode_times
from xstpca.io.paths import Named, PathLike, expand_sources

_SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr")
# CF's global attributes, which are kept even where the files disagree on them.
_CF_DESCRIPTION = {
    *("Conventions", "featureType", "title", "institution"),
    *("source", "history", "references", "comment"),
}
# An error names at most this many files, to stay readable.
_MAX_FAULTS_LISTED = 10


@dataclass(frozen=True)
class Archive:
    """A Dataset, and the part of it that each file holds, as arguments for `isel`.

    `differing` names the global attributes on which the files disagree.
    """

    dataset: xr.Dataset
    parts: Mapping[Source, Mapping[str, slice]]
    differing: frozenset[str] = frozenset()

    def with_shared_attributes(self) -> xr.Dataset:
        """The Dataset without attributes that are true of one file alone, such as its id."""
        ds = self.dataset.copy()
        dropped = self.differing - _CF_DESCRIPTION
        ds.attrs = {key: value for key, value in ds.attrs.items() if key not in dropped}
        return ds


def open_archive(
    paths: PathLike | Iterable[PathLike],
    *,
    variables: str | Sequence[str] | None = None,
    skip_bad: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open files that follow one another in time as one lazy Dataset.

    Files are put in order of time. One without a time variable is dated by its attributes, as
    NASA's are, or else by a date in its name. Chunks hold a few steps of a map, or of a tile.

    Parameters
    ----------
    paths : path, URL, pattern, folder, or list of them
        NetCDF files or Zarr stores, as in ``"sst/*.nc"`` or, through fsspec,
        ``"s3://bucket/sst/*.nc"``.
    variables : str or list of str, optional
        Of the variables that vary in time, keep only these.
    skip_bad : bool
        Leave out, with a warning, files that are truncated, on another grid, in other units or
        that repeat another's times. By default they are an error that names them.
    storage_options : dict, optional
        For the file system of a URL, as in ``{"anon": True}``.

    Returns
    -------
    xarray.Dataset
        Variables without a time dimension, and attributes, come from the first typical file.

    Examples
    --------
    >>> import xstpca
    >>> for year, part in xstpca.datasets.lake(n_years=2, size=10).groupby("time.year"):
    ...     part.to_netcdf(f"lake_{year}.nc")
    >>> xstpca.open_archive("lake_*.nc").sizes["time"]
    24
    """
    files = list_files(paths, storage_options)
    return open_with_sources(files, variables=variables, skip_bad=skip_bad).dataset


def open_with_sources(
    paths: Named | Iterable[Named],
    *,
    variables: str | Sequence[str] | None = None,
    skip_bad: bool = False,
) -> Archive:
    """`open_archive`, remembering which file holds which steps."""
    files = list_files(paths)
    headers, faults = read_headers(files)
    if not headers:
        _raise_or_warn(faults, len(files), skip_bad)
    typical = typical_header([header for header in headers if header.times] or headers)
    names, dropped = _choose(typical, [variables] if isinstance(variables, str) else variables)
    if len(files) == 1 and not _needs_time_axis(typical):
        ds = open_decoded(typical.path).drop_vars(dropped)
        time_dim = typical.times.dim if typical.times else None
        return Archive(chunk_each(ds, time_dim, typical.path), {typical.path: {}})
    for header in headers:
        if fault := next(misfits(header, typical, names), None):
            faults[header.path] = fault
    dated = _in_time_order([header for header in headers if header.path not in faults], faults)
    _raise_or_warn(faults, len(files), skip_bad)
    headers = [header for header, _ in dated]
    times = [file_times for _, file_times in dated]
    if variables is None:
        _warn_of_extras(headers, typical)
    ds = stack_files(open_decoded(typical.path).drop_vars(dropped), headers, times, names)
    dim = str(ds[typical.times.name].dims[0])  # type: ignore[union-attr]
    ends = np.cumsum([len(file_times) for file_times in times]).tolist()
    parts = {
        header.path: {dim: slice(start, stop)}
        for header, start, stop in zip(headers, [0, *ends], ends, strict=False)
    }
    differing = {key for header in headers for key, _ in header.attrs ^ typical.attrs}
    return Archive(chunk_each(ds, dim, typical.path), parts, frozenset(differing))


def list_files(
    paths: Named | Iterable[Named], storage_options: Mapping[str, Any] | None = None
) -> list[Source]:
    """The files and stores that the paths name, with folders opened."""
    files: list[Source] = []
    for path in expand_sources(paths, storage_options):
        if path.is_dir() and not is_zarr(path):
            inside = sorted(p for p in path.glob("[!.]*") if p.suffix.lower() in _SUFFIXES)
            if not inside:
                raise FileNotFoundError(f"{path} is not a Zarr store and holds no NetCDF file.")
            files += inside
        else:
            files.append(path)
    return expand_sources(files)


def _needs_time_axis(header: FileHeader) -> bool:
    """Whether a file on its own is one dated map."""
    if header.times is None or header.times.dim in header.variables or header.times.values.size > 1:
        return False
    return any(len(header.variables[name].dims) > 1 for name in varying_names(header))


def _choose(typical: FileHeader, wanted: Sequence[str] | None) -> tuple[list[str], list[str]]:
    """Of the variables that vary in time, those to keep and those to drop."""
    names = varying_names(typical)
    if wanted is None:
        return names, []
    if absent := [name for name in wanted if name not in typical.variables]:
        raise ValueError(
            f'{typical.path} has no variable "{absent[0]}". It has {", ".join(typical.variables)}.'
        )
    time_bounds = typical.times and typical.times.attrs.get("bounds")
    keep = {*wanted, time_bounds}
    for name in wanted:
        keep.update(str(typical.variables[name].attrs.get("coordinates", "")).split())
    return [name for name in names if name in keep], [name for name in names if name not in keep]


def _in_time_order(
    headers: list[FileHeader], faults: dict[Source, str]
) -> list[tuple[FileHeader, xr.Variable]]:
    """Files and their times, earliest first. One that repeats another's time joins the faults."""
    dated = []
    file_of_step: dict[object, Source] = {}
    stored = [(header.times.values, header.times.attrs) for header in headers if header.times]
    decoded = decode_times(stored)
    for header, times in zip(headers, decoded, strict=True):
        assert header.times is not None
        steps = times.to_numpy()
        if times.isnull().any():
            faults[header.path] = "has a missing value among its times"
        elif times.attrs.get("units") != decoded[0].attrs.get("units"):
            faults[header.path] = f"has times in {header.times.attrs.get('units')}, unlike others"
        elif (repeated := next((step for step in steps if step in file_of_step), None)) is not None:
            when = str(repeated).partition(".000")[0].removesuffix("T00:00:00")
            faults[header.path] = f"repeats the time {when} of {file_of_step[repeated]}"
        else:
            file_of_step |= dict.fromkeys(steps, header.path)
            dated.append((header, times))
    return sorted(dated, key=lambda pair: pair[1].to_numpy().min())


def _raise_or_warn(faults: dict[Source, str], n_files: int, skip_bad: bool) -> None:
    if not faults:
        return
    lines = [f"{path} {fault}" for path, fault in sorted(faults.items())]
    if skip_bad and len(faults) < n_files:
        warnings.warn(f"Skipped {len(lines)} of {n_files} files: {'; '.join(lines)}.", stacklevel=4)
        return
    n_unlisted = len(lines) - _MAX_FAULTS_LISTED
    more = f"; and {n_unlisted} more files" if n_unlisted > 0 else ""
    advice = " Pass skip_bad=True to leave such files out." if len(faults) < n_files else ""
    raise ValueError(f"{'; '.join(lines[:_MAX_FAULTS_LISTED])}{more}.{advice}")


def _warn_of_extras(headers: list[FileHeader], typical: FileHeader) -> None:
    extras = {
        name: header.path
        for header in headers
        for name in varying_names(header)
        if name not in typical.variables
    }
    if extras:
        name, path = next(iter(extras.items()))
        warnings.warn(
            f'Left out {", ".join(extras)}, which only some files have ("{name}" is in {path}). '
            "Open those files on their own to read it.",
            stacklevel=4,
        )
