"""A sheet's tables, with their producer and all that the rest of the sheet says of them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import cells_where, constant, count_filled, stacked
from xstpca.io.tables.names import TIME_KEYS, key
from xstpca.io.tables.preamble import legend_in, lines_of, site_columns, site_in
from xstpca.io.tables.producers import PRODUCERS, UNKNOWN_PRODUCER, Producer
from xstpca.io.tables.roles import ColumnRoles
from xstpca.io.tables.table import Table, find_header, find_table, table_below

_SECTION = re.compile("overview|datasets|sites|parameters|.*history|statusflags|methods|data")
# Only this many one-cell rows are tried as titles, which bounds the cost on a long single column.
_MAX_TITLES_TRIED = 10_000
# A file without a header may have gained this many lines above its first row.
_MOST_TITLE_ROWS = 8
_SITE_SECTION_HEADINGS = {"code": "station", "site": "name"}
_SITE_SECTION_HEADINGS |= {name: name for name in ("latitude", "longitude", "elevation")}


@dataclass(frozen=True)
class RecognisedTable:
    """A table of values, and what its file adds.

    Attributes
    ----------
    site
        One row that describes the table's only site.
    sites
        A table of all its sites.
    legend, species_units
        The meanings of flags, and the units of species, that the file lists.
    """

    table: Table
    producer: Producer = UNKNOWN_PRODUCER
    site: Table | None = None
    sites: Table | None = None
    legend: Mapping[str, str] = field(default_factory=dict)
    species_units: Mapping[str, str] = field(default_factory=dict)

    def producer_roles(self) -> ColumnRoles:
        """The columns that the producer's row names, of those that this file has."""
        roles = {}
        for role, entries in self.producer.columns.items():
            headings = [self.table.find(*entry.split("|")) for entry in entries.split()]
            if all(headings):
                roles[role] = list(filter(None, headings))
        return roles


def recognise(
    cells: pd.DataFrame, source: str, heading_keys: Collection[str]
) -> list[RecognisedTable]:
    """The sheet's table; or one for each site, where they stand side by side."""
    sections = _sections(cells)
    if "data" in sections and "parameters" in sections:
        return [_report(sections, source, heading_keys)]
    for row in range(min(len(cells), _MOST_TITLE_ROWS + 1)):
        if producer := _known_by_first_row(cells.iloc[row:]):
            cells = (
                _with_headings(cells.iloc[row:], producer)
                if producer.headings
                else cells.iloc[row:]
            )
            return [RecognisedTable(table_below(cells, 0, source), producer)]
        if set(map(key, cells.iloc[row])) & TIME_KEYS:  # the file has a header
            break
    header_row = find_header(cells, source, heading_keys)
    preamble = cells.iloc[:header_row]
    producer = _known_by_headings(cells.iloc[header_row].tolist(), lines_of(preamble))
    starts = site_columns(cells, header_row)
    if producer.site_above_values and header_row and site_in(preamble, source) is None:
        cells = _with_site_label(cells, header_row - 1)
        starts = np.flatnonzero(cells.iloc[header_row - 1] != "").tolist()[1:]
    blocks = [cells]
    if len(starts) > 1:
        ranges = pairwise([*starts, cells.shape[1]])
        blocks = [cells.iloc[:, np.r_[: starts[0], start:stop]] for start, stop in ranges]
    return [
        RecognisedTable(
            table_below(block, header_row, source),
            producer,
            site=site_in(block.iloc[:header_row], source),
            legend=legend_in(preamble),
        )
        for block in blocks
    ]


def _known_by_first_row(cells: pd.DataFrame) -> Producer | None:
    places = range(cells.columns[0], cells.columns[-1] + 1)
    first_row = cells.iloc[0].astype(object).reindex(places, fill_value="").tolist()
    return next((producer for producer in PRODUCERS if producer.begins_with(first_row)), None)


def _known_by_headings(headings: list[str], preamble: list[str]) -> Producer:
    keys = set(map(key, headings))
    text = "\n".join(preamble)
    return next((p for p in PRODUCERS if p.has_signature(keys, text)), UNKNOWN_PRODUCER)


def _with_headings(cells: pd.DataFrame, producer: Producer) -> pd.DataFrame:
    """The header that the file lacks, as its line 0."""
    headings = dict(enumerate(producer.headings, cells.columns[0]))
    header = pd.DataFrame({place: constant(headings.get(place, ""), 1) for place in cells.columns})
    return stacked([header, cells]).set_axis(cells.index.insert(0, 0))


def _with_site_label(cells: pd.DataFrame, row: int) -> pd.DataFrame:
    """With "Site" before the names in that row, if its first cell is empty."""
    if cells.iloc[row, 0]:
        return cells
    first_column = cells.iloc[:, 0].astype(object)
    first_column.iloc[row] = "Site"
    cells = cells.copy(deep=False)
    cells[cells.columns[0]] = first_column.astype("category")
    return cells


def _sections(cells: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The parts of a report that stand under one-cell titles."""
    if cells.empty:
        return {}
    first_column = cells.iloc[:, 0]
    one_cell_rows = np.flatnonzero((count_filled(cells) == 1) & (first_column != ""))
    candidates = one_cell_rows[:_MAX_TITLES_TRIED]
    starts = [i for i in candidates if _SECTION.fullmatch(key(first_column.iloc[i]))]
    ends = [*starts[1:], len(cells)]
    return {
        key(first_column.iloc[start]): cells.iloc[start + 1 : end]
        for start, end in zip(starts, ends, strict=False)
    }


def _report(
    sections: dict[str, pd.DataFrame], source: str, heading_keys: Collection[str]
) -> RecognisedTable:
    """A report lists its sites and its parameters' units in sections above the data."""
    data = find_table(sections["data"], source, heading_keys)
    parameters = find_table(sections["parameters"], source, heading_keys)
    parameters = _renamed(parameters, {"code": "code", "units": "units"})
    units = dict(parameters.rows.to_numpy()) if len(parameters.headings) == 2 else {}
    sites = None
    if "sites" in sections:
        sites = find_table(sections["sites"], source, heading_keys)
        sites = _renamed(sites, _SITE_SECTION_HEADINGS)
    producer = _known_by_headings(data.headings, list(sections))
    return RecognisedTable(data, producer, sites=sites, species_units=units)


def _renamed(table: Table, new_headings: Mapping[str, str]) -> Table:
    """Only the columns with these keys, under new headings."""
    old_headings = {new: table.find(old_key) for old_key, new in new_headings.items()}
    rows = pd.DataFrame({new: table.rows[old] for new, old in old_headings.items() if old})
    return Table(table.source, rows, dict.fromkeys(rows.columns, ""))


def one_row_for_each_sample(recognised: RecognisedTable, sample: list[str]) -> RecognisedTable:
    """Of the rows that agree in the `sample` columns, the one that the producer's row prefers."""
    table = recognised.table
    rank = np.zeros(len(table.rows), dtype=int)
    for heading_key, word in recognised.producer.avoided.items():
        if heading := table.find(heading_key):
            rank = 2 * rank + cells_where(table.rows[heading], re.compile(f"(?i){word}").search)
    order = np.argsort(rank, kind="stable")
    is_kept = np.empty(len(order), bool)
    is_kept[order] = ~table.rows[sample].iloc[order].duplicated().to_numpy()
    return replace(recognised, table=table.where(is_kept))
