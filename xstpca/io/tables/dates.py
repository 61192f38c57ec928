"""Dates in the spellings that tables use; never a guess between day and month."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import categorical, combined
from xstpca.io.tables.names import DATE_PARTS, bare_key
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.table import Table

_MONTHS = "january february march april may june july august september october november december"
_TIME_OF_DAY = re.compile(
    r"(?:^|[ T_,]+)(?:at )?"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<am_pm>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?"
    r" ?(?:(?P<offset_sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ADVICE = 'Correct it, or give its form, as in date_format="%d.%m.%Y %H:%M".'
# The years that datetime64[ns] holds in full.
_FIRST_YEAR = 1678
_LAST_YEAR = 2261
# A two-digit year is the latest that is at most this far ahead: a record may run into next year.
_YEARS_AHEAD = 1
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3]):\d\d(:\d\d)?(Z| ?[-+]\d\d:\d\d)?)?|\d{8}T\d+Z?"
)
_UNIX_EPOCH = datetime(1970, 1, 1)
# Day 0 of a spreadsheet's count.
_EXCEL_EPOCH = datetime(1899, 12, 30)

DateReader = Callable[[str], datetime]


@dataclass(frozen=True)
class Times:
    """Each row's time, and whether the texts named a zone, from which it was put in UTC."""

    values: pd.Categorical
    in_utc: bool


