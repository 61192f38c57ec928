"""Tables whose producers' columns are known: EPA AirData, EPA daily summaries and IMPROVE."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from xstpca.io.tables.cells import recode
from xstpca.io.tables.names import key, listing
from xstpca.io.tables.options import ChangeLog
from xstpca.io.tables.table import Table, find_table

_SECTION = re.compile("overview|datasets|sites|parameters|.*history|statusflags|methods|data")
# Only this many one-cell rows are tried as titles, which bounds the cost on a long single column.
_MAX_TITLES_TRIED = 10_000


@dataclass(frozen=True)
class RecognisedTable:
    """A table of values, and what its file adds: sites, headings by role, a producer."""

    table: Table
    sites: Table | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)
    producer: str = ""

    @property
    def date_order(self) -> str:
        return "mdy" if self.producer else ""


def recognise(
    cells: pd.DataFrame, name: str, heading_keys: Collection[str], log: ChangeLog
) -> RecognisedTable:
    """The sheet's table, under the usual headings where its producer is known."""
    sections = _sections(cells)
    if "data" in sections and "parameters" in sections:
        return _improve(sections, name, heading_keys)
    table = find_table(cells, name, heading_keys)
    keys = {key(heading) for heading in table.headings}
    if keys >= {"statecode", "countycode", "sitenum", "datelocal", "arithmeticmean"}:
        return _epa_summary(table, log)
    if keys >= {"siteid", "poc", "date", "aqsparametercode"}:
        for heading in table.headings:
            words = re.sub("[_ ]+", " ", heading)
            pattern = r"daily (?:mean|max \d+.hour) (.+) concentration"
            if match := re.fullmatch(pattern, words, re.IGNORECASE):
                return _epa_airdata(table, heading, match[1].upper())
    return RecognisedTable(table)


def _pick(table: Table, wanted: dict[str, str], **derived: pd.Series) -> Table:
    """Those of the `wanted` columns (new heading: keys of the old) that exist, and new ones."""
    old_headings = {new: table.find(*keys.split()) for new, keys in wanted.items()}
    picked = {new: table.rows[old] for new, old in old_headings.items() if old}
    rows = pd.DataFrame(picked | derived)
    return Table(table.source, rows, dict.fromkeys(rows.columns, ""))


def _padded(table: Table, name: str, width: int) -> pd.Series:
    """A code with the leading zeros that a spreadsheet may have dropped."""
    column = table.rows[table.find(name)]
    return recode(column, lambda text: text and text.removesuffix(".0").zfill(width))


def _constant(table: Table, text: str) -> pd.Series:
    return pd.Series(text, index=table.rows.index, dtype="category")


def _epa_airdata(table: Table, value: str, species: str) -> RecognisedTable:
    wanted = {
        "date": "date",
        "poc": "poc",
        "units": "units",
        "name": "sitename localsitename",
        "lat": "sitelatitude latitude",
        "lon": "sitelongitude longitude",
        "value": key(value),
    }
    species = {"OZONE": "Ozone", "PB": "Pb"}.get(species, species)
    derived = {"station": _padded(table, "siteid", 9), "species": _constant(table, species)}
    return RecognisedTable(_pick(table, wanted, **derived), producer="US EPA AirData")


