"""Dates of any calendar as numbers, and back."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xstpca.layout.axes import Time

_EPOCH = "days since 1970-01-01"
_ISO = re.compile(r"\d{4}-\d\d")
_GREGORIAN = {"standard", "gregorian", "proleptic_gregorian"}
_SECONDS_PER_DAY = 86_400
_MICROSECONDS_PER_DAY = 86_400e6
# Samples begin this many of their own lengths apart: by judgement, beyond any correlation in time.
_SAMPLE_SEPARATION = 1e4


def holds_dates(coordinate: xr.DataArray) -> bool:
    if coordinate.dtype.kind == "M" or " since " in str(coordinate.attrs.get("units", "")):
        return True
    if coordinate.dtype.kind != "O" or coordinate.ndim > 1 or coordinate.size == 0:
        return False
    return isinstance(coordinate.values.flat[0], cftime.datetime | datetime.date | pd.Period)


def _as_numpy(coordinate: xr.DataArray) -> np.ndarray:
    """Dates in pandas' and Python's forms, and ISO text, as datetime64; zoned ones in UTC."""
    if isinstance(coordinate.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(np.ravel(coordinate.data)).tz_convert(None).to_numpy()
    values = np.atleast_1d(coordinate.values)
    first = values.flat[0]
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(values).to_timestamp().to_numpy()
    if isinstance(first, datetime.date) or (isinstance(first, str) and _ISO.match(first)):
        with suppress(ValueError):
            return pd.to_datetime(values, utc=True, format="ISO8601").tz_convert(None).to_numpy()
    return values


def read_time(coordinate: xr.DataArray) -> Time:
    """The steps of a time coordinate, in its own order."""
    values = _as_numpy(coordinate)
    if n_missing := pd.isna(values).sum():
        raise ValueError(
            f'"{coordinate.name}" has {n_missing} missing times. '
            f'Drop those steps, as in ds.sel({coordinate.name}=ds["{coordinate.name}"].notnull()).'
        )
    if values.dtype.kind in "iuf" and holds_dates(coordinate):
        calendar = coordinate.attrs.get("calendar", "standard")
        try:
            values = cftime.num2date(values, coordinate.attrs["units"], calendar)
        except ValueError:  # "months since" names no dates in most calendars
            return Time(values.astype(float))
    if values.dtype.kind == "M":
        return _from_datetime64(values)
    if values.dtype.kind == "m":
        return Time(values / np.timedelta64(1, "D"))
    if values.dtype.kind in "iuf":
        return Time(values.astype(float))
    if isinstance(values[0], cftime.datetime):
        return _from_cftime(values)
    raise ValueError(
        f'"{coordinate.name}" holds {values[0]!r}, which is neither a date nor a number. '
        "Convert it first, for example with pandas.to_datetime."
    )


def _from_datetime64(values: np.ndarray) -> Time:
    def days(dates: np.ndarray) -> np.ndarray:
        return dates.astype("datetime64[us]").astype(np.int64) / _MICROSECONDS_PER_DAY

    year = values.astype("datetime64[Y]")
    share = (days(values) - days(year)) / (days(year + 1) - days(year))
    return Time(days(values), year.astype(np.int64) + 1970 + share, "standard")


def _from_cftime(values: np.ndarray) -> Time:
    calendar = values[0].calendar

    def days(dates: Any) -> np.ndarray:
        return np.asarray(cftime.date2num(dates, _EPOCH, calendar), float)

    years, year_index = np.unique([date.year for date in values], return_inverse=True)

    def first_of_january(offset: int) -> np.ndarray:
        dates = [cftime.datetime(year + offset, 1, 1, calendar=calendar) for year in years]
        return days(dates)[year_index]

    year_start = first_of_january(0)
    next_year_start = first_of_january(1)
    share = (days(values) - year_start) / (next_year_start - year_start)
    name = "standard" if calendar in _GREGORIAN else calendar
    return Time(days(values), years[year_index] + share, name)


def dates_like(days: np.ndarray, example: xr.DataArray) -> np.ndarray:
    """Days since 1970 as dates of the kind that ``example`` holds."""
    first = _as_numpy(example).flat[0]
    if isinstance(first, np.datetime64):
        seconds = np.round(days * _SECONDS_PER_DAY)
        return seconds.astype("datetime64[s]").astype(first.dtype)
    if isinstance(first, cftime.datetime):
        return np.asarray(cftime.num2date(days, _EPOCH, first.calendar))
    return np.asarray(cftime.num2date(days, _EPOCH, example.attrs.get("calendar", "standard")))


def first_day(year: int, calendar: str) -> float:
    """The first of January of ``year``, in days since 1970."""
    calendar = "proleptic_gregorian" if calendar == "standard" else calendar
    return float(cftime.date2num(cftime.datetime(year, 1, 1, calendar=calendar), _EPOCH, calendar))


def repeat_for_samples(steps: Time, n_samples: int) -> Time:
    """Lay the steps of each sample one after another, too far apart to inform each other."""
    span = float(np.ptp(steps.days)) or 1.0
    sample = np.repeat(np.arange(n_samples), steps.size)
    days = np.tile(steps.days, n_samples)
    within = (days - steps.days.min()) / span
    return Time(days + _SAMPLE_SEPARATION * span * sample, None, None, sample, within)
