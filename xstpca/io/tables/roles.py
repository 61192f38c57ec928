"""Which columns hold the station, the time, the position and the species."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from xstpca.io.tables.names import (
    DATE_PARTS,
    KEYS_BY_ROLE,
    TIME_OF_DAY_KEYS,
    bare_key,
    key,
    listing,
    words,
)
from xstpca.io.tables.table import Table

ColumnRoles = dict[str, list[str]]

_UTC = re.compile("^(utc|gmt)|(utc|gmt)$")
_LOCAL = re.compile("^local|(local|lst|lt)$")
# Of a period's two dates, the start is read.
_END_WORDS = {"end", "to", "stop", "until", "fin", "fine", "ende", "bis", "final"}
_LIKE_A_DATE = r"^\d{1,4}([-/.])\w{1,3}\1\d{2,4}(\b|T)|^(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}$"
_LIKE_A_TIME_OF_DAY = r"^\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?$"
# A judgement: this many rows show whether a column holds dates.
_DATE_SAMPLE_ROWS = 50


def headings_in(roles: ColumnRoles) -> set[str]:
    return {heading for headings in roles.values() for heading in headings}


def given_roles(
    table: Table, given: Mapping[str, Sequence[str]], *, strict: bool = True
) -> ColumnRoles:
    """The columns that the caller named. Unless `strict`, those that are absent are passed over."""
    roles: ColumnRoles = {}
    for role, names in given.items():
        matches = [table.named(name) for name in names]
        if all(matches):
            roles[role] = [heading for heading in matches if heading]
        elif strict:
            raise ValueError(
                f'{table.source} has no column "{names[matches.index(None)]}". '
                f"It has {listing(table.headings, most=30)}."
            )
    return roles


def find_roles(
    table: Table, given: Mapping[str, Sequence[str]], *, strict: bool = True
) -> ColumnRoles:
    """The columns of each role: those given, then those with usual headings."""
    roles = given_roles(table, given, strict=strict)
    for role, usual_keys in KEYS_BY_ROLE.items():
        if role in roles or (role in ("x", "y") and "lat" in roles and "lon" in roles):
            continue  # beside a latitude, "Y" is yttrium
        unassigned = table.without(headings_in(roles))
        if role == "time":
            headings = time_columns(unassigned)
        else:
            headings = list(filter(None, [unassigned.find(*usual_keys)]))
        if headings:
            roles[role] = headings
    return roles


def time_columns(table: Table) -> list[str]:
    """A date, a date and a time of day, or the year, month and so on. UTC outranks local time."""
    in_utc = [heading for heading in table.headings if names_utc(heading)]
    utc_columns = _time_columns_among(table, in_utc)
    if utc_columns and not holds_times_of_day(table, utc_columns[0]):
        is_complete = len(utc_columns) > 1 or has_time_of_day(table, utc_columns[0])
        if is_complete:
            return utc_columns
    local = [heading for heading in table.headings if heading not in in_utc]
    return _time_columns_among(table, local + in_utc)


def names_utc(heading: str) -> bool:
    return bool(_UTC.search(key(heading)))


def holds_dates(table: Table, heading: str) -> bool:
    return _mostly_matches(table, heading, _LIKE_A_DATE)


def holds_times_of_day(table: Table, heading: str) -> bool:
    return _mostly_matches(table, heading, _LIKE_A_TIME_OF_DAY)


def _mostly_matches(table: Table, heading: str, pattern: str) -> bool:
    texts = [text for text in table.rows[heading].iloc[:_DATE_SAMPLE_ROWS] if text]
    return 2 * sum(bool(re.search(pattern, text)) for text in texts) > len(texts)


def _without_zone(heading: str) -> str:
    """The key of "Date GMT" is that of "Date", and "UTC" alone is a "time"."""
    return _LOCAL.sub("", _UTC.sub("", bare_key(heading))) or "time" * names_utc(heading)


def _time_columns_among(table: Table, headings: list[str]) -> list[str]:
    by_key = {_without_zone(heading): heading for heading in reversed(headings)}

    def present(keys: Sequence[str]) -> list[str]:
        return [by_key[name] for name in keys if name in by_key]

    # In American tables "Datum" is the geodetic one.
    dates = present(KEYS_BY_ROLE["time"])
    dates = [h for h in dates if key(h) != "datum" or _mostly_matches(table, h, r"^\d")]
    parts: list[str] = []
    for keys in DATE_PARTS:
        if not present(keys):
            break
        parts.append(present(keys)[0])
    has_date_column = dates and _without_zone(dates[0]) not in TIME_OF_DAY_KEYS
    if len(parts) >= 3 and not has_date_column:
        # Year, month and day may be followed by one column with the time of day.
        return parts + (dates[:1] if len(parts) == 3 else [])
    if not dates or holds_times_of_day(table, dates[0]):
        like_dates = [heading for heading in headings if holds_dates(table, heading)]
        dates = sorted(like_dates, key=lambda h: bool(_END_WORDS & set(words(h))))[:1] or dates
    if not dates:
        return parts
    times_of_day = [heading for heading in present(TIME_OF_DAY_KEYS) if heading != dates[0]]
    return dates[:1] if has_time_of_day(table, dates[0]) else dates[:1] + times_of_day[:1]


def has_time_of_day(table: Table, heading: str) -> bool:
    if not _mostly_matches(table, heading, r"^(?!\d\d:\d\d:\d{4}$).*\d:\d"):  # 14:03:2021 is a date
        return False
    return not all(text.endswith(" 00:00:00") for text in table.distinct(heading)[0] if text)
