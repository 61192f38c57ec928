"""A table of addresses, as a file or a DataFrame, as the points that a model predicts at."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstpca._runtime import warn
from xstpca.io.paths import PathLike
from xstpca.io.tables.address_times import read_address_times
from xstpca.io.tables.addresses import (
    PERIOD_ENDS,
    AddressOptions,
    AddressTable,
    addresses_in_file,
    addresses_in_frame,
    date_columns,
    position_columns,
)
from xstpca.io.tables.columns import recode
from xstpca.io.tables.dataset import variable_name
from xstpca.io.tables.names import listing
from xstpca.io.tables.numbers import decimal_marks, read_degrees, read_numbers
from xstpca.io.tables.roles import ColumnRoles, headings_in
from xstpca.io.tables.units import parse_unit
from xstpca.layout.clues import Evidence, evidence
from xstpca.layout.detect import Roles
from xstpca.layout.labels import Data
from xstpca.layout.new_data import Layout

At = Data | pd.DataFrame | PathLike
POINT = "point"
# The dimensions that results may gain, and which a column must therefore not be named after.
_RESULT_DIMS = (POINT, "mode", "quantile", "draw", "region", "cycle", "season", *PERIOD_ENDS)
# Advice that names an option of `read_stations`, which calls with ``at`` do not take.
_OPTION_ADVICE = re.compile(
    r"(?<=\. )[A-Z][^.]*\b(columns|dayfirst|date_format|decimal|encoding|sheet|missing)=.*"
)
_PYTHON_ADVICE = (
    'Correct the table, or pass it as a DataFrame with numbers and dates under "lat", "lon", '
    '"start" and "end".'
)


@dataclass(frozen=True)
class PointTable:
    """The table's own ``columns``, and its rows as ``points`` along the dimension "point"."""

    columns: pd.DataFrame
    points: xr.Dataset


def has_periods(points: xr.Dataset) -> bool:
    return PERIOD_ENDS[0] in points.coords


def as_places(at: Any, fitted: Layout, *, with_periods: bool = False) -> Any:
    """``at`` as xarray, if it is a table. Unless ``with_periods``, its periods are mere text."""
    if not isinstance(at, pd.DataFrame | str | os.PathLike):
        return at
    try:
        table = read_points(at, fitted, AddressOptions({}))
    except ValueError as error:
        raise ValueError(_OPTION_ADVICE.sub(_PYTHON_ADVICE, str(error))) from None
    if with_periods or not has_periods(table.points):
        return table.points
    return table.points.assign_coords(
        {name: table.points[name].astype(str) for name in PERIOD_ENDS}
    )


def read_points(at: pd.DataFrame | PathLike, fitted: Layout, options: AddressOptions) -> PointTable:
    """Every row in its order. One without a position gets NaN, and is warned of."""
    position_names = _position_names(fitted.labels.roles)
    if isinstance(at, pd.DataFrame):
        addresses = addresses_in_frame(at)
    else:
        addresses = addresses_in_file(at, options)
    table = addresses.table
    roles = position_columns(table, position_names, options)
    coords = _positions(addresses, roles, position_names, options)
    used = headings_in(roles)
    if (z := fitted.labels.roles.z) is not None and table.named(z):
        coords[z] = _covariate(addresses, z, np.zeros(0), options)
        used.add(str(table.named(z)))
    for name, fitted_values in fitted.axes.covariates.items():
        is_interpolated = name in fitted.side_data.arrays and not table.named(name)
        if name not in coords and not is_interpolated:
            coords[name] = _covariate(addresses, name, fitted_values, options)
            used.add(str(table.named(name)))
    # One that varies in time is the row's own value; without a column, the model's serves.
    for name in filter(table.named, fitted.side_data.varying):
        coords[name] = _covariate(addresses, name, np.zeros(0), options)
        used.add(str(table.named(name)))
    time = fitted.axes.time
    if time is not None and time.sample is None:
        date_roles = date_columns(table.without(used), options)
        used |= headings_in(date_roles)
        time_name = str(fitted.labels.roles.time_coordinate or fitted.labels.roles.time)
        for role, times in read_address_times(addresses, date_roles, time, options).items():
            coords[time_name if role == "time" else role] = xr.Variable(POINT, times)
    coords |= _other_columns(addresses, used, [*coords, *_reserved_names(fitted)])
    index = addresses.columns.index
    is_default = index.equals(pd.RangeIndex(len(index)))
    if index.nlevels == 1 and index.dtype.kind in "iuO" and not is_default:
        coords[POINT] = xr.Variable(POINT, index.to_numpy())
    return PointTable(addresses.columns, xr.Dataset(coords=coords))