def read_times(
    table: Table,
    headings: Sequence[str],
    options: TableOptions,
    log: ChangeLog,
    producer_order: str = "",
) -> Times:
    """Each row's time. `producer_order` is the order ("mdy") that the file's producer uses."""
    joined = table.rows[headings[0]]
    if len(headings) > 1:
        join: Callable[[Sequence[str]], str]
        if options.date_format:
            join = " ".join
        elif bare_key(headings[0]) in DATE_PARTS[0] or len(headings) > 2:
            join = _from_parts
        else:
            join = _with_time_of_day
        joined = combined([table.rows[heading] for heading in headings], join)
    name = " + ".join(headings)
    column = Table.of_column(table.source, name, joined)
    texts, codes = column.distinct(name)
    times = _read_distinct(column, texts, options, producer_order)
    has_zone = [time.tzinfo is not None for time in times]
    if any(has_zone) and not all(has_zone):
        column.reject(name, texts[has_zone.index(False)], "has no time zone, unlike other rows.")
    for text, time in zip(texts, times, strict=True):
        if not _FIRST_YEAR <= time.year <= _LAST_YEAR:
            problem = f"is not between the years {_FIRST_YEAR} and {_LAST_YEAR}. {_ADVICE}"
            column.reject(name, text, problem)
    if _has_short_years(texts[0]):
        years = [time.year for time in times]
        log.add(f"Two-digit years were read as {min(years)} to {max(years)}.")
    epoch = _UNIX_EPOCH.replace(tzinfo=UTC if any(has_zone) else None)
    microseconds = np.array([(time - epoch) // timedelta.resolution for time in times])
    instants = microseconds.astype("datetime64[us]").astype("datetime64[ns]")
    return Times(categorical(codes, instants), any(has_zone))


def _has_short_years(text: str) -> bool:
    return bool(re.search(r"\d[-/. ]", text) and not re.search(r"\d{4}", text))


def span_of(text: str) -> str:
    """For a date that names a whole year "Y", for a whole month "M", and else nothing."""
    if re.fullmatch(r"\d{4}", text):
        return "Y"
    return "M" if re.fullmatch(r"\d{4}[-/]\d\d?|(\d\d?[-/.]|[^\W\d]+[-/. ]+)\d{4}", text) else ""


def is_date(text: str) -> bool:
    """Whether a heading is a date in some order of day and month."""
    if re.fullmatch(r"\d+", text) and not re.fullmatch(r"(18|19|20)\d\d(\d{4})?", text):
        return False
    return any(_first_unreadable(_reader_for(order), [text]) is None for order in ("dmy", "mdy"))


def _from_parts(parts: Sequence[str]) -> str:
    """One text from the columns of year, month, day and so on."""
    parts = [text.removesuffix(".0") for text in parts]
    date = "-".join(parts[:3])
    if len(parts) > 4:
        return f"{date} {':'.join(text.zfill(2) for text in parts[3:])}"
    return _with_time_of_day([date, parts[3]]) if len(parts) == 4 else date


def _with_time_of_day(parts: Sequence[str]) -> str:
    date = parts[0].removesuffix(" 00:00:00")
    time = parts[1].removesuffix(".0").strip("'")
    if period := re.fullmatch(r"(\d\d?:\d\d) [-–] \d\d?:\d\d", time):
        time = period[1]
    if time.isdigit():  # an hour, or hours and minutes run together
        time = f"{time}:00" if len(time) <= 2 else f"{time[:-2]}:{time[-2:]}"
    return f"{date} {time}".strip()


def _read_distinct(
    column: Table, texts: list[str], options: TableOptions, producer_order: str
) -> list[datetime]:
    """Read all texts in one way; where several ways work and disagree, ask."""
    name = column.headings[0]
    readers = _readers(texts, options)
    if producer_order in readers and (own := _all_read(readers[producer_order], texts)):
        return own
    readings = list(filter(None, (_all_read(reader, texts) for reader in readers.values())))
    if not readings:
        failed = [str(_first_unreadable(reader, texts)) for reader in readers.values()]
        for text in texts:
            if all(_first_unreadable(reader, [text]) is not None for reader in readers.values()):
                order = "" if options.dayfirst is None else f" with dayfirst={options.dayfirst}"
                column.reject(name, text, f"is not a date{order}. {_ADVICE}")
        column.reject(name, failed[0], f'and "{failed[1]}" put day and month in different orders.')
    first, *others = readings
    for other in others:
        for text, date, other_date in zip(texts, first, other, strict=True):
            if date != other_date:
                column.reject(
                    name,
                    text,
                    f"may be {date:%d %B %Y} or {other_date:%d %B %Y}. Pass dayfirst=True or "
                    "dayfirst=False, or a date_format.",
                )
    return first


def _readers(texts: list[str], options: TableOptions) -> dict[str, DateReader]:
    if form := options.date_format:
        return {"format": lambda text: _in_format(text, form)}
    if all(map(_ISO.fullmatch, texts)):
        return {"ymd": _from_iso}
    if options.dayfirst is not None:
        order = "dmy" if options.dayfirst else "mdy"
        return {order: _reader_for(order)}
    year_may_lead = any(re.match(r"\d\d-\d\d-\d\d\b", text) for text in texts)
    orders = ("dmy", "mdy", "ymd") if year_may_lead else ("dmy", "mdy")
    return {order: _reader_for(order) for order in orders}


def _from_iso(text: str) -> datetime:
    return datetime.fromisoformat(text.replace(" +", "+").replace(" -", "-"))


def _in_format(text: str, form: str) -> datetime:
    """As `strptime`, but it takes 24:00, and reads two-digit years as the other readers do."""
    try:
        time = datetime.strptime(text, form)
    except ValueError:
        at_midnight, n_changed = re.subn(r"(?<=[ T])24(?=(:?00){0,2}\D*$)", "00", text)
        if not n_changed:
            raise
        time = datetime.strptime(at_midnight, form) + timedelta(days=1)
    return time.replace(year=_full_year(time.year % 100)) if "%y" in form else time


def _full_year(two_digits: int) -> int:
    latest = datetime.now().year + _YEARS_AHEAD
    return latest - (latest - two_digits) % 100


def _all_read(reader: DateReader, texts: list[str]) -> list[datetime] | None:
    try:
        return list(map(reader, texts))
    except (ValueError, OverflowError):
        return None


def _first_unreadable(reader: DateReader, texts: list[str]) -> str | None:
    """The first text that `reader` can't read."""
    for text in texts:
        try:
            reader(text)
        except (ValueError, OverflowError):
            return text
    return None


def _reader_for(order: str) -> DateReader:
    def read(text: str) -> datetime:
        if _ISO.fullmatch(text):
            return _from_iso(text)
        time_of_day = _TIME_OF_DAY.search(text)
        if not time_of_day:
            return _day(text, order)
        return _add_time_of_day(_day(text[: time_of_day.start()], order), time_of_day)

    return read


def _add_time_of_day(day: datetime, match: re.Match[str]) -> datetime:
    hour = int(match["hour"])
    minute = int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    last_hour = 12 if match["am_pm"] else 24
    if hour > last_hour or minute > 59 or second >= 61:  # 60 is a leap second
        raise ValueError(match[0])
    if match["am_pm"]:
        hour = hour % 12 + 12 * (match["am_pm"].lower() == "p")
    time = day + timedelta(hours=hour, minutes=minute, seconds=second)
    if match["offset_sign"]:
        sign = -1 if match["offset_sign"] == "-" else 1
        offset_minutes = int(match["offset_minutes"] or 0)
        time -= sign * timedelta(hours=int(match["offset_hours"]), minutes=offset_minutes)
    has_zone = match["utc"] or match["offset_sign"]
    return time.replace(tzinfo=UTC) if has_zone else time


@lru_cache(maxsize=2**10)  # the hours of a day come together
def _day(text: str, order: str) -> datetime:
    if re.fullmatch(r"\d+(\.0+)?|\d{5}[.,]\d+", text):
        return _from_number(text.replace(",", "."))
    text = _WEEKDAY.sub("", text.lower())
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| of\b|[年月日]", " ", text)
    fields = re.findall(r"\d+|[^\W\d]+", text)
    for i, word in enumerate(fields):
        if not word.isdigit():
            months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)]
            if len(months) != 1 or len(word) < 3:
                raise ValueError(text)
            fields[i] = str(months[0])
            order = "mdy" if i == 0 else "dmy"
    is_year_and_month = len(fields) == 2 and max(map(len, fields)) == 4
    if is_year_and_month and not re.search(r"^\d{4}\.\d", text):  # 2024.5 may be a decimal year
        year, month = sorted(fields, key=len, reverse=True)
        return datetime(int(year), int(month), 1)
    if len(fields) != 3:
        raise ValueError(text)
    parts = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError(text)
    year = _full_year(int(parts["y"])) if len(parts["y"]) == 2 else int(parts["y"])
    return datetime(year, int(parts["m"]), int(parts["d"]))


def _from_number(text: str) -> datetime:
    """A year, a spreadsheet's day count, digits run together, or Unix time."""
    digits = text.partition(".")[0]
    if len(digits) == 5:
        return _EXCEL_EPOCH + timedelta(seconds=round(float(text) * 86400))
    is_date_alone = len(digits) in (4, 6, 8)
    is_date_and_time = len(digits) in (10, 12, 14) and digits[:2] in ("19", "20")
    if is_date_alone or is_date_and_time:
        after_year = [int(digits[i : i + 2]) for i in range(4, len(digits), 2)]
        defaults = [1, 1, 0, 0, 0]
        month, day, hour, minute, second = after_year + defaults[len(after_year) :]
        if hour <= 24 and minute < 60 and second < 60:
            time_of_day = timedelta(hours=hour, minutes=minute, seconds=second)
            return datetime(int(digits[:4]), month, day) + time_of_day
    elif len(digits) in (9, 10, 12, 13):  # seconds, or milliseconds
        ticks_per_second = 1000 if len(digits) > 10 else 1
        return datetime.fromtimestamp(int(digits) / ticks_per_second, UTC)
    raise ValueError(text)
