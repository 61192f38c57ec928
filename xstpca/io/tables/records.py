"""Long and wide tables as one list of records: station, time, species, value."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from xstpca.io.tables.cells import UNDECODED
from xstpca.io.tables.dates import is_date, read_times
from xstpca.io.tables.exports import RecognisedTable
from xstpca.io.tables.names import DATE_PARTS, describes_values, key, listing, split_brackets
from xstpca.io.tables.numbers import decimal_marks, is_numeric, read_numbers
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.sites import code_key, read_codes
from xstpca.io.tables.table import ENCODING_ADVICE, UNNAMED, ColumnRoles, Table

_BOOKKEEPING = ("index", "row", "rowid", "id", "fid", "objectid", "unnamed0", *DATE_PARTS)
# A judgement: a column of text with this share of numbers may be measurements, so it is warned of.
_MIXED_SHARE = 0.05
# A judgement: a column that rises by 1 in more than this share of its rows numbers them.
_ROW_NUMBER_SHARE = 0.9


def value_columns(
    table: Table, roles: ColumnRoles, options: TableOptions, log: ChangeLog
) -> list[str]:
    """The columns of measurements: those with that role, else all other numeric ones."""
    if "value" in roles and ("species" in roles or "value" in options.columns):
        return roles["value"]
    taken = {heading for role in roles if role != "value" for heading in roles[role]}
    numeric = [h for h in table.headings if h not in taken and is_numeric(table, h, options)]
    value_headings = [h for h in numeric if not _is_bookkeeping(table, h)]
    if skipped := [h for h in numeric if h not in value_headings and h != UNNAMED]:
        log.add(f"Not taken for measurements: {listing(skipped)}.")
    text_headings = [
        h for h in table.headings if h not in {*taken, *numeric} and not describes_values(h)
    ]
    if mixed := [h for h in text_headings if is_numeric(table, h, options, share=_MIXED_SHARE)]:
        log.add(
            f"More text than numbers, so not taken for measurements: {listing(mixed)}.",
            'Pass texts that mark gaps as missing=[...], or choose with columns={"value": ...}.',
        )
    is_long_table = "species" in roles and "station" in roles
    if not value_headings or (is_long_table and not _one_or_dates(value_headings)):
        raise ValueError(
            f"{table.source}: can't tell which of {listing(table.headings, most=30)} holds the "
            'measurements. Name it, as in columns={"value": "result"}.'
        )
    return value_headings


def _one_or_dates(headings: list[str]) -> bool:
    return len(headings) == 1 or all(map(is_date, headings))


def _is_bookkeeping(table: Table, heading: str) -> bool:
    if heading == UNNAMED or key(heading) in _BOOKKEEPING or describes_values(heading):
        return True
    if key(heading) not in ("no", "nr", ""):  # a row number, unless it is nitric oxide
        return False
    numbers = pd.to_numeric(table.rows[heading].astype(str), errors="coerce")
    return bool((numbers.diff().iloc[1:] == 1).mean() > _ROW_NUMBER_SHARE)


def read_records(
    recognised: RecognisedTable,
    roles: ColumnRoles,
    value_headings: list[str],
    codes: Collection[str],
    options: TableOptions,
    log: ChangeLog,
) -> pd.DataFrame:
    """One row for each cell under `value_headings`. `codes` are the stations with a position."""
    table = recognised.table
    across = _headings_are(table, roles, value_headings, codes)
    shared: dict[str, object] = {"species": "value", "instrument": ""}
    if across != "station":
        shared["station"] = read_codes(table, roles)
    if "time" in roles:
        shared["time"] = read_times(table, roles["time"], options, log, recognised.date_order)
    for role in ("species", "instrument"):
        if role in roles:
            shared[role] = table.texts(roles[role][0])
    if "species" in roles and "" in table.distinct(roles["species"][0])[0]:
        table.reject(roles["species"][0], "", "names no species.")
    labels: list[object] = [_label(table, heading) for heading in value_headings]
    if across == "time":
        dates = pd.DataFrame(
            {"headings": pd.Categorical(value_headings)}, index=[1] * len(value_headings)
        )
        labels = list(read_times(Table(table.source, dates, {}), ["headings"], options, log))
    positions = [roles[role][0] for role in ("lat", "lon") if role in roles]
    marks = decimal_marks(table, value_headings + positions)
    if not marks:
        marks = _marks_of_positions(table, positions)
    row_units = table.texts(roles["units"][0]) if "units" in roles else np.array("", dtype=object)
    per_column = []
    for heading, label in zip(value_headings, labels, strict=True):
        numbers = read_numbers(table, heading, options, marks)
        # A unit in the cell outranks one in the row, and that one the heading's.
        units = np.where(row_units != "", row_units, table.units[heading])
        columns = shared | {"value": numbers.values, "below": numbers.below}
        columns["units"] = np.where(numbers.units != "", numbers.units, units)
        if across:
            columns[across] = label
        per_column.append(pd.DataFrame(columns))
    return pd.concat(per_column, ignore_index=True)


def _marks_of_positions(table: Table, headings: list[str]) -> set[str]:
    """Degrees never run to thousands, so 48,137 among them has a decimal comma."""
    texts = "".join(text for heading in headings for text in table.distinct(heading)[0])
    return set(re.findall("[.,]", texts))


def _label(table: Table, heading: str) -> str:
    if UNDECODED in heading + table.units[heading]:
        raise ValueError(f'{table.source}: heading "{heading}" is not UTF-8. {ENCODING_ADVICE}')
    label, inside = split_brackets(heading)
    return label if inside and inside == table.units[heading] else heading


def _headings_are(
    table: Table, roles: ColumnRoles, value_headings: list[str], codes: Collection[str]
) -> str:
    """What the value columns stand for: "species", "station", "time", or "" in a long table."""
    has_positions = {"lat", "lon"} <= set(roles) or {"x", "y"} <= set(roles)
    if "station" not in roles and not has_positions:
        code_keys = {code_key(code) for code in codes}
        if any(code_key(_label(table, heading)) in code_keys for heading in value_headings):
            return "station"
        raise ValueError(
            f"{table.source} has no column of stations among {listing(table.headings)}. Name it, "
            'as in columns={"station": "site"}; if each column is a station, pass their '
            'table as positions="sites.csv".'
        )
    if "time" not in roles and all(map(is_date, value_headings)):
        return "time"
    if "species" in roles and len(value_headings) > 1:
        raise ValueError(
            f'{table.source} names its species in "{roles["species"][0]}", so it takes one '
            f"column of values, not {listing(value_headings)}."
        )
    return "" if "species" in roles else "species"
