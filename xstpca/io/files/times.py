"""The times of one file: from its time variable, else its attributes, else its name."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstpca.io.files.remote import Source

_COVERAGE_ATTRS = (
    ("time_coverage_start", "time_coverage_end"),
    ("start_time", "stop_time"),
    ("start_date", "stop_date"),
    ("rangebeginningdate", "rangeendingdate"),
    ("begindate", "enddate"),
    ("date", "date"),
)
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?!\d)")
_EPOCH = "seconds since 1970-01-01"
# A judgement: a file that covers less than this is a scene, and not a day.
_SHORTEST_DAY = pd.Timedelta(hours=18)
_CALENDAR_SYNONYMS = {
    "gregorian": "standard",
    "proleptic_gregorian": "standard",
    "365_day": "noleap",
}


@dataclass(frozen=True)
class FileTimes:
    """A file's times as stored. `dim` is None where its variables have no time dimension."""

    name: str
    dim: str | None
    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """Times of different kinds can't share an axis."""
        if " since " not in str(self.attrs.get("units")):
            return f"plain numbers ({self.attrs.get('units', 'no units')})"
        calendar = str(self.attrs.get("calendar", "standard")).lower()
        return f"the {_CALENDAR_SYNONYMS.get(calendar, calendar)} calendar"


def find_times(raw: xr.Dataset, path: Source) -> FileTimes | None:
    """The times of an undecoded Dataset."""

    def merit(name: str) -> tuple[bool, ...]:
        """Whether the variable can be time at all, and then what decides between several."""
        variable = raw.variables[name]
        is_named = variable.attrs.get("standard_name") == "time" or name.lower() == "time"
        is_dated = " since " in str(variable.attrs.get("units"))
        is_axis = variable.attrs.get("axis") == "T"
        return is_named or is_dated or is_axis, name in raw.dims, is_named or is_axis, is_dated

    names = [str(n) for n, v in raw.variables.items() if v.ndim <= 1 and v.dtype.kind in "iuf"]
    best = max(names, key=merit, default=None)
    if best is not None and merit(best)[0]:
        variable = raw.variables[best]
        dim = str(variable.dims[0]) if variable.ndim else None
        return FileTimes(best, dim, np.atleast_1d(variable.to_numpy()), variable.attrs)
    dim = next((str(dim) for dim in raw.dims if str(dim).lower() == "time"), None)
    date = _from_attributes(raw.attrs) or _from_name(path.name)
    if date is None or raw.sizes.get(dim, 1) != 1:
        return None
    attrs = {"standard_name": "time", "units": _EPOCH}
    return FileTimes(dim or "time", dim, np.array([date.value // 10**9]), attrs)


def _from_attributes(attrs: Mapping[Any, Any]) -> pd.Timestamp | None:
    """The day of a daily product, the first day of a composite, or the start of a scene.

    A satellite's "day" starts an orbit or two either side of midnight, so the start alone may
    fall on the day before.
    """
    attrs = {str(name).lower(): value for name, value in attrs.items()}
    for first, last in _COVERAGE_ATTRS:
        start = _timestamp(attrs.get(first))
        if start is not None:
            span = (_timestamp(attrs.get(last)) or start) - start
            if span < _SHORTEST_DAY:
                return start
            return (start + pd.Timedelta(hours=12)).floor("D")
    return None


def _timestamp(text: object) -> pd.Timestamp | None:
    if not re.match(r"\d{4}-?\d\d-?\d\d", str(text)):
        return None
    time = pd.to_datetime(str(text).removesuffix(" UTC"), errors="coerce", utc=True)
    return None if pd.isna(time) else time.tz_localize(None)


def _from_name(name: str) -> pd.Timestamp | None:
    match = _DATE_IN_NAME.search(name)
    return _timestamp(match[1] + match[3] + match[4]) if match else None


def decode_times(stored: Sequence[tuple[np.ndarray, Mapping[str, Any]]]) -> list[xr.Variable]:
    """The values and attributes of several files as dates of one type, where the units allow it.

    Months or years since a date stay numbers.
    """
    decoded = [_decode(values, attrs) for values, attrs in stored]
    calendars = [
        dates.values.flat[0].calendar for dates in decoded if dates.dtype == "O" and dates.size
    ]
    if not calendars:
        return decoded
    # Some dates lie beyond NumPy's years, or in another calendar, so all become cftime's.
    as_cftime = xr.coders.CFDatetimeCoder(use_cftime=True)
    decoded = [_decode(values, attrs, as_cftime) for values, attrs in stored]
    return [_in_calendar(dates, calendars[0]) for dates in decoded]


def _decode(values: np.ndarray, attrs: Mapping[str, Any], coder: Any = True) -> xr.Variable:
    raw = xr.Dataset({"t": ([f"d{i}" for i in range(values.ndim)], values, dict(attrs))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # on falling back to cftime
        try:
            decoded = xr.decode_cf(raw, decode_times=coder, decode_timedelta=False)
            return decoded.variables["t"].load()
        except (ValueError, OverflowError):
            return xr.decode_cf(raw, decode_times=False).variables["t"].load()


def _in_calendar(dates: xr.Variable, calendar: str) -> xr.Variable:
    """Files may say "standard" or "proleptic_gregorian" for dates on which both agree."""
    if dates.dtype != "O" or not dates.size or dates.values.flat[0].calendar == calendar:
        return dates
    changed = [date.change_calendar(calendar) for date in dates.values.flat]
    return dates.copy(data=np.reshape(changed, dates.shape))
