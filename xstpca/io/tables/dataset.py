"""Records and sites as a CF timeSeries Dataset."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xstpca._machine import require_memory
from xstpca.io.tables.columns import distinct, looked_up, narrowed
from xstpca.io.tables.names import listing
from xstpca.io.tables.numbers import NumericColumn
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.plan import ColumnPlan
from xstpca.io.tables.repeats import check_repeats
from xstpca.io.tables.sites import Sites, match_sites, natural_order, one_row_each
from xstpca.io.tables.values import comparable_values, one_value_each

_ATTRS = {
    "station": {"long_name": "station code", "cf_role": "timeseries_id"},
    "time": {"standard_name": "time", "axis": "T"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
    "elevation": {"standard_name": "surface_altitude"},
    "station_name": {"long_name": "station name"},
}


def build_dataset(
    records: pd.DataFrame,
    sites: Sites,
    plans: Sequence[ColumnPlan],
    options: TableOptions,
    log: ChangeLog,
) -> xr.Dataset:
    """One variable for each species, over sorted stations and times.

    The records' ``table`` is their place in `plans`.
    """
    codes, code_numbers = distinct(records["station"])
    part_patterns = sorted(
        {part for plan in plans for part in plan.recognised.producer.code_within}
    )
    matches = match_sites(codes, sites, part_patterns, log)
    stations = sorted(set(matches.values()), key=natural_order)
    axes = {"station": pd.Index(stations, dtype=object)}
    if "time" in records:
        axes["time"] = records["time"].cat.categories.sort_values()
    species = records["species"].cat.categories[pd.unique(records["species"].array.codes)].tolist()
    _check_size(axes, len(species))
    _check_spellings(species, log)
    ds = xr.Dataset(coords={dim: (dim, axis.to_numpy(), _ATTRS[dim]) for dim, axis in axes.items()})
    for label, column in one_row_each(sites.frame, stations).items():
        name = "station_name" if label == "name" else variable_name(label, [*ds.coords, *species])
        attrs = dict(_ATTRS.get(name, {}))
        if units := sites.units.get(label):
            attrs["units"] = units
        values = column.to_numpy() if column.dtype.kind == "f" else column.fillna("").to_numpy(str)
        ds.coords[name] = ("station", values, attrs)
    shape = [len(axis) for axis in axes.values()]
    # Each record's place in a flat array of that shape.
    station_starts = axes["station"].get_indexer([matches[code] for code in codes]) * math.prod(
        shape[1:]
    )
    cells = looked_up(narrowed(station_starts, math.prod(shape)), code_numbers)
    if "time" in records:
        times = records["time"].array
        cells += looked_up(
            axes["time"].get_indexer(times.categories).astype(cells.dtype), times.codes
        )
    for label in species:
        values = np.full(shape, np.nan)
        attrs = _fill_species(values.reshape(-1), label, records, cells, plans, options, log)
        name = variable_name(label, ds.variables)
        ds[name] = (tuple(axes), values, {"long_name": label} | attrs)
    ds.attrs = {"Conventions": "CF-1.9", "featureType": "timeSeries" if "time" in axes else "point"}
    if "time" not in axes:
        del ds["station"].attrs["cf_role"]
    return ds


def _fill_species(
    values: np.ndarray,
    species: str,
    records: pd.DataFrame,
    cells: np.ndarray,
    plans: Sequence[ColumnPlan],
    options: TableOptions,
    log: ChangeLog,
) -> dict[str, str]:
    """Put the species' records in their `cells` of `values`, and return its attributes."""
    is_own = np.asarray(records["species"].array == species)
    column = NumericColumn(
        records["value"].to_numpy()[is_own],
        records["below"].to_numpy()[is_own],
        records["units"].array[is_own],
    )
    own_values, attrs = comparable_values(column, species, options, log)
    own_cells = cells[is_own]
    is_valid = ~np.isnan(own_values)
    values[own_cells] = own_values
    if np.count_nonzero(~np.isnan(values)) == np.count_nonzero(is_valid):
        return attrs
    # Some cell was written twice, perhaps last with a gap.
    values[own_cells[is_valid]] = own_values[is_valid]
    is_repeated = (
        is_valid & (np.bincount(own_cells[is_valid], minlength=len(values)) > 1)[own_cells]
    )
    if is_repeated.any():
        repeated = records.iloc[np.flatnonzero(is_own)[is_repeated]]
        repeated = repeated.assign(cell=own_cells[is_repeated], value=own_values[is_repeated])
        check_repeats(repeated, species, plans, options)
        merged = one_value_each(repeated, species, options, log)
        values[merged["cell"].to_numpy()] = merged["value"].to_numpy()
    return attrs


def variable_name(label: str, taken: Collection[object]) -> str:
    """The label, changed only as far as NetCDF and Zarr demand."""
    name = re.sub(r"^\W|[/\\]", "_", label)
    while name in taken:
        name += "_"
    return name


def _check_size(axes: dict[str, pd.Index], n_species: int) -> None:
    n_values_per_species = np.prod([float(len(axis)) for axis in axes.values()])
    size = np.dtype(float).itemsize * n_species * n_values_per_species
    shape = " × ".join(f"{len(axis):,} {dim}s" for dim, axis in axes.items())
    remedy = "Read fewer files or species at once, or round the times so that stations share them."
    require_memory(size, f"A cube of {shape} × {n_species} species", remedy)


def _check_spellings(species: list[str], log: ChangeLog) -> None:
    """Co is not CO, so names that look alike stay apart, but they may be slips."""
    plain = [name.casefold().rstrip(".") for name in species]
    if alike := [name for name, key in zip(species, plain, strict=True) if plain.count(key) > 1]:
        log.add(
            f"Species {listing(alike)} were kept apart.",
            "If they are the same, spell them alike in the table.",
        )
