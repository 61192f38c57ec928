"""Station tables, in CSV or Excel, as CF Datasets."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from xstpca.io.paths import PathLike, expand_paths
from xstpca.io.tables.cells import read_sheets
from xstpca.io.tables.dataset import build_dataset
from xstpca.io.tables.exports import RecognisedTable, recognise
from xstpca.io.tables.names import USUAL_KEYS, key, listing
from xstpca.io.tables.numbers import is_numeric
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.records import read_records, value_columns
from xstpca.io.tables.sites import Sites, position_roles, read_sites
from xstpca.io.tables.table import Table, find_roles, find_table

_SITE_ROLES = ("station", "lat", "lon", "x", "y", "elevation", "name")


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
) -> xr.Dataset:
    """Read long or wide tables of station measurements.

    EPA AirData exports, EPA daily summary files and IMPROVE reports need no options.

    Parameters
    ----------
    path : path, pattern, or list of them
        Delimited text (also as .gz or .zip) or .xlsx. Several files are joined.
    positions : path, optional
        A table of station codes and positions. Its other columns become coordinates.
    columns : dict, optional
        Headings by role, where they are not the usual ones. Roles: "station", "time", "lat",
        "lon", "x", "y", "species", "value", "units", "instrument", "elevation", "name".
        "station", "time" and "value" also take a list.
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
        lowest-numbered instrument. By default the mean, with a warning.

    Returns
    -------
    xarray.Dataset
        One variable per species over (station, time), or (station,) for a table without times.
        Positions are coordinates. The ``history`` attribute lists every rule that was applied.
    """
    if not isinstance(columns, Mapping | None):
        raise TypeError('columns maps roles to headings, as in columns={"station": "site"}.')
    headings_by_role = {
        role: [str(name) for name in _as_list(names)] for role, names in (columns or {}).items()
    }
    options = TableOptions(
        columns=headings_by_role,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        date_format=date_format,
        missing=None if missing is None else _as_list(missing),
        below_detection=below_detection,
        duplicates=duplicates,
    )
    log = ChangeLog()
    paths = expand_paths(path)
    listed_sites = None if positions is None else _read_positions(positions, options)
    recognised_tables = [_open_table(file, sheet, options, log) for file in paths]
    per_file = [
        _records_and_sites(recognised, listed_sites, options, log)
        for recognised in recognised_tables
    ]
    if len({"time" in records for records, _ in per_file}) > 1:
        raise ValueError("Some of the tables have times and some have none. Read them apart.")
    records = pd.concat([records for records, _ in per_file], ignore_index=True)
    sites = _join_sites([sites for _, sites in per_file])
    ds = build_dataset(records, sites, options, log)
    if producers := sorted({recognised.producer for recognised in recognised_tables} - {""}):
        ds.attrs["source"] = ", ".join(producers)
    origin = f"Read by xstpca from {listing([file.name for file in paths], most=3)}."
    ds.attrs["history"] = "\n".join([origin, *log.history])
    for message in log.warnings:
        warnings.warn(message, stacklevel=2)
    return ds


def _as_list(value: object) -> list:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _heading_keys(options: TableOptions) -> frozenset[str]:
    """The headings to look for, as `key` spells them: the usual ones and the caller's."""
    return USUAL_KEYS | {key(name) for names in options.columns.values() for name in names}


def _read_tables(path: Path, options: TableOptions) -> dict[str, Table]:
    """The file's tables, by sheet name."""
    sheets = read_sheets(path, options.encoding, _heading_keys(options))
    return _find_tables(sheets, path, options)


def _find_tables(
    sheets: dict[str, pd.DataFrame], path: Path, options: TableOptions
) -> dict[str, Table]:
    tables = {}
    for name, cells in sheets.items():
        try:
            tables[name] = find_table(cells, _source_name(path, name), _heading_keys(options))
        except ValueError:
            if len(sheets) == 1 or min(cells.shape) > 2:  # else a cover sheet or a note
                raise
    return tables


def _source_name(path: Path, sheet: str) -> str:
    return f'{path}, sheet "{sheet}"' if sheet else str(path)


def _lists_sites(table: Table, options: TableOptions) -> bool:
    roles = find_roles(table, options.columns, strict=False)
    return "station" in roles and bool(position_roles(roles))


