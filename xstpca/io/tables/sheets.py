"""Which sheet of a file holds the measurements, and which the positions."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from xstpca.io.paths import PathLike, expand_paths
from xstpca.io.tables.cells import read_sheets, tidy
from xstpca.io.tables.exports import RecognisedTable, recognise
from xstpca.io.tables.names import SITE_ROLES, listing
from xstpca.io.tables.options import TableOptions
from xstpca.io.tables.producers import Producer
from xstpca.io.tables.roles import find_roles, headings_in
from xstpca.io.tables.sites import (
    Sites,
    descriptions,
    join_sites,
    position_roles,
    read_aliases,
    read_codes,
    read_sites,
)
from xstpca.io.tables.sources import Source, sources_in
from xstpca.io.tables.table import Table


def source_name(file: Source, sheet: str) -> str:
    return f'{file}, sheet "{sheet}"' if sheet else str(file)


def check_sheet(sheet: str | None, sheets: dict[str, pd.DataFrame], file: Source) -> None:
    if sheet is not None and sheet not in sheets:
        has = "it is not a workbook" if "" in sheets else f"it has {listing(list(sheets))}"
        raise ValueError(f'{file} has no sheet "{sheet}": {has}.')


def _tables_by_sheet(
    file: Source, options: TableOptions, wanted: str | None = None
) -> dict[str, list[RecognisedTable]]:
    sheets = read_sheets(file, options.encoding, options.heading_keys)
    check_sheet(wanted, sheets, file)
    tables = {}
    for name, raw_cells in sheets.items():
        cells = tidy(raw_cells)
        try:
            tables[name] = recognise(cells, source_name(file, name), options.heading_keys)
        except ValueError:
            is_note = len(sheets) > 1 and min(cells.shape) <= 2  # as on a cover sheet
            if name == wanted or not is_note:
                raise
    if not tables:
        raise ValueError(f"{file} holds no table.")
    return tables


def _lists_sites(table: Table, options: TableOptions) -> bool:
    roles = find_roles(table, options.columns, strict=False)
    return "station" in roles and bool(position_roles(roles))


def open_measurements(file: Source, options: TableOptions) -> list[RecognisedTable]:
    """The file's measurements; in a workbook, another sheet may hold their positions."""
    by_sheet = _tables_by_sheet(file, options, options.sheet)
    if len(by_sheet) == 1:
        return next(iter(by_sheet.values()))
    tables = {name: recognised[0].table for name, recognised in by_sheet.items()}
    roles = {
        name: find_roles(table, options.columns, strict=False) for name, table in tables.items()
    }
    with_positions = [name for name, table in tables.items() if _lists_sites(table, options)]
    sheet = options.sheet
    if sheet is None:
        with_times = [name for name in tables if "time" in roles[name]]
        without_positions = [
            name for name in tables if "station" in roles[name] and name not in with_positions
        ]
        names = with_times or without_positions or with_positions or list(tables)
        if len(names) > 1:
            raise ValueError(f'{file} has sheets {listing(names)}. Pass sheet="{names[0]}".')
        sheet = names[0]
    if len(with_positions) == 1 and sheet not in with_positions:
        return [replace(table, sites=tables[with_positions[0]]) for table in by_sheet[sheet]]
    return by_sheet[sheet]


def read_positions(positions: PathLike, options: TableOptions) -> Sites:
    per_file = []
    for file in [source for path in expand_paths(positions) for source in sources_in(path)]:
        tables = [recognised[0] for recognised in _tables_by_sheet(file, options).values()]
        chosen = next((t for t in tables if _lists_sites(t.table, options)), tables[0])
        per_file.append(sites_from(chosen.table, chosen.producer, options))
    return join_sites(per_file)


def sites_from(table: Table, producer: Producer, options: TableOptions) -> Sites:
    """Read a table that lists the sites."""
    all_roles = find_roles(table, options.columns, strict=False)
    roles = {role: headings for role, headings in all_roles.items() if role in SITE_ROLES}
    if "station" not in roles and "instrument" in all_roles:  # a list of sampling points
        roles["station"] = all_roles["instrument"]
    if "station" not in roles or not position_roles(roles):
        raise ValueError(
            f"{table.source} needs a station code and a position, but has "
            f'{listing(table.headings)}. Name them with columns={{"station": ..., "lat": ..., '
            '"lon": ...}.'
        )
    codes = read_codes(table, roles)
    others = descriptions(table, codes, table.without(headings_in(roles)).headings)
    sites = read_sites(table, roles, codes, others, options)
    sites = replace(sites, aliases=read_aliases(table, all_roles, codes))
    return sites.with_elevation_in(producer.elevation_units)
