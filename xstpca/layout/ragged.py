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
# The memory asked for, in sizes of the result: by judgement, room for it and for working copies.
_MEMORY_FACTOR = 3.0


@dataclass(frozen=True)
class _RaggedSamples:
    """The samples lie along ``dims``.

    ``stations`` gives the station of each, in row-major order; it is negative for unused room.
    """

    station_dim: str
    dims: tuple[str, ...]
    stations: np.ndarray
    time_name: str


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
            _MEMORY_FACTOR * np.prod(self.shape, dtype=float) * self.dtype.itemsize,
            f"Putting {self.shape[0]:,} stations on their {self.shape[1]:,} different times",
            'Round the times first, as in ds.assign_coords(time=ds.time.dt.round("D")).',
        )
        samples = self.source.to_numpy().reshape(-1, *self.source.shape[self.n_sample_dims :])
        values = np.full(self.shape, np.nan, self.dtype)
        sample, station, step = self.cells
        values[station, step] = samples[sample]
        return values[key]


def on_common_times(ds: xr.Dataset) -> xr.Dataset:
    """Ragged or padded series as (station, time), over every time that occurs; others as they are.

    Two samples of one station at one time get a step each, so none is lost.
    """
    samples = _find_samples(ds)
    if samples is None:
        return ds
    time_name = samples.time_name
    time_variable = ds.variables[time_name]
    times = time_variable.transpose(*samples.dims).to_numpy().ravel()
    kept = np.flatnonzero((samples.stations >= 0) & ~pd.isna(times))
    stations = samples.stations[kept]
    distinct_times, time_index = np.unique(times[kept], return_inverse=True)
    # A step is a time and the number of the repeat at it, packed into one sortable key.
    repeat = pd.Series(time_index).groupby([stations, time_index]).cumcount().to_numpy()
    n_repeats = repeat.max(initial=0) + 1
    step_keys, steps = np.unique(time_index * n_repeats + repeat, return_inverse=True)
    cells = np.stack([kept, stations, steps])
    index_names = [
        name for name, array in ds.data_vars.items() if set(_INDEXING) & set(array.attrs)
    ]
    aligned = ds.drop_vars(index_names).drop_dims(samples.dims[-1])
    step_times = distinct_times[step_keys // n_repeats]
    aligned.coords[time_name] = (time_name, step_times, time_variable.attrs)
    positions = [name for name in ds.coords if any(is_a(ds, kind, name) for kind in POSITION_KINDS)]
    for name in [*ds.data_vars, *positions]:
        variable = ds.variables[name]
        is_measured = variable.dtype.kind in "iuf" and name not in (*index_names, time_name)
        if is_measured and set(samples.dims) <= set(variable.dims):
            sizes = ds.sizes[samples.station_dim], len(step_keys)
            aligned[name] = _spread(variable, samples, cells, sizes)
    return aligned


def _spread(
    variable: xr.Variable, samples: _RaggedSamples, cells: np.ndarray, sizes: tuple[int, int]
) -> xr.Variable:
    source = variable.transpose(*samples.dims, ...)
    n_sample_dims = len(samples.dims)
    dtype = np.promote_types(source.dtype, np.float32)
    shape = (*sizes, *source.shape[n_sample_dims:])
    array = _OnCommonTimes(source, n_sample_dims, cells, shape, dtype)
    dims = (samples.station_dim, samples.time_name, *source.dims[n_sample_dims:])
    packing = ("dtype", *PACKING, "grid_mapping")
    encoding = {key: variable.encoding[key] for key in packing if key in variable.encoding}
    spread = xr.Variable(dims, indexing.LazilyIndexedArray(array), variable.attrs, encoding)
    return spread if variable.chunks is None else spread.chunk()


def _find_samples(ds: xr.Dataset) -> _RaggedSamples | None:
    for name, variable in ds.variables.items():
        if variable.ndim != 1:
            continue
        variable_dim = str(variable.dims[0])
        # CF's contiguous form: the variable counts the samples of each station.
        dim = variable.attrs.get("sample_dimension", "")
        if dim in ds.dims:
            counts = np.nan_to_num(variable.to_numpy()).astype(np.int64).clip(0)
            n_spare = ds.sizes[dim] - counts.sum()
            if n_spare < 0 or (n_spare and _is_dated(ds, dim, n_spare)):
                raise ValueError(
                    f'"{name}" counts {counts.sum():,} samples, but "{dim}" has {ds.sizes[dim]:,}. '
                    "Ragged series can't be cut with isel or sel; use the whole file."
                )
            stations = np.repeat(np.append(np.arange(len(counts)), -1), np.append(counts, n_spare))
            return _RaggedSamples(variable_dim, (dim,), stations, _time_name(ds, dim))
        # CF's indexed form: the variable gives the station of each sample.
        dim = variable.attrs.get("instance_dimension", "")
        if dim in ds.dims:
            stations = np.nan_to_num(variable.to_numpy(), nan=-1).astype(np.int64)
            if stations.max(initial=0) >= ds.sizes[dim]:
                raise ValueError(
                    f'"{name}" points to station {stations.max()}, but "{dim}" has only '
                    f"{ds.sizes[dim]}, counted from 0."
                )
            return _RaggedSamples(dim, (variable_dim,), stations, _time_name(ds, variable_dim))
    return _find_padded(ds)


def _is_dated(ds: xr.Dataset, dim: str, n_spare: int) -> bool:
    """Whether the last samples are real, and not room that the writer left unused."""
    return bool(ds[_time_name(ds, dim)][-n_spare:].notnull().any())


def _find_padded(ds: xr.Dataset) -> _RaggedSamples | None:
    """CF's incomplete form: time(station, obs), with short series padded."""
    if str(ds.attrs.get("featureType", "")).lower() != "timeseries":
        return None
    time_names = [str(name) for name in ds.variables if _is_time(ds[name])]
    if not time_names or any(ds[name].ndim != 2 for name in time_names):
        return None
    # Stations have variables along them alone, such as positions; the padded dimension has none.
    described = {
        variable.dims[0]
        for name, variable in ds.variables.items()
        if variable.ndim == 1 and name not in variable.dims
    }
    station_dim, dim = sorted(
        map(str, ds[time_names[0]].dims), key=lambda dim: dim not in described
    )
    stations = np.repeat(np.arange(ds.sizes[station_dim]), ds.sizes[dim])
    return _RaggedSamples(station_dim, (station_dim, dim), stations, time_names[0])


def _is_time(array: xr.DataArray) -> bool:
    return array.attrs.get("standard_name") == "time" or str(array.name).lower() == "time"


def _time_name(ds: xr.Dataset, dim: str) -> str:
    along = [ds[name] for name, variable in ds.variables.items() if variable.dims == (dim,)]
    times = [array for array in along if _is_time(array)]
    if not times:
        times = [array for array in along if holds_dates(array)]
    if not times:
        raise ValueError(
            f'The ragged samples along "{dim}" have no times. Only time series are read; '
            "put profiles or trajectories on fixed places first."
        )
    return str(times[0].name)
