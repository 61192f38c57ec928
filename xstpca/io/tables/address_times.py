"""Each address's own date or period, in the kind of time that a model was fitted on."""

from __future__ import annotations

import re
from dataclasses import replace

import cftime
import numpy as np
import pandas as pd

from xstpca._runtime import warn
from xstpca.io.tables.addresses import PERIOD_ENDS, AddressOptions, AddressTable
from xstpca.io.tables.columns import cells_where, concatenated, distinct
from xstpca.io.tables.dates import read_times, span_of
from xstpca.io.tables.names import DATE_PARTS, bare_key, listing
from xstpca.io.tables.numbers import is_blank, read_numbers
from xstpca.io.tables.options import ChangeLog
from xstpca.io.tables.roles import ColumnRoles, holds_dates
from xstpca.io.tables.table import Table
from xstpca.layout.axes import Time

# How registers say that someone has not moved out.
_OPEN_END = re.compile(r"present|current|ongoing|now|9999\D.*|.*\D9999", re.IGNORECASE)
# A date that holds this many of the record's steps stands for their mean.
_FEWEST_STEPS = 2


def read_address_times(
    addresses: AddressTable, roles: ColumnRoles, record: Time, options: AddressOptions
) -> dict[str, np.ndarray]:
    """The "time", or the "start" and "end", or nothing. They are of the `record`'s kind."""
    table = addresses.table
    calendar = record.calendar
    if "time" in roles:
        return _dates(addresses, roles["time"], record, options)
    if "start" in roles:
        headings = [roles[name][0] for name in PERIOD_ENDS]
        return dict(zip(PERIOD_ENDS, _periods(addresses, headings, calendar, options), strict=True))
    if unused := [heading for heading in table.headings if holds_dates(table, heading)]:
        warn(
            f"The dates in {listing(unused)} of {table.source} were not used. To use them, "
            'head them "start" and "end", or "date".'
        )
    return {}


def _dates(
    addresses: AddressTable, headings: list[str], record: Time, options: AddressOptions
) -> dict[str, np.ndarray]:
    """A date that spans several steps, as a day does of an hourly record, is a period."""
    first_column = addresses.table.rows[headings[0]]
    is_given = ~cells_where(first_column, is_blank)
    if not is_given.any():
        return {}
    times = _read(addresses.table, headings, is_given, record.calendar, options)
    is_written = addresses.column(headings[0]).dtype.kind != "M"
    columns = {"time": times}
    outcome = "there is no estimate"
    if record.calendar and is_written and not (times > times.astype("datetime64[D]")).any():
        ends = _last_days(times, first_column) if len(headings) == 1 else times
        if len(headings) == 2 and bare_key(headings[0]) in DATE_PARTS[0]:  # a year and a month
            ends = _last_day(times, "M")
        n_days = np.nanmin((ends - times) / np.timedelta64(1, "D")) + 1
        if n_days >= _FEWEST_STEPS * record.spacing:
            columns = {"start": times, "end": ends}
            outcome = "the mean of the whole record stands in"
    if not is_given.all():
        warn(f"No date for {addresses.rows_in_words(~is_given)}: {outcome}.")
    return {name: _in_calendar(dates, record.calendar) for name, dates in columns.items()}


def _periods(
    addresses: AddressTable, headings: list[str], calendar: str | None, options: AddressOptions
) -> list[np.ndarray]:
    """Starts and ends, which are missing where a period is open."""
    table = addresses.table
    # Both columns together show the order of day and month.
    both = concatenated([table.rows[heading].array for heading in headings])
    column = pd.Series(both, index=np.tile(table.rows.index, 2))
    is_given = ~cells_where(column, lambda text: is_blank(text) or _OPEN_END.fullmatch(text))
    together = Table.of_column(table.source, " or ".join(headings), column)
    times = _read(together, together.headings, is_given, calendar, options)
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
    table: Table,
    headings: list[str],
    is_given: np.ndarray,
    calendar: str | None,
    options: AddressOptions,
) -> np.ndarray:
    """Numbers without a `calendar`, else dates; missing in the rows that give none."""
    times = np.full(len(is_given), np.nan if calendar is None else np.datetime64("NaT", "ns"))
    if not is_given.any():
        return times
    table = table.where(is_given)
    if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in table.distinct(headings[0])[0]):
        options = replace(options, date_format=None)  # which is then meant for the measurements
    if calendar is None:
        times[is_given] = read_numbers(table, headings[0], options, set()).values
    else:
        times[is_given] = np.asarray(read_times(table, headings, options, ChangeLog()).values)
    return times


def _last_days(ends: np.ndarray, texts: pd.Series) -> np.ndarray:
    """A period that ends with a month or a year includes all of it."""
    labels, codes = distinct(texts)
    spans = np.array(list(map(span_of, labels)))[codes]
    for span in "MY":
        ends = np.where(spans == span, _last_day(ends, span), ends)
    return ends


def _last_day(dates: np.ndarray, span: str) -> np.ndarray:
    following = dates.astype(f"datetime64[{span}]") + 1
    return (following.astype("datetime64[D]") - 1).astype(dates.dtype)


def _in_calendar(times: np.ndarray, calendar: str | None) -> np.ndarray:
    """A day that the calendar's month lacks becomes the month's last."""
    if calendar in (None, "standard"):
        return times

    def converted(time: pd.Timestamp) -> cftime.datetime:
        first = cftime.datetime(time.year, time.month, 1, time.hour, time.minute, calendar=calendar)
        return first.replace(day=min(time.day, first.daysinmonth))

    return np.array([None if pd.isna(t) else converted(t) for t in pd.DatetimeIndex(times)])
