"""Dates in the spellings that tables use; never a guess between day and month."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from xstpca.io.tables.names import DATE_PARTS, bare_key
from xstpca.io.tables.options import Options, Report
from xstpca.io.tables.table import Table

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[ T_,]+)(?:at )?(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ADVICE = 'Correct it, or give its form, as in date_format="%d.%m.%Y %H:%M".'
Reader = Callable[[str], datetime]


def read_times(
    table: Table, headings: Sequence[str], options: Options, report: Report, usual: str = ""
) -> np.ndarray:
    """Each row's time. `usual` is the order ("mdy") that the file's producer is known to use."""
    joined = table.rows[headings[0]]
    if len(headings) > 1:
        codes, parts = pd.MultiIndex.from_frame(table.rows[list(headings)]).factorize()
        in_parts = bare_key(headings[0]) == DATE_PARTS[0] or len(headings) > 2
        join = " ".join if options.date_format else _from_parts if in_parts else _with_clock
        whole = np.array([join(part) for part in parts], dtype=object)
        joined = pd.Series(whole[codes], index=table.rows.index, dtype="category")
    name = " + ".join(headings)
    column = Table(table.source, pd.DataFrame({name: joined}), {})
    texts, codes = column.distinct(name)
    times = _read_distinct(column, texts, options, usual)
    aware = [time.tzinfo is not None for time in times]
    if any(aware):
        if not all(aware):
            column.reject(name, texts[aware.index(False)], "has no time zone, unlike other rows.")
        times = [time.astimezone(UTC).replace(tzinfo=None) for time in times]
        report.add("Times are in UTC.")
    for text, time in zip(texts, times, strict=True):
        if not 1678 <= time.year <= 2261:
            column.reject(name, text, f"is not between the years 1678 and 2261. {_ADVICE}")
    return np.array(times, dtype="datetime64[ns]")[codes]


def is_date(text: str) -> bool:
    """Whether a heading is a date in some order of day and month."""
    if re.fullmatch(r"\d+", text) and not re.fullmatch(r"(18|19|20)\d\d(\d{4})?", text):
        return False
    return any(_failure(_spelled(order), [text]) is None for order in ("dmy", "mdy"))


def _from_parts(parts: Sequence[str]) -> str:
    parts = [part.removesuffix(".0") for part in parts]
    date = "-".join(parts[:3])
    if len(parts) > 4:
        return f"{date} {':'.join(part.zfill(2) for part in parts[3:])}"
    return _with_clock([date, parts[3]]) if len(parts) == 4 else date


def _with_clock(parts: Sequence[str]) -> str:
    date, clock = parts[0].removesuffix(" 00:00:00"), parts[1].removesuffix(".0")
    if clock.isdigit():
        clock = f"{clock}:00" if len(clock) <= 2 else f"{clock[:-2]}:{clock[-2:]}"
    return f"{date} {clock}".strip()


def _read_distinct(column: Table, texts: list[str], options: Options, usual: str) -> list[datetime]:
    """Read all texts in one way; where several ways work and disagree, ask."""
    name = column.headings[0]
    readers = _readers(texts, options)
    failures = {way: _failure(reader, texts) for way, reader in readers.items()}
    readings = {way: list(map(readers[way], texts)) for way in readers if failures[way] is None}
    if not readings:
        failed = [text for text in failures.values() if text is not None]
        nowhere = (t for t in texts if all(_failure(r, [t]) is not None for r in readers.values()))
        if (text := next(nowhere, None)) is not None:
            order = "" if options.dayfirst is None else f" with dayfirst={options.dayfirst}"
            column.reject(name, text, f"is not a date{order}. {_ADVICE}")
        column.reject(name, failed[0], f'and "{failed[1]}" put day and month in different orders.')
    first, *others = readings.values()
    if usual in readings:
        return readings[usual]
    for other in others:
        for text, one, two in zip(texts, first, other, strict=True):
            if one != two:
                column.reject(
                    name,
                    text,
                    f"may be {one:%d %B %Y} or {two:%d %B %Y}. Pass dayfirst=True or "
                    "dayfirst=False, or a date_format.",
                )
    return first


def _readers(texts: list[str], options: Options) -> dict[str, Reader]:
    if form := options.date_format:
        return {"format": lambda text: datetime.strptime(text, form)}
    if options.dayfirst is not None:
        order = "dmy" if options.dayfirst else "mdy"
        return {order: _spelled(order)}
    year_may_lead = any(re.match(r"\d\d-\d\d-\d\d\b", text) for text in texts)
    return {order: _spelled(order) for order in ("dmy", "mdy", "ymd")[: 2 + year_may_lead]}


def _failure(reader: Reader, texts: list[str]) -> str | None:
    """The first text that `reader` can't read."""
    for text in texts:
        try:
            reader(text)
        except (ValueError, OverflowError):
            return text
    return None