def _open_table(
    path: Path, sheet: str | None, options: TableOptions, log: ChangeLog
) -> RecognisedTable:
    """The file's measurements; in a workbook, another sheet may hold their positions."""
    sheets = read_sheets(path, options.encoding, _heading_keys(options))
    if sheet is not None and sheet not in sheets:
        has = "it is not a workbook" if "" in sheets else f"it has {listing(list(sheets))}"
        raise ValueError(f'{path} has no sheet "{sheet}": {has}.')
    tables = _find_tables(sheets, path, options) if len(sheets) > 1 else {}
    roles = {
        name: find_roles(table, options.columns, strict=False) for name, table in tables.items()
    }
    with_positions = [name for name, table in tables.items() if _lists_sites(table, options)]
    if sheet is None:
        with_times = [name for name in tables if "time" in roles[name]]
        without_positions = [
            name for name in tables if "station" in roles[name] and name not in with_positions
        ]
        names = with_times or without_positions or with_positions or list(sheets)
        if len(names) > 1:
            raise ValueError(f'{path} has sheets {listing(names)}. Pass sheet="{names[0]}".')
        sheet = names[0]
    recognised = recognise(sheets[sheet], _source_name(path, sheet), _heading_keys(options), log)
    if len(with_positions) == 1 and sheet not in with_positions:
        return replace(recognised, sites=tables[with_positions[0]])
    return recognised


def _read_positions(positions: PathLike, options: TableOptions) -> Sites:
    per_file = []
    for path in expand_paths(positions):
        tables = list(_read_tables(path, options).values())
        if not tables:
            raise ValueError(f"{path} holds no table of positions.")
        table = next((table for table in tables if _lists_sites(table, options)), tables[0])
        per_file.append(_sites_from(table, options))
    return _join_sites(per_file)


def _sites_from(table: Table, options: TableOptions) -> Sites:
    roles = find_roles(table, options.columns, strict=False)
    roles = {role: headings for role, headings in roles.items() if role in _SITE_ROLES}
    if "station" not in roles or not position_roles(roles):
        raise ValueError(
            f"{table.source} needs a station code and a position, but has "
            f'{listing(table.headings)}. Name them with columns={{"station": ..., "lat": ..., '
            '"lon": ...}.'
        )
    taken = {heading for headings in roles.values() for heading in headings}
    return read_sites(table, roles, [h for h in table.headings if h not in taken], options)


def _records_and_sites(
    recognised: RecognisedTable, sites: Sites | None, options: TableOptions, log: ChangeLog
) -> tuple[pd.DataFrame, Sites]:
    table = recognised.table
    if sites is None and recognised.sites is not None:
        sites = _sites_from(recognised.sites, options)
    given = recognised.columns | dict(options.columns)
    if sites is not None:  # these headings may belong to the other table
        elsewhere = [
            role for role in _SITE_ROLES if role in given and not table.find(key(given[role][0]))
        ]
        given = {role: names for role, names in given.items() if role not in elsewhere}
    options = replace(options, columns=given)
    roles = find_roles(table, given)
    has_x_and_y = {"x", "y"} <= set(roles)
    if not has_x_and_y and (sites is not None or not position_roles(roles)):
        # One without the other is no position, and may be a species.
        roles = {role: headings for role, headings in roles.items() if role not in ("x", "y")}
    value_headings = value_columns(table, roles, options, log)
    codes = [] if sites is None else sites.frame.index
    records = read_records(recognised, roles, value_headings, codes, options, log)
    if sites is None:
        if not position_roles(roles):
            raise ValueError(
                f"{table.source} has no positions among {listing(table.headings)}. Name them with "
                'columns={"lat": ..., "lon": ...}, or pass their table as positions="sites.csv".'
            )
        taken = {heading for headings in roles.values() for heading in headings}
        taken.update(value_headings)
        others = [h for h in table.headings if h not in taken]
        if "value" not in given and "species" not in roles:
            others = [h for h in others if not is_numeric(table, h, options)]
        sites = read_sites(table, roles, others, options)
    return records, sites


def _join_sites(per_file: list[Sites]) -> Sites:
    units = {name: unit for sites in per_file for name, unit in sites.units.items()}
    for sites in per_file:
        if differing := [name for name, unit in sites.units.items() if unit != units[name]]:
            raise ValueError(f"The tables give {listing(differing)} in different units.")
    return Sites(pd.concat([sites.frame for sites in per_file]), units)
