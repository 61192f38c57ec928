"""Many NetCDF files, or Zarr stores, as one lazy Dataset."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xstpca.io.files.combine import chunk_each, open_decoded, stack_files, varying
from xstpca.io.files.formats import is_zarr
from xstpca.io.files.headers import Header, misfits, read_headers, typical
from xstpca.io.files.times import decode_times
from xstpca.io.paths import PathLike, expand_paths

_SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr")
_CF_DESCRIPTION = {
    *("Conventions", "featureType", "title", "institution"),
    *("source", "history", "references", "comment"),
}


@dataclass(frozen=True)
class Archive:
    """A Dataset, and the part of it that each file holds, as arguments for `isel`.

    `differing` names the global attributes on which the files disagree.
    """

    dataset: xr.Dataset
    parts: Mapping[Path, Mapping[str, slice]]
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
) -> xr.Dataset:
    """Open files that follow one another in time as one lazy Dataset.

    Files are put in order of time. One without a time variable is dated by its attributes, as
    NASA's are, or else by a date in its name. Chunks hold a few whole time steps.

    Parameters
    ----------
    paths : path, pattern, folder, or list of them
        NetCDF files or Zarr stores, as in ``"sst/*.nc"``.
    variables : str or list of str, optional
        Of the variables that vary in time, keep only these.
    skip_bad : bool
        Leave out, with a warning, files that are truncated, on another grid, in other units or
        that repeat another's times. By default they are an error that names them.

    Returns
    -------
    xarray.Dataset
        Variables without a time dimension, and attributes, come from the first typical file.
    """
    return open_parts(paths, variables=variables, skip_bad=skip_bad).dataset


def open_parts(
    paths: PathLike | Iterable[PathLike],
    *,
    variables: str | Sequence[str] | None = None,
    skip_bad: bool = False,
) -> Archive:
    """`open_archive`, remembering which file holds which steps."""
    files = list_files(paths)
    headers, faults = read_headers(files)
    if not headers:
        _report(faults, len(files), skip_bad)
    usual = typical([header for header in headers if header.times] or headers)
    names, dropped = _choose(usual, [variables] if isinstance(variables, str) else variables)
    if len(files) == 1 and not _needs_time_axis(usual):
        ds = open_decoded(usual.path).drop_vars(dropped)
        time_dim = usual.times.dim if usual.times else None
        return Archive(chunk_each(ds, time_dim, usual.path), {usual.path: {}})
    for header in headers:
        if fault := next(misfits(header, usual, names), None):
            faults[header.path] = fault
    dated = _in_order([header for header in headers if header.path not in faults], faults)
    _report(faults, len(files), skip_bad)
    headers, times = [header for header, _ in dated], [time for _, time in dated]
    if variables is None:
        _warn_of_extras(headers, usual)
    ds = stack_files(open_decoded(usual.path).drop_vars(dropped), headers, times, names)
    dim = str(ds[usual.times.name].dims[0])  # type: ignore[union-attr]
    ends = np.cumsum([len(time) for time in times]).tolist()
    parts = {h.path: {dim: slice(a, b)} for h, a, b in zip(headers, [0, *ends], ends, strict=False)}
    differing = {key for header in headers for key, _ in header.attrs ^ usual.attrs}
    return Archive(chunk_each(ds, dim, usual.path), parts, frozenset(differing))


def list_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files and stores that the paths name, with folders opened."""
    files = []
    for path in expand_paths(paths):
        if path.is_dir() and not is_zarr(path):
            inside = sorted(p for p in path.glob("[!.]*") if p.suffix.lower() in _SUFFIXES)
            if not inside:
                raise FileNotFoundError(f"{path} is not a Zarr store and holds no NetCDF file.")
            files += inside
        else:
            files.append(path)
    return expand_paths(files)


def _needs_time_axis(header: Header) -> bool:
    """Whether a file on its own is one dated map."""
    if header.times is None or header.times.dim in header.fields or header.times.values.size > 1:
        return False
    return any(len(header.fields[name].dims) > 1 for name in varying(header))


def _choose(usual: Header, wanted: Sequence[str] | None) -> tuple[list[str], list[str]]:
    """Of the variables that vary in time, those to keep and those to drop."""
    names = varying(usual)
    if wanted is None:
        return names, []
    if unknown := [name for name in wanted if name not in usual.fields]:
        raise ValueError(
            f'{usual.path} has no variable "{unknown[0]}". It has {", ".join(usual.fields)}.'
        )
    keep = {*wanted, usual.times and usual.times.attrs.get("bounds")}
    for name in wanted:
        keep.update(str(usual.fields[name].attrs.get("coordinates", "")).split())
    return [name for name in names if name in keep], [name for name in names if name not in keep]


def _in_order(headers: list[Header], faults: dict[Path, str]) -> list[tuple[Header, xr.Variable]]:
    """Files and their times, earliest first. One that repeats another's time joins the faults."""
    dated = []
    owners: dict[object, Path] = {}
    stored = [(header.times.values, header.times.attrs) for header in headers if header.times]
    decoded = decode_times(stored)
    for header, times in zip(headers, decoded, strict=True):
        assert header.times is not None
        steps = times.to_numpy()
        if times.isnull().any():
            faults[header.path] = "has a missing value among its times"
        elif times.attrs.get("units") != decoded[0].attrs.get("units"):
            faults[header.path] = f"has times in {header.times.attrs.get('units')}, unlike others"
        elif (again := next((step for step in steps if step in owners), None)) is not None:
            when = str(again).partition(".000")[0].removesuffix("T00:00:00")
            faults[header.path] = f"repeats the time {when} of {owners[again]}"
        else:
            owners |= dict.fromkeys(steps, header.path)
            dated.append((header, times))
    return sorted(dated, key=lambda pair: pair[1].to_numpy().min())


def _report(faults: dict[Path, str], n_files: int, skip_bad: bool) -> None:
    if not faults:
        return
    lines = [f"{path} {fault}" for path, fault in sorted(faults.items())]
    if skip_bad and len(faults) < n_files:
        warnings.warn(f"Skipped {len(lines)} of {n_files} files: {'; '.join(lines)}.", stacklevel=4)
        return
    more = f"; and {len(lines) - 10} more files" if len(lines) > 10 else ""
    advice = " Pass skip_bad=True to leave such files out." if len(faults) < n_files else ""
    raise ValueError(f"{'; '.join(lines[:10])}{more}.{advice}")


def _warn_of_extras(headers: list[Header], usual: Header) -> None:
    extras = {n: h.path for h in headers for n in varying(h) if n not in usual.fields}
    if extras:
        name, path = next(iter(extras.items()))
        warnings.warn(
            f'Left out {", ".join(extras)}, which only some files have ("{name}" is in {path}). '
            "Open those files on their own to read it.",
            stacklevel=4,
        )