def _spelled(order: str) -> Reader:
    def read(text: str) -> datetime:
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3]):\d\d(:\d\d)?)?|\d{8}T\d+Z?", text):
            return datetime.fromisoformat(text)
        clock = _CLOCK.search(text)
        if not clock:
            return _day(text, order)
        return _add_clock(_day(text[: clock.start()], order), clock)

    return read


def _add_clock(day: datetime, clock: re.Match[str]) -> datetime:
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > (12 if clock[4] else 24) or minute > 59 or second >= 61:
        raise ValueError(clock[0])
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    time = day + timedelta(hours=hour, minutes=minute, seconds=second)
    if clock[6]:
        time -= int(clock[6] + "1") * timedelta(hours=int(clock[7]), minutes=int(clock[8] or 0))
    return time.replace(tzinfo=UTC) if clock[5] or clock[6] else time


def _day(text: str, order: str) -> datetime:
    if re.fullmatch(r"\d+(\.0+)?|\d{5}[.,]\d+", text):
        return _from_number(text.replace(",", "."))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| of\b|[年月日]", " ", _WEEKDAY.sub("", text.lower()))
    fields = re.findall(r"\d+|[^\W\d]+", text)
    for i, word in enumerate(fields):
        if not word.isdigit():
            months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)]
            if len(months) != 1 or len(word) < 3:
                raise ValueError(text)
            fields[i], order = str(months[0]), "mdy" if i == 0 else "dmy"
    if len(fields) == 2 and sorted(map(len, fields))[1] == 4 and not re.search(r"^\d{4}\.\d", text):
        year, month = sorted(fields, key=len, reverse=True)
        return datetime(int(year), int(month), 1)
    if len(fields) != 3:
        raise ValueError(text)
    parts = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError(text)
    century = 0 if len(parts["y"]) == 4 else 1900 if int(parts["y"]) >= 69 else 2000
    return datetime(century + int(parts["y"]), int(parts["m"]), int(parts["d"]))


def _from_number(text: str) -> datetime:
    """A year, a spreadsheet's day count, digits run together, or Unix time."""
    digits = text.partition(".")[0]
    if len(digits) == 5:
        return datetime(1899, 12, 30) + timedelta(seconds=round(float(text) * 86400))
    if len(digits) in (4, 6, 8) or (len(digits) in (10, 12, 14) and digits[:2] in ("19", "20")):
        rest = [int(digits[i : i + 2]) for i in range(4, len(digits), 2)]
        month, day, hour, minute, second = rest + [1, 1, 0, 0, 0][len(rest) :]
        if hour <= 24 and minute < 60 and second < 60:
            clock = timedelta(hours=hour, minutes=minute, seconds=second)
            return datetime(int(digits[:4]), month, day) + clock
    elif len(digits) in (9, 10, 12, 13):
        return datetime.fromtimestamp(int(digits) / (1000 if len(digits) > 10 else 1), UTC)
    raise ValueError(text)