def _position_names(fitted: Roles) -> dict[str, str]:
    """The fitted data's names for the positions, by their roles in a table."""
    if fitted.x is None:
        raise ValueError(
            "The fitted data had no positions, so there is nowhere to predict at. "
            'Give them positions, as with positions="sites.csv" for a table, and fit again.'
        )
    roles = ("lon", "lat") if fitted.geographic else ("x", "y")
    return {role: name for role, name in zip(roles, (fitted.x, fitted.y), strict=True) if name}


def _positions(
    addresses: AddressTable, roles: ColumnRoles, names: dict[str, str], options: AddressOptions
) -> dict[str, xr.Variable]:
    table = addresses.table
    headings = {role: roles[role][0] for role in names}
    # Geocoders write words, such as "No match", where they fail.
    rows = {
        heading: recode(table.rows[heading], lambda text: text if re.search(r"\d", text) else "")
        for heading in headings.values()
        if not all(table.is_plain_number(heading))
    }
    table = replace(table, rows=table.rows.assign(**rows))
    marks = decimal_marks(table, headings.values())
    coords = {}
    for role, heading in headings.items():
        if role in ("lat", "lon"):
            values = read_degrees(table, heading, role)
            units = "degrees_north" if role == "lat" else "degrees_east"
        else:
            values = read_numbers(table, heading, options, marks).values
            units = parse_unit(table.units[heading]).name
        coords[names[role]] = xr.Variable(POINT, values, {"units": units} if units else {})
    is_unplaced = np.isnan(np.sum([variable.values for variable in coords.values()], axis=0))
    if is_unplaced.all():
        raise ValueError(
            f"No row of {table.source} has a position in {listing([*headings.values()])}."
        )
    if is_unplaced.any():
        warn(f"No position, and so no estimate, for {addresses.rows_in_words(is_unplaced)}.")
    return coords


def _covariate(
    addresses: AddressTable, name: str, fitted_values: np.ndarray, options: AddressOptions
) -> xr.Variable:
    table = addresses.table
    heading = table.named(name)
    if heading is None:
        raise ValueError(
            f'{table.source} lacks the covariate "{name}" that the model was fitted with. It has '
            f"{listing(table.headings)}. Add a column of that name."
        )
    if fitted_values.dtype.kind != "f":
        return xr.Variable(POINT, table.labels(heading).to_numpy(dtype=str))
    if addresses.column(heading).dtype.kind in "biuf":
        return xr.Variable(POINT, addresses.column(heading).to_numpy(float, na_value=np.nan))
    marks = decimal_marks(table, table.headings)
    return xr.Variable(POINT, read_numbers(table, heading, options, marks).values)


def _reserved_names(fitted: Layout) -> list[str]:
    labels = fitted.labels
    kept_coords = [
        name
        for name, coordinate in labels.coords.coords.items()
        if not set(coordinate.dims) & set(labels.roles.space)
    ]
    kept_dims = set(labels.sizes) - set(labels.roles.space)
    return [*_RESULT_DIMS, *fitted.reading.names, *map(str, [*kept_dims, *kept_coords])]


def _other_columns(
    addresses: AddressTable, used: Collection[str], taken: list[str]
) -> dict[str, xr.Variable]:
    """As coordinates. Dates become text, and names change, where they would pass for the time."""
    coords: dict[str, xr.Variable] = {}
    for heading in addresses.table.headings:
        if heading in used:
            continue
        is_named_as_time = evidence("time", heading, {}) >= Evidence.NAME
        name = variable_name(heading + "_" * is_named_as_time, [*taken, *coords])
        column = addresses.column(heading)
        if column.dtype.kind in "biuf":
            coords[name] = xr.Variable(POINT, column.to_numpy())
        else:
            texts = column.astype(object).where(column.notna(), "").map(str)
            coords[name] = xr.Variable(POINT, texts.to_numpy(dtype=object))
    return coords
