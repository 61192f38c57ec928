"""Which row of a sheet is the header, and which rows below it are not data."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import cells_where, count_filled
from xstpca.io.tables.delimited import HEADER_SEARCH_LINES
from xstpca.io.tables.names import TIME_KEYS, bare_key, key
from xstpca.io.tables.units import is_unit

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
# Prose below the table has at most this many lines.
_FOOTER_ROWS = 2000


def header_position(cells: pd.DataFrame, heading_keys: Collection[str]) -> int:
    """Of the rows about as wide as the data, the first with the most of the `heading_keys`."""
    rows = cells.iloc[:HEADER_SEARCH_LINES].to_numpy(dtype=object)
    n_filled = (rows != "").sum(axis=1)
    data_width = np.median(n_filled[-_WIDTH_ROWS:])
    wide_rows = np.flatnonzero(n_filled >= _HEADER_WIDTH_SHARE * data_width)

    def keys_in(i: int) -> set[str]:
        texts = rows[i, :_HEADER_SEARCH_COLUMNS] if i < len(rows) else []
        spelled = {bare_key(text) for text in texts if not text[:1].isdigit()}
        return spelled.intersection(heading_keys)

    def heads_times(i: int) -> bool:
        """Unlike "Date: 14 March" in a preamble, it holds no date, and the next row does."""
        if not keys_in(i) & TIME_KEYS or i + 1 == len(rows) or any(map(_is_date, rows[i])):
            return False
        return any(_is_date(text) for row in rows[i + 1 : i + 3] for text in row)

    def merit(i: int) -> tuple[int, bool, int]:
        if n_headings := len(keys_in(i)):
            return n_headings, heads_times(i), n_filled[i]
        # A header may leave its first cell empty, so one cell short counts as the full width.
        return 0, False, min(n_filled[i], n_filled[wide_rows].max() - 1)

    best = int(max(wide_rows.tolist(), key=merit))
    # A table of one row that describes the site may stand above the measurements.
    return best + 2 if not keys_in(best) & TIME_KEYS and heads_times(best + 2) else best


def _is_date(text: str) -> bool:
    return bool(re.match(r"\d+[-/.]\w+[-/.]\d", text))


def is_units_row(row: list[str]) -> bool:
    if any(_NUMBER.fullmatch(text) or _is_date(text) for text in row):
        return False
    if all(text[0] + text[-1] in ("()", "[]") for text in row if text):
        return True
    return any(is_unit(text.strip("()[]")) or key(text) in ("unit", "units") for text in row)


def is_not_data(rows: pd.DataFrame, header: list[str], keeps_lone_cells: bool) -> np.ndarray:
    """Repeats of the header, comments, rows of dashes, totals, and prose after the last row.

    With `keeps_lone_cells`, a last row of one cell is prose only below an empty line.
    """
    first_heading = next(text for text in header if text)
    first_column = rows.iloc[:, header.index(first_heading)]
    is_suspect = cells_where(
        first_column,
        lambda text: text == first_heading or _is_rule(text) or _SUMMARY.fullmatch(text),
    )
    is_other = np.zeros(len(rows), bool)
    if is_suspect.any():
        is_last = np.flatnonzero(is_suspect) >= len(rows) - _TOTALS_ROWS
        is_other[is_suspect] = _is_decoration(rows[is_suspect], header, is_last, keeps_lone_cells)
    last_rows = rows.iloc[-_FOOTER_ROWS:]
    is_prose = count_filled(last_rows) == 1
    is_prose &= [bool(re.match(r"\D", text)) for text in first_column.iloc[-_FOOTER_ROWS:]]
    is_footer = np.logical_and.accumulate(is_prose[::-1])[::-1]
    if keeps_lone_cells:
        follows_empty_line = np.diff(last_rows.index, prepend=last_rows.index[:1]) > 1
        is_footer = np.logical_or.accumulate(is_footer & follows_empty_line)
    is_other[len(rows) - len(last_rows) :] |= is_footer
    return is_other


def _is_rule(text: str) -> bool:
    """Dashes; or a width and a type such as "15s", which stand below the header of an RDB file."""
    return not text.strip("-=_:") or bool(re.fullmatch(r"\d\d?[sdn]", text))


def _is_decoration(
    rows: pd.DataFrame, header: list[str], is_last: np.ndarray, keeps_lone_cells: bool
) -> np.ndarray:
    columns = [column for _, column in rows.items()]
    repeats_header = np.all(
        [column == text for column, text in zip(columns, header, strict=True)], axis=0
    )
    first_column = columns[next(i for i, text in enumerate(header) if text)]
    n_filled = count_filled(rows)
    has_one_cell = n_filled == 1

    # A station may be called SUM: a row of totals comes last, and only once or with empty cells.
    has_summary_label = cells_where(first_column, _SUMMARY.fullmatch)
    is_code = cells_where(first_column, lambda text: re.match(r"#\d", text))
    is_sparse = n_filled < sum(map(bool, header))
    occurs_once = ~first_column.duplicated(keep=False).to_numpy()
    is_total = has_summary_label & ~is_code & (has_one_cell | (is_last & is_sparse & occurs_once))
    is_total |= first_column.isin(["Total", "TOTAL", "total"]).to_numpy() & is_last & occurs_once

    is_comment = cells_where(first_column, lambda text: text.startswith("# "))
    if keeps_lone_cells:  # "# 4" may be a flat
        is_comment &= has_one_cell
    is_rule = np.all([cells_where(column, _is_rule) for column in columns], axis=0)
    return np.asarray(repeats_header | is_total | is_comment | is_rule)
