"""Each address's own date or period, in the kind of time that a model was fitted on."""

from __future__ import annotations

import re
from dataclasses import replace

import cftime
import numpy as np
import pandas as pd

from xstpca._runtime import warn
from xstpca.io.tables.addresses import PERIOD_ENDS, AddressOptions, AddressTable
from xstpca.io.tables.columns import cells_where, concatenated
from xstpca.io.tables.dates import read_times, span_of
from xstpca.io.tables.names import listing
from xstpca.io.tables.numbers import is_blank, read_numbers
from xstpca.io.tables.options import ChangeLog
from xstpca.io.tables.roles import ColumnRoles, holds_dates
from xstpca.io.tables.table import Table

# How registers say that someone has not moved out.
_OPEN_END = re.compile(r"present|current|ongoing|now|9999\D.*|.*\D9999", re.IGNORECASE)


def read_address_times(
    addresses: AddressTable, roles: ColumnRoles, calendar: str | None, options: AddressOptions
) -> dict[str, np.ndarray]:
    """The "time", or the "start" and "end", or nothing. Without a `calendar` they are numbers."""
    table = addresses.table
    if "time" in roles:
        return {"time": _in_calendar(_read(table, roles["time"], calendar, options), calendar)}
    if "start" in roles:
        headings = [roles[name][0] for name in PERIOD_ENDS]
        return dict(zip(PERIOD_ENDS, _periods(addresses, headings, calendar, options), strict=True))
    if unused := [heading for heading in table.headings if holds_dates(table, heading)]:
        warn(
            f"The dates in {listing(unused)} of {table.source} were not used. To use them, "
            'head them "start" and "end", or "date".'
        )
    return {}


def _periods(
    addresses: AddressTable, headings: list[str], calendar: str | None, options: AddressOptions
) -> list[np.ndarray]:
    """Starts and ends, which are missing where a period is open."""
    table = addresses.table
    # Both columns together show the order of day and month.
    both = concatenated([table.rows[heading].array for heading in headings])
    column = pd.Series(both, index=np.tile(table.rows.index, 2))
    is_given = ~cells_where(column, lambda text: is_blank(text) or _OPEN_END.fullmatch(text))
    times = np.full(len(column), np.nan if calendar is None else np.datetime64("NaT", "ns"))
    if is_given.any():
        dated = Table.of_column(table.source, " or ".join(headings), column[is_given])
        times[is_given] = _read(dated, dated.headings, calendar, options)
    start, end = np.split(times, 2)
    if calendar is not None:
        end = _last_days(end, table.rows[headings[1]])
    if (end < start).any():
        raise ValueError(
            f'"{headings[1]}" is before "{headings[0]}" in {addresses.rows_in_words(end < start)}. '
            "Correct the dates."
        )
    is_open = pd.isna(start) | pd.isna(end)
    if is_open.any():
        warn(
            f"No start or no end for {addresses.rows_in_words(is_open)}: the first or last time of "
            "the record stands in."
        )
    return [_in_calendar(start, calendar), _in_calendar(end, calendar)]


def _read(
    table: Table, headings: list[str], calendar: str | None, options: AddressOptions
) -> np.ndarray:
    if calendar is None:
        return read_numbers(table, headings[0], options, set()).values
    if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in table.distinct(headings[0])[0]):
        options = replace(options, date_format=None)  # which is then meant for the measurements
    return np.asarray(read_times(table, headings, options, ChangeLog()).values)


def _last_days(ends: np.ndarray, texts: pd.Series) -> np.ndarray:
    """A period that ends with a month or a year includes all of it."""
    spans = np.array(list(map(span_of, texts.cat.categories)))[texts.array.codes]
    for span in "MY":
        following = ends.astype(f"datetime64[{span}]") + 1
        ends = np.where(spans == span, following.astype("datetime64[D]") - 1, ends)
    return ends


def _in_calendar(times: np.ndarray, calendar: str | None) -> np.ndarray:
    """A day that the calendar's month lacks becomes the month's last."""
    if calendar in (None, "standard"):
        return times

    def converted(time: pd.Timestamp) -> cftime.datetime:
        first = cftime.datetime(time.year, time.month, 1, time.hour, time.minute, calendar=calendar)
        return first.replace(day=min(time.day, first.daysinmonth))

    return np.array([None if pd.isna(t) else converted(t) for t in pd.DatetimeIndex(times)])
