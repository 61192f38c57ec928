"""Tables whose producers' columns are known: EPA AirData, EPA daily summaries and IMPROVE."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from xstpca.io.tables.cells import recode
from xstpca.io.tables.names import key, listing
from xstpca.io.tables.options import Report
from xstpca.io.tables.table import Table, find_table

_SECTION = re.compile("overview|datasets|sites|parameters|.*history|statusflags|methods|data")


@dataclass(frozen=True)
class Source:
    """A table of values, with what is known about it beforehand."""

    table: Table
    sites: Table | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)
    producer: str = ""

    @property
    def date_order(self) -> str:
        return "mdy" if self.producer else ""


def recognise(grid: pd.DataFrame, name: str, known: Collection[str], report: Report) -> Source:
    """The grid's table, under the usual headings where its producer is known."""
    sections = _sections(grid)
    if "data" in sections and "parameters" in sections:
        return _improve(sections, name, known)
    table = find_table(grid, name, known)
    keys = {key(heading) for heading in table.headings}
    if keys >= {"statecode", "countycode", "sitenum", "datelocal", "arithmeticmean"}:
        return _epa_summary(table, report)
    if keys >= {"siteid", "poc", "date", "aqsparametercode"}:
        for heading in table.headings:
            words = re.sub("[_ ]+", " ", heading)
            pattern = r"daily (?:mean|max \d+.hour) (.+) concentration"
            if match := re.fullmatch(pattern, words, re.IGNORECASE):
                return _epa_airdata(table, heading, match[1].upper())
    return Source(table)


def _pick(table: Table, wanted: dict[str, str], **made: pd.Series) -> Table:
    """Those of the `wanted` columns (new heading: keys of the old) that exist, and new ones."""
    found = {new: table.find(*keys.split()) for new, keys in wanted.items()}
    rows = pd.DataFrame({new: table.rows[old] for new, old in found.items() if old} | made)
    return Table(table.source, rows, dict.fromkeys(rows.columns, ""))


def _padded(table: Table, name: str, width: int) -> pd.Series:
    """A code with the leading zeros that a spreadsheet may have dropped."""
    column = table.rows[table.find(name)]
    return recode(column, lambda text: text and text.removesuffix(".0").zfill(width))


def _constant(table: Table, text: str) -> pd.Series:
    return pd.Series(text, index=table.rows.index, dtype="category")


def _epa_airdata(table: Table, value: str, species: str) -> Source:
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
    made = {"station": _padded(table, "siteid", 9), "species": _constant(table, species)}
    return Source(_pick(table, wanted, **made), producer="US EPA AirData")


def _epa_summary(table: Table, report: Report) -> Source:
    """One sample is listed once for each standard, averaging time and treatment of events."""
    state, county, site = (
        _padded(table, name, width).astype(str)
        for name, width in (("statecode", 2), ("countycode", 3), ("sitenum", 4))
    )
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
    rank = np.zeros(len(table.rows), dtype=int)
    for weight, heading, word in ((2, "event", "exclu"), (1, "duration", "avg")):
        if heading in table.headings:
            texts, codes = table.distinct(heading)
            rank += weight * np.array([word in text.lower() for text in texts])[codes]
    rows = table.rows.iloc[np.argsort(rank, kind="stable")]
    sample = [name for name in ("station", "poc", "species", "date") if name in rows]
    repeats = rows.duplicated(sample)
    if repeats.any():
        report.add(
            "Where a sample is listed several times, the row that includes exceptional events "
            "and is not a running or block average was read."
        )
    rows = rows[~repeats].sort_index().drop(columns=["event", "duration"], errors="ignore")
    return Source(replace(table, rows=rows), producer="US EPA Air Quality System")


def _sections(grid: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The parts of a report that stand under one-cell titles."""
    if grid.empty:
        return {}
    first = grid.iloc[:, 0]
    alone = np.flatnonzero(((grid != "").sum(axis=1) == 1) & (first != ""))
    starts = [i for i in alone[:10_000] if _SECTION.fullmatch(key(first.iloc[i]))]
    ends = [*starts[1:], len(grid)]
    return {key(first.iloc[a]): grid.iloc[a + 1 : b] for a, b in zip(starts, ends, strict=False)}


def _improve(sections: dict[str, pd.DataFrame], name: str, known: Collection[str]) -> Source:
    data = find_table(sections["data"], name, known)
    parameters = find_table(sections["parameters"], name, known)
    parameters = _pick(parameters, {"code": "code", "units": "units"})
    units = dict(parameters.rows.to_numpy()) if len(parameters.headings) == 2 else {}
    sites = None
    if "sites" in sections:
        wanted = {"station": "code", "name": "site", "elevation": "elevation"}
        wanted |= {"lat": "latitude", "lon": "longitude"}
        sites = _pick(find_table(sections["sites"], name, known), wanted)
        sites = replace(sites, units={**sites.units, "elevation": "m"})
    wanted = {"station": "sitecode", "date": "date", "poc": "poc"}
    if "sites" not in sections:
        wanted |= {"lat": "latitude", "lon": "longitude", "elevation": "elevation"}
    if parameter := data.find("paramcode", "parameter"):
        made = {"species": data.rows[parameter]}
        made["units"] = recode(made["species"], lambda code: units.get(code, ""))
        if value := data.find("value", "val", "factvalue"):
            made["value"] = _valid(data, value, "")
        return Source(_pick(data, wanted, **made), sites, producer="IMPROVE")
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
        return Source(data, sites)
    table = _pick(data, wanted, **values)
    table = replace(table, units={heading: units.get(heading, "") for heading in table.headings})
    return Source(table, sites, {"value": list(values)}, "IMPROVE")


def _valid(table: Table, heading: str, code: str) -> pd.Series:
    """IMPROVE values, less those that are -999 or flagged invalid (I) or missing (M)."""
    values = recode(table.rows[heading], lambda t: re.sub(r"^-999([.,]0*)?$", "", t))
    if flag := table.find(key(code) + "statusflag", key(code) + "status"):
        texts, codes = table.distinct(flag)
        invalid = np.array([bool(re.fullmatch(r"[IM]\d", text.upper())) for text in texts])
        values = values.mask(invalid[codes], "")
    return values
