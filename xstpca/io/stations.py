"""Station tables, in CSV, Excel or Parquet, as CF Datasets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xstpca._runtime import warn
from xstpca.io.paths import PathLike, expand_paths
from xstpca.io.tables.columns import stacked
from xstpca.io.tables.dataset import build_dataset
from xstpca.io.tables.exports import RecognisedTable
from xstpca.io.tables.flags import report_flags
from xstpca.io.tables.names import listing
from xstpca.io.tables.numbers import is_numeric
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.plan import ColumnPlan, plan_columns
from xstpca.io.tables.records import read_records
from xstpca.io.tables.sheets import open_measurements, read_positions, sites_from
from xstpca.io.tables.sites import Sites, descriptions, join_sites, read_sites
from xstpca.io.tables.sources import Source, sources_in
from xstpca.io.tables.uses import column_uses

_DURATION_KEYS = ("averagingtime", "averagingperiod", "aggtype", "sampleduration")


@dataclass(frozen=True)
class _TableReading:
    plan: ColumnPlan
    records: pd.DataFrame
    sites: Sites

    def numbered(self, number: int) -> pd.DataFrame:
        """The records, with that number for their ``table``."""
        records = self.records.copy(deep=False)
        records["table"] = np.full(len(records), number, np.min_scalar_type(number))
        return records


def read_stations(
    path: PathLike | Iterable[PathLike],
    *,
    positions: PathLike | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    below_detection: str | None = None,
    duplicates: str | None = None,
    flags: Literal["auto"] | Mapping[str, Any] | None = "auto",
    station: str | None = None,
) -> xr.Dataset:
    """Read long or wide tables of station measurements.

    The files of US EPA, AirNow, IMPROVE, the EEA, UK-AIR, OpenAQ and GHCN daily need no options.

    Parameters
    ----------
    path : path, pattern, or list of them
        Delimited text (also as .gz or .zip), .xlsx or Parquet. Several files are joined.
    positions : path, optional
        A table of station codes and positions. Its other columns become coordinates.
    columns : dict, optional
        Headings by role, where they are not the usual ones. Roles: "station", "time", "lat",
        "lon", "x", "y", "species", "value", "units", "instrument", "elevation", "name".
        "station", "time", "species", "value" and "instrument" also take a list.
    sheet : str, optional
        The workbook's sheet of measurements, where several could be meant.
    encoding : str, optional
        The code page of text that is neither Unicode nor Western European.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers leave it open.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February, where the dates leave it open.
    date_format : str, optional
        A `strptime` format, for dates in an unusual spelling.
    missing : list of numbers and texts, optional
        What marks a gap, besides empty cells, NA and the like. By default -999, -9999 and their
        kin do, with a warning.
    below_detection : {"half", "limit", "zero", "missing"}, optional
        What "<0.5" becomes. By default half the limit, with a warning.
    duplicates : {"mean", "first", "error"}, optional
        What to do with several values for one station, time and species. "first" prefers the
        lowest-numbered instrument. By default the mean, with a warning. Rows that another column
        tells apart are never merged.
    flags : "auto", dict or None
        By default, values that a recognised flag marks as invalid become gaps. A dict gives the
        values to keep of the columns that it names, as in ``{"qc": [0, 1]}``; "" is an empty cell.
        None keeps everything.
    station : str, optional
        The site of files that hold only one. By default their preamble or their name gives it.

    Returns
    -------
    xarray.Dataset
        One variable per species over (station, time), or (station,) for a table without times.
        Any positions are coordinates. The ``history`` attribute lists every rule that was applied.

    Examples
    --------
    >>> import xstpca
    >>> network = xstpca.datasets.air_quality_network(n_stations=5, n_years=1)
    >>> network["pm10"].to_dataframe().to_csv("pm10.csv")
    >>> xstpca.read_stations("pm10.csv")["pm10"].dims
    ('station', 'time')
    """
    options = TableOptions.of(
        columns=columns,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        date_format=date_format,
        missing=missing,
        below_detection=below_detection,
        duplicates=duplicates,
        flags=flags,
        station=station,
    )
    return read_logged(path, positions, options, ChangeLog())


def read_logged(
    path: PathLike | Iterable[PathLike],
    positions: PathLike | None,
    options: TableOptions,
    log: ChangeLog,
) -> xr.Dataset:
    """`read_stations`, for a caller who wants the `log` too, even if the reading fails."""
    paths = expand_paths(path)
    listed_sites = None if positions is None else read_positions(positions, options)
    files = [source for path in paths for source in sources_in(path)]
    readings = [
        _read_table(recognised, file, listed_sites, options, log)
        for file in files
        for recognised in open_measurements(file, options)
    ]
    plans = [reading.plan for reading in readings]
    _check_together(readings, options, log)
    report_flags(options.flags or (), log)
    sites = listed_sites or join_sites([reading.sites for reading in readings])
    records = stacked([reading.numbered(k) for k, reading in enumerate(readings)])
    del readings  # which would hold a second copy of the records
    ds = build_dataset(records, sites, plans, options, log)
    if producers := sorted({plan.recognised.producer.name for plan in plans} - {""}):
        ds.attrs["source"] = ", ".join(producers)
    origin = f"Read by xstpca from {listing([file.name for file in paths], most=3)}."
    ds.attrs["history"] = "\n".join([origin, *log.history])
    for message in log.warnings:
        warn(message)
    return ds


def _read_table(
    recognised: RecognisedTable,
    file: Source,
    sites: Sites | None,
    options: TableOptions,
    log: ChangeLog,
) -> _TableReading:
    if sites is None and recognised.sites is not None:
        sites = sites_from(recognised.sites, recognised.producer, options)
    plan = plan_columns(recognised, file, sites, options, log)
    described = None
    if sites is None:
        sites, described = _sites_in_table(plan, options)
    log.column_uses.append((plan.table.source, column_uses(plan, described)))
    return _TableReading(plan, read_records(plan, options, log), sites)


def _sites_in_table(plan: ColumnPlan, options: TableOptions) -> tuple[Sites, list[str]]:
    """The sites that a table of measurements holds, and the spare columns that describe them."""
    table = plan.table
    producer = plan.recognised.producer
    others = plan.spare if producer.describes_sites else []
    if plan.across == "species" and "value" not in options.columns:
        others = [heading for heading in others if not is_numeric(table, heading, options)]
    described = descriptions(table, plan.codes, others)
    sites = read_sites(table, plan.roles, plan.codes, described, options)
    return sites.with_elevation_in(producer.elevation_units), described


def _check_together(readings: list[_TableReading], options: TableOptions, log: ChangeLog) -> None:
    """What shows only once all tables are read."""
    plans = [reading.plan for reading in readings]
    if len({"time" in reading.records for reading in readings}) > 1:
        raise ValueError("Some of the tables have times and some have none. Read them apart.")
    for name in options.flags or ():
        if not any(plan.table.named(name) for plan in plans):
            table = plans[0].table
            raise ValueError(
                f'{table.source} has no column "{name}" for flags=. It has '
                f"{listing(table.headings, most=30)}."
            )
    _check_durations(plans, log)
    if len(log.clocks) > 1:
        log.add(
            f"Times are in UTC in {log.clocks[True]}, but {log.clocks[False]} names no zone.",
            "If its clock is another, the two are out of step: add the offset to its times.",
        )
    elif True in log.clocks:
        log.add("Times are in UTC.")
    for note in filter(None, (plan.recognised.producer.note for plan in plans)):
        log.add(note)


def _check_durations(plans: list[ColumnPlan], log: ChangeLog) -> None:
    """Daily means among hourly ones would pass for the values of single hours."""
    durations: set[str] = set()
    for plan in plans:
        heading = plan.table.find(*_DURATION_KEYS)
        if heading in plan.spare and not plan.recognised.producer.avoided:
            durations.update(filter(None, plan.table.distinct(heading)[0]))
            example = heading
    if len(durations) > 1:
        log.add(
            f'"{example}" says that the values are means over {listing(sorted(durations))}.',
            f'Choose one, as in flags={{"{example}": ["{max(durations)}"]}}.',
        )
