"""The table inside a grid of cells: its header, its rows and the roles of its columns."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from xstpca.io.tables.cells import HEADER_REACH, UNDECODED
from xstpca.io.tables.names import (
    CLOCKS,
    DATE_PARTS,
    USUAL,
    bare_key,
    key,
    listing,
    split_brackets,
)
from xstpca.io.tables.units import is_unit

Roles = dict[str, list[str]]
UNNAMED = "(no heading)"
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average):?|#.*", re.IGNORECASE)
_NUMBER = re.compile(r"[-+<]?[\d.,]+")


@dataclass(frozen=True)
class Table:
    """Categorical text columns under their headings, indexed by line number."""

    source: str
    rows: pd.DataFrame
    units: Mapping[str, str]

    @property
    def headings(self) -> list[str]:
        return list(self.rows.columns)

    def where(self, keep: pd.Series | np.ndarray) -> Table:
        return replace(self, rows=self.rows[keep])

    def find(self, *keys: str) -> str | None:
        """The heading that matches the earliest of the keys."""
        for spell in (key, bare_key):
            spelled = {spell(heading): heading for heading in reversed(self.headings)}
            for wanted in keys:
                if wanted in spelled:
                    return spelled[wanted]
        return None

    def distinct(self, heading: str) -> tuple[list[str], np.ndarray]:
        """A column's distinct texts, and each row's index into them."""
        column = self.rows[heading].cat.remove_unused_categories()
        return column.cat.categories.tolist(), column.cat.codes.to_numpy()

    def texts(self, heading: str) -> np.ndarray:
        """A column of labels, which must have been decoded whole."""
        texts, codes = self.distinct(heading)
        for text in texts:
            if UNDECODED in text:
                self.reject(heading, text, "is not UTF-8")
        return np.array(texts, dtype=object)[codes]

    def reject(self, heading: str, text: str, problem: str) -> NoReturn:
        """Raise an error that points to the first cell holding `text`."""
        line = (self.rows[heading] == text).idxmax()
        if UNDECODED in text:
            problem = f"is not UTF-8. {ENCODING_ADVICE}"
        raise ValueError(f'{self.source}, line {line}, column "{heading}": "{text}" {problem}')


ENCODING_ADVICE = 'Name the code page, as in encoding="cp1252" (Western) or encoding="cp1251".'


def find_table(grid: pd.DataFrame, source: str, known: Collection[str]) -> Table:
    """Cut the table out of its titles, notes, repeated headers and totals."""
    if grid.empty:
        raise ValueError(f"{source} is empty.")
    at = _header_position(grid, known)
    headings = [text.lstrip("# ") for text in grid.iloc[at].tolist()]
    rows = grid.iloc[at + 1 :]
    units = [""] * len(headings)
    if len(rows) and _is_units_row(rows.iloc[0].tolist()):
        units, rows = [text.strip("()[]") for text in rows.iloc[0].tolist()], rows.iloc[1:]
    rows = rows[~_is_furniture(rows, grid.iloc[at].tolist())]
    if rows.empty:
        raise ValueError(f"{source} has no rows of data below its header, line {grid.index[at]}.")
    kept = _named_columns(rows, headings, source)
    rows = rows.iloc[:, list(kept.values())].set_axis(list(kept), axis=1)
    return Table(source, rows, {name: units[i] or _heading_unit(name) for name, i in kept.items()})


def _heading_unit(heading: str) -> str:
    inside = split_brackets(heading)[1]
    return inside if is_unit(inside) or heading.endswith("]") else ""


def _header_position(grid: pd.DataFrame, known: Collection[str]) -> int:
    """Of the rows about as wide as the data, the first with the most known headings."""
    rows = grid.iloc[:HEADER_REACH].to_numpy(dtype=object)
    filled = (rows != "").sum(axis=1)
    wide = np.flatnonzero(filled >= 0.6 * np.median(filled[-5:]))

    def merit(i: int) -> tuple[int, int]:
        words = {bare_key(text) for text in rows[i, :100] if not text[:1].isdigit()}
        found = len(words.intersection(known))
        return found, filled[i] if found else min(filled[i], filled[wide].max() - 1)

    return int(max(wide.tolist(), key=merit))


def _is_units_row(cells: list[str]) -> bool:
    if any(_NUMBER.fullmatch(text) or re.match(r"\d+[-/.]\w+[-/.]\d", text) for text in cells):
        return False
    if all(text[0] + text[-1] in ("()", "[]") for text in cells if text):
        return True
    return any(is_unit(text.strip("()[]")) or key(text) in ("unit", "units") for text in cells)


def _is_furniture(rows: pd.DataFrame, header: list[str]) -> np.ndarray:
    """Repeats of the header, comments, rows of dashes, totals, and prose after the last row."""
    columns = [column for _, column in rows.items()]
    repeats = np.all([column == text for column, text in zip(columns, header, strict=True)], axis=0)
    first = columns[next(i for i, text in enumerate(header) if text)]
    filled = (rows != "").sum(axis=1).to_numpy()
    marked = first.isin([text for text in first.cat.categories if _SUMMARY.fullmatch(text)])
    is_code = first.isin([text for text in first.cat.categories if re.fullmatch(r"#\d+", text)])
    # A station may be called SUM: a row of totals comes last, and only once or with empty cells.
    is_last = np.arange(len(rows)) >= len(rows) - 3
    is_sparse = filled < sum(map(bool, header))
    once = first.map(first.value_counts()).astype(int).to_numpy() == 1
    totals = (marked & ~is_code).to_numpy() & ((filled == 1) | (is_last & is_sparse & once))
    totals |= first.isin(["Total", "TOTAL", "total"]).to_numpy() & is_last & once
    comments = first.isin([text for text in first.cat.categories if text.startswith("# ")])
    prose = first.isin([text for text in first.cat.categories if re.match(r"\D", text)])
    footer = np.logical_and.accumulate(((filled == 1) & prose.to_numpy())[::-1])[::-1]
    rules = [c.isin([t for t in c.cat.categories if not t.strip("-=_:")]) for c in columns]
    return repeats | totals | comments.to_numpy() | footer | np.all(rules, axis=0)


def _named_columns(rows: pd.DataFrame, headings: list[str], source: str) -> dict[str, int]:
    kept: dict[str, int] = {}
    for i, heading in enumerate(headings):
        used = rows.iloc[:, i] != ""
        if not heading and used.any():
            if i > 0:
                raise ValueError(
                    f'{source}, line {used.idxmax()}: "{rows.iloc[:, i][used].iloc[0]}" has no '
                    "heading above it. Name the column, or quote cells that hold the separator."
                )
            heading = UNNAMED
        if heading in kept and key(heading) not in ("flag", "status", "unit", "units", "qc"):
            raise ValueError(f'{source} has two columns headed "{heading}". Rename one.')
        if heading:
            kept.setdefault(heading, i)
    return kept


def find_roles(table: Table, given: Mapping[str, Sequence[str]], *, strict: bool = True) -> Roles:
    """The columns of each role: those given, then those with usual headings."""
    roles: Roles = {}
    for role, names in given.items():
        found = [name if name in table.headings else table.find(key(name)) for name in names]
        if all(found):
            roles[role] = [heading for heading in found if heading]
        elif strict:
            raise ValueError(
                f'{table.source} has no column "{names[found.index(None)]}". '
                f"It has {listing(table.headings, 30)}."
            )
    for role, usual in USUAL.items():
        taken = {heading for headings in roles.values() for heading in headings}
        free = replace(table, rows=table.rows.iloc[:0].drop(columns=list(taken)))
        if role in roles or (role in ("x", "y") and "lat" in roles and "lon" in roles):
            continue  # beside a latitude, "Y" is yttrium
        if headings := _time_columns(free, table) if role == "time" else _first(free, usual):
            roles[role] = headings
    return roles


def _first(table: Table, keys: Sequence[str]) -> list[str]:
    heading = table.find(*keys)
    return [heading] if heading else []


def _time_columns(free: Table, table: Table) -> list[str]:
    """A date, a date and a clock time, or the year, month, day and so on."""

    def holds(heading: str, pattern: str) -> bool:
        texts = [text for text in table.rows[heading].iloc[:50] if text]
        return 2 * sum(bool(re.search(pattern, text)) for text in texts) > len(texts)

    dates = [h for name in USUAL["time"] for h in _first(free, [name])]
    # In American tables "Datum" is the geodetic one.
    dates = [h for h in dates if key(h) != "datum" or holds(h, r"^\d")]
    parts: list[str] = []
    for part in DATE_PARTS:
        if not (heading := free.find(part)):
            break
        parts.append(heading)
    if len(parts) >= 3 and not (dates and bare_key(dates[0]) not in CLOCKS):
        return parts + (dates[:1] if len(parts) == 3 else [])
    if not dates:
        like_dates = [h for h in free.headings if holds(h, r"^\d{1,4}([-/.])\w{1,3}\1\d{2,4}\b")]
        dates = like_dates[:1]
    if not dates:
        return parts
    clocks = [h for name in CLOCKS for h in _first(free, [name]) if h != dates[0]]
    has_clock = holds(dates[0], r"\d:\d") and not _at_midnight(table, dates[0])
    return dates[:1] if has_clock else dates[:1] + clocks[:1]


def _at_midnight(table: Table, heading: str) -> bool:
    return all(text.endswith(" 00:00:00") for text in table.distinct(heading)[0] if text)
