"""The table inside a sheet of cells: its header, its rows and the roles of its columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from xstpca.io.tables.cells import HEADER_SEARCH_LINES, UNDECODED
from xstpca.io.tables.names import (
    DATE_PARTS,
    KEYS_BY_ROLE,
    TIME_OF_DAY_KEYS,
    bare_key,
    key,
    listing,
    split_brackets,
)
from xstpca.io.tables.units import is_unit

ColumnRoles = dict[str, list[str]]
UNNAMED = "(no heading)"
ENCODING_ADVICE = 'Name the code page, as in encoding="cp1252" (Western) or encoding="cp1251".'
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average):?|#.*", re.IGNORECASE)
_NUMBER = re.compile(r"[-+<]?[\d.,]+")

# These sizes are judgements.
# The data's width is taken from the last rows searched, which lie below any titles.
_WIDTH_ROWS = 5
# The header fills at least this share of that width; titles and notes fill less.
_HEADER_WIDTH_SHARE = 0.6
# Headings are sought in this many columns, which bounds the cost on a wide table.
_HEADER_SEARCH_COLUMNS = 100
# A row of totals is among this many last rows.
_TOTALS_ROWS = 3
# This many rows show whether a column holds dates.
_DATE_SAMPLE_ROWS = 50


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


def find_table(cells: pd.DataFrame, source: str, heading_keys: Collection[str]) -> Table:
    """Cut the table out of its titles, notes, repeated headers and totals."""
    if cells.empty:
        raise ValueError(f"{source} is empty.")
    header_row = _header_position(cells, heading_keys)
    headings = [text.lstrip("# ") for text in cells.iloc[header_row].tolist()]
    rows = cells.iloc[header_row + 1 :]
    units = [""] * len(headings)
    if len(rows) and _is_units_row(rows.iloc[0].tolist()):
        units = [text.strip("()[]") for text in rows.iloc[0].tolist()]
        rows = rows.iloc[1:]
    rows = rows[~_is_not_data(rows, cells.iloc[header_row].tolist())]
    if rows.empty:
        raise ValueError(
            f"{source} has no rows of data below its header, line {cells.index[header_row]}."
        )
    kept = _named_columns(rows, headings, source)
    rows = rows.iloc[:, list(kept.values())].set_axis(list(kept), axis=1)
    return Table(source, rows, {name: units[i] or _heading_unit(name) for name, i in kept.items()})


def _heading_unit(heading: str) -> str:
    inside = split_brackets(heading)[1]
    return inside if is_unit(inside) or heading.endswith("]") else ""


def _header_position(cells: pd.DataFrame, heading_keys: Collection[str]) -> int:
    """Of the rows about as wide as the data, the first with the most of the `heading_keys`."""
    rows = cells.iloc[:HEADER_SEARCH_LINES].to_numpy(dtype=object)
    n_filled = (rows != "").sum(axis=1)
    data_width = np.median(n_filled[-_WIDTH_ROWS:])
    wide_rows = np.flatnonzero(n_filled >= _HEADER_WIDTH_SHARE * data_width)

    def merit(i: int) -> tuple[int, int]:
        texts = rows[i, :_HEADER_SEARCH_COLUMNS]
        words = {bare_key(text) for text in texts if not text[:1].isdigit()}
        n_headings = len(words.intersection(heading_keys))
        if n_headings:
            return n_headings, n_filled[i]
        # A header may leave its first cell empty, so one cell short counts as the full width.
        return 0, min(n_filled[i], n_filled[wide_rows].max() - 1)

    return int(max(wide_rows.tolist(), key=merit))


def _is_units_row(row: list[str]) -> bool:
    if any(_NUMBER.fullmatch(text) or re.match(r"\d+[-/.]\w+[-/.]\d", text) for text in row):
        return False
    if all(text[0] + text[-1] in ("()", "[]") for text in row if text):
        return True
    return any(is_unit(text.strip("()[]")) or key(text) in ("unit", "units") for text in row)


def _is_not_data(rows: pd.DataFrame, header: list[str]) -> np.ndarray:
    """Repeats of the header, comments, rows of dashes, totals, and prose after the last row."""
    columns = [column for _, column in rows.items()]
    repeats_header = np.all(
        [column == text for column, text in zip(columns, header, strict=True)], axis=0
    )
    first_column = columns[next(i for i, text in enumerate(header) if text)]
    n_filled = (rows != "").sum(axis=1).to_numpy()
    has_one_cell = n_filled == 1

    # A station may be called SUM: a row of totals comes last, and only once or with empty cells.
    has_summary_label = _cells_where(first_column, _SUMMARY.fullmatch)
    is_code = _cells_where(first_column, lambda text: re.fullmatch(r"#\d+", text))
    is_last = np.arange(len(rows)) >= len(rows) - _TOTALS_ROWS
    is_sparse = n_filled < sum(map(bool, header))
    occurs_once = first_column.map(first_column.value_counts()).astype(int).to_numpy() == 1
    is_total = has_summary_label & ~is_code & (has_one_cell | (is_last & is_sparse & occurs_once))
    is_total |= first_column.isin(["Total", "TOTAL", "total"]).to_numpy() & is_last & occurs_once

    is_comment = _cells_where(first_column, lambda text: text.startswith("# "))
    is_prose = has_one_cell & _cells_where(first_column, lambda text: re.match(r"\D", text))
    is_footer = np.logical_and.accumulate(is_prose[::-1])[::-1]
    dashes = [_cells_where(column, lambda text: not text.strip("-=_:")) for column in columns]
    return repeats_header | is_total | is_comment | is_footer | np.all(dashes, axis=0)


def _cells_where(column: pd.Series, test: Callable[[str], object]) -> np.ndarray:
    """Whether each cell passes the test, which is run once for each distinct text."""
    return column.isin([text for text in column.cat.categories if test(text)]).to_numpy()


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


def find_roles(
    table: Table, given: Mapping[str, Sequence[str]], *, strict: bool = True
) -> ColumnRoles:
    """The columns of each role: those given, then those with usual headings."""
    roles: ColumnRoles = {}
    for role, names in given.items():
        matches = [name if name in table.headings else table.find(key(name)) for name in names]
        if all(matches):
            roles[role] = [heading for heading in matches if heading]
        elif strict:
            raise ValueError(
                f'{table.source} has no column "{names[matches.index(None)]}". '
                f"It has {listing(table.headings, most=30)}."
            )
    for role, usual_keys in KEYS_BY_ROLE.items():
        taken = {heading for headings in roles.values() for heading in headings}
        unassigned = replace(table, rows=table.rows.iloc[:0].drop(columns=list(taken)))
        if role in roles or (role in ("x", "y") and "lat" in roles and "lon" in roles):
            continue  # beside a latitude, "Y" is yttrium
        if role == "time":
            headings = _time_columns(unassigned, table)
        else:
            headings = _find_as_list(unassigned, usual_keys)
        if headings:
            roles[role] = headings
    return roles


def _find_as_list(table: Table, keys: Sequence[str]) -> list[str]:
    heading = table.find(*keys)
    return [heading] if heading else []


def _time_columns(unassigned: Table, table: Table) -> list[str]:
    """A date, a date and a time of day, or the year, month, day and so on."""

    def mostly_matches(heading: str, pattern: str) -> bool:
        texts = [text for text in table.rows[heading].iloc[:_DATE_SAMPLE_ROWS] if text]
        return 2 * sum(bool(re.search(pattern, text)) for text in texts) > len(texts)

    dates = [h for name in KEYS_BY_ROLE["time"] for h in _find_as_list(unassigned, [name])]
    # In American tables "Datum" is the geodetic one.
    dates = [h for h in dates if key(h) != "datum" or mostly_matches(h, r"^\d")]
    parts: list[str] = []
    for date_part in DATE_PARTS:
        if not (heading := unassigned.find(date_part)):
            break
        parts.append(heading)
    has_date_column = dates and bare_key(dates[0]) not in TIME_OF_DAY_KEYS
    if len(parts) >= 3 and not has_date_column:
        # Year, month and day may be followed by one column with the time of day.
        return parts + (dates[:1] if len(parts) == 3 else [])
    if not dates:
        date_pattern = r"^\d{1,4}([-/.])\w{1,3}\1\d{2,4}\b"
        like_dates = [h for h in unassigned.headings if mostly_matches(h, date_pattern)]
        dates = like_dates[:1]
    if not dates:
        return parts
    times_of_day = [
        h for name in TIME_OF_DAY_KEYS for h in _find_as_list(unassigned, [name]) if h != dates[0]
    ]
    has_time_of_day = mostly_matches(dates[0], r"\d:\d") and not _at_midnight(table, dates[0])
    return dates[:1] if has_time_of_day else dates[:1] + times_of_day[:1]


def _at_midnight(table: Table, heading: str) -> bool:
    return all(text.endswith(" 00:00:00") for text in table.distinct(heading)[0] if text)
