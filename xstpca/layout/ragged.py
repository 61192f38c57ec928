"""CF station files in which each station has its own times, laid out on common ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from xstpca._machine import require_memory
from xstpca.layout.calendars import holds_dates
from xstpca.layout.clues import POSITION_KINDS, is_a
from xstpca.layout.packing import PACKING

_INDEXING = ("sample_dimension", "instance_dimension")


@dataclass(frozen=True)
class _Samples:
    """The samples lie along ``dims``; ``owners`` gives the station of each, in row-major order."""

    station: str
    dims: tuple[str, ...]
    owners: np.ndarray
    clock: str


@dataclass(frozen=True, repr=False)
class _OnCommonTimes(xr.backends.BackendArray):
    """A variable on (station, time, ...), built only if it is used.

    ``cells`` holds three rows: a sample's number, its station and its step.
    """

    source: xr.Variable
    n_sample_dims: int
    cells: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        require_memory(
            3.0 * np.prod(self.shape, dtype=float) * self.dtype.itemsize,
            f"Putting {self.shape[0]:,} stations on their {self.shape[1]:,} different times",
            'Round the times first, as in ds.assign_coords(time=ds.time.dt.round("D")).',
        )
        samples = self.source.to_numpy().reshape(-1, *self.source.shape[self.n_sample_dims :])
        values = np.full(self.shape, np.nan, self.dtype)
        values[self.cells[1], self.cells[2]] = samples[self.cells[0]]
        return values[key]


def on_common_times(ds: xr.Dataset) -> xr.Dataset:
    """Ragged or padded series as (station, time), over every time that occurs; others as they are.

    Two samples of one station at one time get a step each, so none is lost.
    """
    samples = _find_samples(ds)
    if samples is None:
        return ds
    clock = ds.variables[samples.clock]
    times = clock.transpose(*samples.dims).to_numpy().ravel()
    kept = np.flatnonzero((samples.owners >= 0) & ~pd.isna(times))
    owners = samples.owners[kept]
    distinct, which = np.unique(times[kept], return_inverse=True)
    repeat = pd.Series(which).groupby([owners, which]).cumcount().to_numpy()
    most = repeat.max(initial=0) + 1
    steps, step = np.unique(which * most + repeat, return_inverse=True)
    cells = np.stack([kept, owners, step])
    helpers = [name for name, v in ds.data_vars.items() if set(_INDEXING) & set(v.attrs)]
    result = ds.drop_vars(helpers).drop_dims(samples.dims[-1])
    result.coords[samples.clock] = (samples.clock, distinct[steps // most], clock.attrs)
    positions = [n for n in ds.coords if any(is_a(ds, kind, n) for kind in POSITION_KINDS)]
    for name in [*ds.data_vars, *positions]:
        variable = ds.variables[name]
        is_measured = variable.dtype.kind in "iuf" and name not in (*helpers, samples.clock)
        if is_measured and set(samples.dims) <= set(variable.dims):
            sizes = ds.sizes[samples.station], len(steps)
            result[name] = _spread(variable, samples, cells, sizes)
    return result


def _spread(
    variable: xr.Variable, samples: _Samples, cells: np.ndarray, sizes: tuple[int, int]
) -> xr.Variable:
    source, n = variable.transpose(*samples.dims, ...), len(samples.dims)
    dtype = np.promote_types(source.dtype, np.float32)
    array = _OnCommonTimes(source, n, cells, (*sizes, *source.shape[n:]), dtype)
    dims = (samples.station, samples.clock, *source.dims[n:])
    packing = ("dtype", *PACKING, "grid_mapping")
    encoding = {key: variable.encoding[key] for key in packing if key in variable.encoding}
    spread = xr.Variable(dims, indexing.LazilyIndexedArray(array), variable.attrs, encoding)
    return spread if variable.chunks is None else spread.chunk()


def _find_samples(ds: xr.Dataset) -> _Samples | None:
    for name, variable in ds.variables.items():
        if variable.ndim != 1:
            continue
        own = str(variable.dims[0])
        if (dim := variable.attrs.get("sample_dimension", "")) in ds.dims:
            counts = np.nan_to_num(variable.to_numpy()).astype(np.int64).clip(0)
            if (spare := ds.sizes[dim] - counts.sum()) < 0 or (spare and _is_dated(ds, dim, spare)):
                raise ValueError(
                    f'"{name}" counts {counts.sum():,} samples, but "{dim}" has {ds.sizes[dim]:,}. '
                    "Ragged series can't be cut with isel or sel; use the whole file."
                )
            owners = np.repeat(np.append(np.arange(len(counts)), -1), np.append(counts, spare))
            return _Samples(own, (dim,), owners, _clock(ds, dim))
        if (dim := variable.attrs.get("instance_dimension", "")) in ds.dims:
            owners = np.nan_to_num(variable.to_numpy(), nan=-1).astype(np.int64)
            if owners.max(initial=0) >= ds.sizes[dim]:
                raise ValueError(
                    f'"{name}" points to station {owners.max()}, but "{dim}" has only '
                    f"{ds.sizes[dim]}, counted from 0."
                )
            return _Samples(dim, (own,), owners, _clock(ds, own))
    return _find_padded(ds)


def _is_dated(ds: xr.Dataset, dim: str, spare: int) -> bool:
    """Whether the last samples are real, and not room that the writer left unused."""
    return bool(ds[_clock(ds, dim)][-spare:].notnull().any())


def _find_padded(ds: xr.Dataset) -> _Samples | None:
    """CF's incomplete form: time(station, obs), with short series padded."""
    if str(ds.attrs.get("featureType", "")).lower() != "timeseries":
        return None
    clocks = [str(name) for name in ds.variables if _is_time(ds[name])]
    if not clocks or any(ds[name].ndim != 2 for name in clocks):
        return None
    described = {
        v.dims[0] for name, v in ds.variables.items() if v.ndim == 1 and name not in v.dims
    }
    station, dim = sorted(map(str, ds[clocks[0]].dims), key=lambda dim: dim not in described)
    owners = np.repeat(np.arange(ds.sizes[station]), ds.sizes[dim])
    return _Samples(station, (station, dim), owners, clocks[0])


def _is_time(array: xr.DataArray) -> bool:
    return array.attrs.get("standard_name") == "time" or str(array.name).lower() == "time"


def _clock(ds: xr.Dataset, dim: str) -> str:
    along = [ds[name] for name, variable in ds.variables.items() if variable.dims == (dim,)]
    found = [a for a in along if _is_time(a)] or [a for a in along if holds_dates(a)]
    if not found:
        raise ValueError(
            f'The ragged samples along "{dim}" have no times. Only time series are read; '
            "put profiles or trajectories on fixed places first."
        )
    return str(found[0].name)