def _epa_summary(table: Table, log: ChangeLog) -> RecognisedTable:
    """One sample is listed once for each standard, averaging time and treatment of events."""
    state = _padded(table, "statecode", 2).astype(str)
    county = _padded(table, "countycode", 3).astype(str)
    site = _padded(table, "sitenum", 4).astype(str)
    wanted = {
        "date": "datelocal",
        "poc": "poc",
        "species": "parametername parametercode",
        "units": "unitsofmeasure",
        "name": "localsitename",
        "lat": "latitude",
        "lon": "longitude",
        "value": "arithmeticmean",
        "event": "eventtype",
        "duration": "sampleduration",
    }
    table = _pick(table, wanted, station=(state + county + site).astype("category"))
    # The lowest rank is read. Excluding events counts against a row more than being an average.
    rank = np.zeros(len(table.rows), dtype=int)
    for weight, heading, word in ((2, "event", "exclu"), (1, "duration", "avg")):
        if heading in table.headings:
            texts, codes = table.distinct(heading)
            rank += weight * np.array([word in text.lower() for text in texts])[codes]
    rows = table.rows.iloc[np.argsort(rank, kind="stable")]
    sample = [name for name in ("station", "poc", "species", "date") if name in rows]
    repeats = rows.duplicated(sample)
    if repeats.any():
        log.add(
            "Where a sample is listed several times, the row that includes exceptional events "
            "and is not a running or block average was read."
        )
    rows = rows[~repeats].sort_index().drop(columns=["event", "duration"], errors="ignore")
    return RecognisedTable(replace(table, rows=rows), producer="US EPA Air Quality System")


def _sections(cells: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The parts of a report that stand under one-cell titles."""
    if cells.empty:
        return {}
    first_column = cells.iloc[:, 0]
    one_cell_rows = np.flatnonzero(((cells != "").sum(axis=1) == 1) & (first_column != ""))
    candidates = one_cell_rows[:_MAX_TITLES_TRIED]
    starts = [i for i in candidates if _SECTION.fullmatch(key(first_column.iloc[i]))]
    ends = [*starts[1:], len(cells)]
    return {
        key(first_column.iloc[start]): cells.iloc[start + 1 : end]
        for start, end in zip(starts, ends, strict=False)
    }


def _improve(
    sections: dict[str, pd.DataFrame], name: str, heading_keys: Collection[str]
) -> RecognisedTable:
    data = find_table(sections["data"], name, heading_keys)
    parameters = find_table(sections["parameters"], name, heading_keys)
    parameters = _pick(parameters, {"code": "code", "units": "units"})
    units = dict(parameters.rows.to_numpy()) if len(parameters.headings) == 2 else {}
    sites = None
    if "sites" in sections:
        wanted = {"station": "code", "name": "site", "elevation": "elevation"}
        wanted |= {"lat": "latitude", "lon": "longitude"}
        sites = _pick(find_table(sections["sites"], name, heading_keys), wanted)
        sites = replace(sites, units={**sites.units, "elevation": "m"})
    wanted = {"station": "sitecode", "date": "date", "poc": "poc"}
    if "sites" not in sections:
        wanted |= {"lat": "latitude", "lon": "longitude", "elevation": "elevation"}
    if parameter := data.find("paramcode", "parameter"):
        derived = {"species": data.rows[parameter]}
        derived["units"] = recode(derived["species"], lambda code: units.get(code, ""))
        if value := data.find("value", "val", "factvalue"):
            derived["value"] = _valid(data, value, "")
        return RecognisedTable(_pick(data, wanted, **derived), sites, producer="IMPROVE")
    values = {}
    for heading in data.headings:
        code, colon, kind = heading.rpartition(":")
        if colon and key(kind) in ("value", "val"):
            if not code and len(units) != 1:
                raise ValueError(
                    f'{name}: column "{heading}" does not say which of {listing(list(units))} '
                    'it holds. Put the code in its heading, as in "OCf:Value".'
                )
            values[code or next(iter(units))] = _valid(data, heading, code)
    if not values:
        return RecognisedTable(data, sites)
    table = _pick(data, wanted, **values)
    table = replace(table, units={heading: units.get(heading, "") for heading in table.headings})
    return RecognisedTable(table, sites, {"value": list(values)}, "IMPROVE")


def _valid(table: Table, heading: str, code: str) -> pd.Series:
    """IMPROVE values, less those that are -999 or flagged invalid (I) or missing (M)."""
    values = recode(table.rows[heading], lambda cell: re.sub(r"^-999([.,]0*)?$", "", cell))
    if flag := table.find(key(code) + "statusflag", key(code) + "status"):
        texts, codes = table.distinct(flag)
        invalid = np.array([bool(re.fullmatch(r"[IM]\d", text.upper())) for text in texts])
        values = values.mask(invalid[codes], "")
    return values
