"""Records and sites as a CF timeSeries Dataset."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xstpca._machine import require_memory
from xstpca.io.tables.columns import distinct
from xstpca.io.tables.names import listing
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.plan import ColumnPlan
from xstpca.io.tables.repeats import check_repeats
from xstpca.io.tables.sites import Sites, match_sites, natural_order, one_row_each
from xstpca.io.tables.values import clean_records, one_value_each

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
    cells = axes["station"].get_indexer([matches[code] for code in codes])[code_numbers]
    if "time" in records:
        times = records["time"].array
        axes["time"] = times.categories.sort_values()
        cells *= len(axes["time"])
        cells += axes["time"].get_indexer(times.categories)[times.codes]
    records = records.assign(cell=cells)
    species = records["species"].unique().tolist()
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
    for label in species:
        group = records if len(species) == 1 else records[records["species"] == label]
        group, attrs = clean_records(group, label, options, log)
        values = np.full(shape, np.nan)
        values.reshape(-1)[group["cell"].to_numpy()] = group["value"].to_numpy()
        if np.count_nonzero(~np.isnan(values)) < len(group):
            repeated = group[np.bincount(group["cell"])[group["cell"]] > 1]
            check_repeats(repeated, label, plans, options)
            merged = one_value_each(repeated, label, options, log)
            values.reshape(-1)[merged["cell"].to_numpy()] = merged["value"].to_numpy()
        name = variable_name(label, ds.variables)
        ds[name] = (tuple(axes), values, {"long_name": label} | attrs)
    ds.attrs = {"Conventions": "CF-1.9", "featureType": "timeSeries" if "time" in axes else "point"}
    if "time" not in axes:
        del ds["station"].attrs["cf_role"]
    return ds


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
