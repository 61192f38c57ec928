"""Station tables, in CSV or Excel, as CF Datasets."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from xstpca.io.paths import PathLike, expand_paths
from xstpca.io.tables.cells import read_grids
from xstpca.io.tables.dataset import build_dataset
from xstpca.io.tables.exports import Source, recognise
from xstpca.io.tables.names import KNOWN, key, listing
from xstpca.io.tables.numbers import is_numeric
from xstpca.io.tables.options import Options, Report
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
    options = Options(
        columns={
            role: [str(n) for n in _as_list(names)] for role, names in (columns or {}).items()
        },
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        date_format=date_format,
        missing=None if missing is None else _as_list(missing),
        below_detection=below_detection,
        duplicates=duplicates,
    )
    report = Report()
    paths = expand_paths(path)
    listed = None if positions is None else _read_positions(positions, options)
    sources = [_open_source(one, sheet, options, report) for one in paths]
    parts = [_read_source(source, listed, options, report) for source in sources]
    if len({"time" in records for records, _ in parts}) > 1:
        raise ValueError("Some of the tables have times and some have none. Read them apart.")
    records = pd.concat([records for records, _ in parts], ignore_index=True)
    sites = _joined([sites for _, sites in parts])
    ds = build_dataset(records, sites, options, report)
    if producers := sorted({source.producer for source in sources} - {""}):
        ds.attrs["source"] = ", ".join(producers)
    origin = f"Read by xstpca from {listing([one.name for one in paths], 3)}."
    ds.attrs["history"] = "\n".join([origin, *report.history])
    for message in report.warnings:
        warnings.warn(message, stacklevel=2)
    return ds


def _as_list(value: object) -> list:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _known(options: Options) -> frozenset[str]:
    return KNOWN | {key(name) for names in options.columns.values() for name in names}


def _sheets(path: Path, options: Options) -> dict[str, Table]:
    """The sheets that hold a table with some known heading."""
    grids = read_grids(path, options.encoding, _known(options))
    return _tables(grids, path, options)


def _tables(grids: dict[str, pd.DataFrame], path: Path, options: Options) -> dict[str, Table]:
    tables = {}
    for name, grid in grids.items():
        try:
            tables[name] = find_table(grid, _source_name(path, name), _known(options))
        except ValueError:
            if len(grids) == 1 or min(grid.shape) > 2:  # else a cover sheet or a note
                raise
    return tables


def _source_name(path: Path, sheet: str) -> str:
    return f'{path}, sheet "{sheet}"' if sheet else str(path)


def _lists_sites(table: Table, options: Options) -> bool:
    roles = find_roles(table, options.columns, strict=False)
    return "station" in roles and bool(position_roles(roles))


def _open_source(path: Path, sheet: str | None, options: Options, report: Report) -> Source:
    """The file's measurements; in a workbook, another sheet may hold their positions."""
    grids = read_grids(path, options.encoding, _known(options))
    if sheet is not None and sheet not in grids:
        has = "it is not a workbook" if "" in grids else f"it has {listing(list(grids))}"
        raise ValueError(f'{path} has no sheet "{sheet}": {has}.')
    tables = _tables(grids, path, options) if len(grids) > 1 else {}
    roles = {name: find_roles(t, options.columns, strict=False) for name, t in tables.items()}
    placed = [name for name, table in tables.items() if _lists_sites(table, options)]
    if sheet is None:
        timed = [name for name in tables if "time" in roles[name]]
        unplaced = [name for name in tables if "station" in roles[name] and name not in placed]
        names = timed or unplaced or placed or list(grids)
        if len(names) > 1:
            raise ValueError(f'{path} has sheets {listing(names)}. Pass sheet="{names[0]}".')
        sheet = names[0]
    source = recognise(grids[sheet], _source_name(path, sheet), _known(options), report)
    if len(placed) == 1 and sheet not in placed:
        return replace(source, sites=tables[placed[0]])
    return source


def _read_positions(positions: PathLike, options: Options) -> Sites:
    parts = []
    for path in expand_paths(positions):
        tables = list(_sheets(path, options).values())
        if not tables:
            raise ValueError(f"{path} holds no table of positions.")
        table = next((table for table in tables if _lists_sites(table, options)), tables[0])
        parts.append(_listed_sites(table, options))
    return _joined(parts)


def _listed_sites(table: Table, options: Options) -> Sites:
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


def _read_source(
    source: Source, sites: Sites | None, options: Options, report: Report
) -> tuple[pd.DataFrame, Sites]:
    table = source.table
    if sites is None and source.sites is not None:
        sites = _listed_sites(source.sites, options)
    given = source.columns | dict(options.columns)
    if sites is not None:  # these headings may belong to the other table
        elsewhere = [r for r in _SITE_ROLES if r in given and not table.find(key(given[r][0]))]
        given = {role: names for role, names in given.items() if role not in elsewhere}
    options = replace(options, columns=given)
    roles = find_roles(table, given)
    if sites is not None or not position_roles(roles):
        roles = {r: h for r, h in roles.items() if r not in ("x", "y") or {"x", "y"} <= set(roles)}
    values = value_columns(table, roles, options, report)
    codes = [] if sites is None else sites.frame.index
    records = read_records(source, roles, values, codes, options, report)
    if sites is None:
        if not position_roles(roles):
            raise ValueError(
                f"{table.source} has no positions among {listing(table.headings)}. Name them with "
                'columns={"lat": ..., "lon": ...}, or pass their table as positions="sites.csv".'
            )
        taken = {heading for headings in roles.values() for heading in headings} | set(values)
        others = [h for h in table.headings if h not in taken]
        if "value" not in given and "species" not in roles:
            others = [h for h in others if not is_numeric(table, h, options)]
        sites = read_sites(table, roles, others, options)
    return records, sites


def _joined(parts: list[Sites]) -> Sites:
    units = {name: unit for part in parts for name, unit in part.units.items()}
    for part in parts:
        if differing := [name for name, unit in part.units.items() if unit != units[name]]:
            raise ValueError(f"The tables give {listing(differing)} in different units.")
    return Sites(pd.concat([part.frame for part in parts]), units)
